"""What a measure can be conditioned on: `TAG[0]`, `TAG[-1]`, `CHAR[-1]` and so on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, order=True)
class Context:
    """One tag or character, by its offset from the one at hand."""

    sequence: str
    offset: int

    def __repr__(self) -> str:
        return f"{self.sequence}[{self.offset}]"


@dataclass(frozen=True)
class _Sequence:
    name: str

    def __getitem__(self, offset: int) -> Context:
        return Context(self.name, offset)

    __iter__ = None  # or Python would index it for ever

    def __repr__(self) -> str:
        return self.name


TAG = _Sequence("TAG")
"""TAG[0] is the current token's tag, TAG[-1] the one before."""

CHAR = _Sequence("CHAR")
"""CHAR[-1] is the character before the one being spelled, or a start mark."""

OUTCOME = Context("OUTCOME", 0)
"""What a measure draws, where it is listed beside its context."""

MARK = -1
"""The start and the end of a word, where characters are listed as code points."""


def letter_events(words: Sequence[str], reverse: bool) -> tuple[dict[Context, NDArray], NDArray]:
    """Each character and end mark of the words with the two before it, and where words start.

    Returns columns of [letters] code points, and [words + 1] offsets into them.
    """
    first = np.cumsum([0, *(len(word) + 1 for word in words)], dtype=np.int32)
    text = "".join((word[::-1] if reverse else word) + " " for word in words)
    outcome = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<i4").astype(np.int32)
    outcome[first[1:] - 1] = MARK
    previous = np.roll(outcome, 1)
    before_that = np.where(previous == MARK, MARK, np.roll(outcome, 2)).astype(np.int32)
    return {CHAR[-2]: before_that, CHAR[-1]: previous, OUTCOME: outcome}, first
