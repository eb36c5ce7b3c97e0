"""Where a seating keeps each level's dishes and restaurants, whichever way they are numbered."""

from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from ppl_pos.inference.collapsed.structure import Level

_COUNTS = ("customers", "size", "old_size", "new_size", "value", "count")
_FEWEST_BINS = 2**18  # in the pool of a chain on n-gram counts


@cache
def widened(record: np.dtype) -> np.dtype:
    """Return the record with 64 bits for each field that counts customers."""
    names = record.names or ()
    return np.dtype(
        [(name, "i8" if name in _COUNTS else record[name]) for name in names], align=True
    )


class Arena(NamedTuple):
    """The ranges of dishes and restaurants that belong to one level."""

    level: Level
    dishes: range
    restaurants: range
    stratum: int  # its first row in the [strata, 2] hyperparameters
    parent: int | None  # the arena of the level that it backs off to
    base: float  # the uniform probability where its chain ends
    draws_from_base: bool  # whether each table is a draw from that uniform distribution
    customers: int  # the most that it can ever hold


class BaseLayout:
    """The sizes and numbering that all chains of a program share. It never changes once built."""

    _in_use: ClassVar[WeakValueDictionary[tuple, Any]] = WeakValueDictionary()

    arenas: list[Arena]
    num_tokens: int
    num_values: int  # the length of `Seating.tags`
    has_keys = False
    is_weighted = False  # whether it stands for counts, which can be of any size

    @classmethod
    def shared(cls, program: object, *options: bool) -> Self:
        """Return a program's layout, reusing one that is still held: it is as large as the text."""
        key = cls, id(program), *options
        return cls._in_use.get(key) or cls._in_use.setdefault(key, cls(program, *options))  # type: ignore[call-arg]

    def record(self, record: np.dtype) -> np.dtype:
        """Return a record of the core with the width that these counts need."""
        return widened(record) if self.is_weighted else record

    @cached_property
    def strata(self) -> list[Arena]:
        """The arena of each row of the [strata, 2] hyperparameters."""
        return [arena for arena in self.arenas for _ in range(arena.level.num_strata)]

    @cached_property
    def max_customers(self) -> int:
        return max((arena.customers for arena in self.arenas), default=0)

    @property
    def max_bins(self) -> int:
        """The size of the pool of bins, which hold the histograms of table sizes.

        A dish with n customers has at most min(n / 2, sqrt(2 n)) table sizes above 1. That is too
        much to keep for n-gram counts. They get n**(1/3), as a discount of 1/2 would need.

        That is too much to keep for counts. They get n**(1/3), as a discount of 1/2 would need.
        """
        sizes = [(float(arena.customers), len(arena.dishes)) for arena in self.arenas]
        worst = sum(int(min(n / 2, np.sqrt(2.0 * n * dishes))) for n, dishes in sizes)
        likely = _FEWEST_BINS + sum(int(np.cbrt(n * dishes**2)) for n, dishes in sizes)
        # One more ends the lists, one is taken before another is freed, and one is always free.
        return 3 + (min(worst, likely) if self.is_weighted else worst)
