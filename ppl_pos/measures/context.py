"""What a measure can be conditioned on: `TAG[0]`, `TAG[-1]`, `CHAR[-1]` and so on."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import UnsupportedProgramError


@dataclass(frozen=True)
class Context:
    """One tag or character, by its offset from the one at hand."""

    sequence: str
    offset: int

    def __repr__(self) -> str:
        return f"{self.sequence}[{self.offset}]"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Number):  # `0.9 if TAG[0] == 3 else 0.1` would be 0.1 in silence
            self._refuse()
        return isinstance(other, Context) and vars(self) == vars(other)

    def __lt__(self, other: object) -> bool:
        if not isinstance(other, Context):
            self._refuse()
        return (self.sequence, self.offset) < (other.sequence, other.offset)

    def _refuse(*_: Any, **__: Any) -> NoReturn:
        raise UnsupportedProgramError(
            "TAG[0] and its like name a context, and are no numbers. For a hyperparameter that "
            "depends on one, give pitman_yor the whole array, as in discount=d, per=TAG[0]. In a "
            "plain site, index with the sampled tags, as in means[tags]"
        )

    __index__ = __array__ = __float__ = __gt__ = __le__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __mod__ = __floordiv__ = _refuse
    __jax_array__, __torch_function__ = property(_refuse), staticmethod(_refuse)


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

COVARIATE = _Sequence("COVARIATE")
"""COVARIATE[i] stands for the i-th of a measure's `covariates`."""

OUTCOME = Context("OUTCOME", 0)
"""What a measure draws, where it is listed beside its context."""

MARK = -1
"""The start and the end of a word, where characters are listed as code points.

Before a word, it is the sentence boundary. As an id, it is one that training never saw.
"""


@dataclass(frozen=True, eq=False)
class Covariate:
    """A context that is known for each observation."""

    ids: NDArray[np.int32]  # [observations]
    size: int
    name: str | None = None  # of the corpus's covariate that it is a function of


def previous_tags(tags: NDArray, lengths: NDArray) -> NDArray:
    """[tokens] TAG[-1] of each. The tags may end before the sentences do."""
    previous, starts = np.roll(tags, 1), np.cumsum(lengths) - lengths
    previous[starts[starts < len(tags)]] = MARK
    return previous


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


def ranks(columns: Sequence[NDArray], length: int = 0) -> NDArray[np.int32]:
    """[rows] the place of each row among the distinct ones, in order. No value is below MARK."""
    rank = np.zeros(len(columns[0]) if columns else length, np.int64)
    for column in columns:
        codes = rank * (int(column.max(initial=0)) + 1 - MARK) + (column - MARK)
        if codes.max(initial=0) < 8 * len(codes):  # counting is quicker than sorting
            rank = np.cumsum(np.bincount(codes) > 0)[codes] - 1
        else:
            rank = np.unique(codes, return_inverse=True)[1]
    return rank.astype(np.int32)
