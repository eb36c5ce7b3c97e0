"""`Tagged`: what a tagger says of a text's tokens."""

from collections.abc import Callable, Container
from itertools import count
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from ppl_pos.corpus.document import Document

MACHINE = "ppl-pos"  # what marks the tags that are added to a user's file as not the user's


class Tagged(NamedTuple):
    """What a tagger says of the tokens of a text.

    Each field has an entry for each token, or is None where the tagger has nothing to say.
    """

    classes: list[int] | None  # a file of learned tags has none
    names: list[str] | None  # learned tags, or else the names of the classes, if any has one
    confidence: list[float] | None  # in the names

    def labels(self) -> list[str]:
        """Return one label for each token: its tag, or its class's number if that has no name."""
        if self.classes is None:
            return self.names or []
        names = self.names or [""] * len(self.classes)
        return [name or str(number) for name, number in zip(names, self.classes, strict=True)]


TagDocument: TypeAlias = Callable[["Document"], Tagged]


def unused_name(taken: Container[str]) -> str:
    """Name a field for the machine's tags, so that none that is there is written over."""
    names = (MACHINE if number == 1 else f"{MACHINE}-{number}" for number in count(1))
    return next(name for name in names if name not in taken)
