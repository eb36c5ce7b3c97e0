"""`Tagged`: what a tagger says of a text's tokens."""

from typing import NamedTuple


class Tagged(NamedTuple):
    """Each field has an entry for each token, or is None where the tagger has nothing to say."""

    classes: list[int] | None  # a file of learned tags has none
    names: list[str] | None  # learned tags, or else the names of the classes, if any has one
    confidence: list[float] | None  # in the names
