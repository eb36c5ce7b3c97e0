"""What a measure can be conditioned on: `TAG[0]`, `TAG[-1]`, `CHAR[-1]` and so on."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from numbers import Integral, Number
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.runtime.arrays import as_table


@dataclass(frozen=True)
class Context:
    """One tag or character, by its offset from the one at hand, or a fixed function of a tag."""

    sequence: str
    offset: int
    steps: tuple[tuple[str, Any], ...] = ()  # ("map", table), ("//", n) or ("%", n), in turn

    def map(self, table: ArrayLike) -> "Context":
        """Return the context that is `table[tag]`. The sentence boundary stays a value apart."""
        try:
            values = np.asarray(table)
        except Exception:  # each library has its own error for a sampled value
            values = np.empty(0)
        if values.ndim != 1 or values.dtype.kind not in "biu" or np.any(values < 0):
            raise UnsupportedProgramError(
                f"{self}.map takes a fixed list with an integer from 0 up for each tag"
            )
        return self._then("map", tuple(values.astype(int).tolist()))

    def __floordiv__(self, divisor: int) -> "Context":
        return self._then("//", divisor)

    def __mod__(self, divisor: int) -> "Context":
        return self._then("%", divisor)

    def _then(self, operation: str, operand: Any) -> "Context":
        is_valid = operation == "map" or (isinstance(operand, Integral) and int(operand) > 0)
        if self.sequence != TAG.name or not is_valid:
            self._refuse()
        return replace(self, steps=(*self.steps, (operation, operand)))

    @property
    def unmapped(self) -> "Context":
        return replace(self, steps=())

    def table(self, num_tags: int) -> NDArray[np.int32]:
        """Return its [tags + 1] value for each tag, and last a further value for the boundary."""
        values = np.arange(num_tags)
        for operation, operand in self.steps:
            if operation != "map":
                values = values // operand if operation == "//" else values % operand
            elif len(operand) > values.max():
                values = np.array(operand)[values]
            else:
                raise UnsupportedProgramError(
                    f"{self} needs an entry for each of {values.max() + 1} tags"
                )
        return np.append(values, values.max() + 1).astype(np.int32)

    def determines(self, other: "Context") -> bool:
        """Tell whether the other context is a function of this one."""
        if self.unmapped != other.unmapped or not self.steps:
            return self.unmapped == other.unmapped
        firsts = (context.steps[0] for context in (self, other) if context.steps)
        tags = min((len(table) for name, table in firsts if name == "map"), default=2**10)
        return as_table(other.table(tags), self.table(tags)) is not None

    def __repr__(self) -> str:
        steps = (f".map({list(x)})" if name == "map" else f" {name} {x}" for name, x in self.steps)
        return f"{self.sequence}[{self.offset}]{''.join(steps)}"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Number):  # `0.9 if TAG[0] == 3 else 0.1` would be 0.1 in silence
            self._refuse()
        return isinstance(other, Context) and vars(self) == vars(other)

    def __lt__(self, other: object) -> bool:
        if not isinstance(other, Context):
            self._refuse()
        return astuple(self) < astuple(other)

    def _refuse(*_: Any, **__: Any) -> NoReturn:
        raise UnsupportedProgramError(
            "TAG[0] and its like name a context, and are no numbers. For a function of a tag, "
            "write TAG[0].map(table), TAG[0] // n or TAG[0] % n. For a hyperparameter that depends "
            "on one, give pitman_yor the whole array, as in discount=d, per=TAG[0]. In a plain "
            "site, index with the sampled tags, as in means[tags]"
        )

    __index__ = __array__ = __float__ = __gt__ = __le__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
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
    """A context with a value for each observation: known, or computed from latent sites."""

    ids: Any  # [observations] in NumPy if they are known, and else as the library's array
    size: int  # 0 if they are computed
    name: str | None = None  # of the corpus's covariate that it is a function of
    closing: NDArray | None = None  # [sentences] at their ends, unless as at their last tokens

    def is_same(self, other: "Covariate") -> bool:
        """Tell whether two are known to be equal. Only a kernel can compare computed ones."""
        if not (self.size and other.size):
            return self.ids is other.ids
        pairs = (self.ids, other.ids), (self.closing, other.closing)
        return all(np.array_equal(*pair) for pair in pairs)

    def determines(self, other: "Covariate") -> bool:
        """Tell whether the other is known to be a function of this one."""
        if not (self.size and other.size) or self.ids.shape != other.ids.shape:
            return self.is_same(other)
        return as_table(other.ids, ranks([self.ids])) is not None


def neighbours(lengths: NDArray, offset: int, closing: bool = False) -> NDArray[np.int64]:
    """Return the token at this offset from each token, or MARK if it is outside the sentence.

    With `closing`, the same follows for the boundary after each sentence.
    """
    ends, sentence = np.cumsum(lengths), np.repeat(np.arange(len(lengths)), lengths)
    places = np.arange(len(sentence))
    if closing:
        places, sentence = np.append(places, ends), np.append(sentence, np.arange(len(ends)))
    places += offset
    return np.where(
        (places < ends[sentence]) & (places >= (ends - lengths)[sentence]), places, MARK
    )


def letter_events(words: Sequence[str], reverse: bool) -> tuple[dict[Context, NDArray], NDArray]:
    """List each character and end mark of the words, with the two characters before it.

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
    """Return [rows] each row's place among the sorted distinct ones. No value is below MARK."""
    rank = np.zeros(len(columns[0]) if columns else length, np.int64)
    for column in columns:
        codes = rank * (int(column.max(initial=0)) + 1 - MARK) + (column - MARK)
        if codes.max(initial=0) < 8 * len(codes):  # counting is quicker than sorting
            rank = np.cumsum(np.bincount(codes) > 0)[codes] - 1
        else:
            rank = np.unique(codes, return_inverse=True)[1]
    return rank.astype(np.int32)
