"""A chain's discrete state as plain arrays, how they are laid out, and the state's probability.

The state is the tags and the seating of the Chinese restaurant franchise. NumPyro or Pyro owns
the arrays, and the sampler changes them in place.
"""

import math
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import DISH, RESTAURANT
from ppl_pos.inference.collapsed.core.histograms import BIN
from ppl_pos.inference.collapsed.core.likelihood import (
    RESTAURANT_TABLES,
    TALLY,
    empty_slots,
    log_arrangements,
    log_dirichlet,
    log_seating,
    tally_length,
    tally_seating,
)
from ppl_pos.inference.collapsed.structure import Level
from ppl_pos.runtime.jit import Records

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
    hyper_group: int  # its first row in the [hyper groups, 2] hyperparameters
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
    def hyper_groups(self) -> list[Arena]:
        """The arena of each row of the [hyper groups, 2] hyperparameters."""
        return [arena for arena in self.arenas for _ in range(arena.level.num_hyper_groups)]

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


_NUDGE = 1e-4  # the relative step of a finite difference


class Seating(NamedTuple):
    """A chain's tags, and the counts of its restaurants, dishes and tables.

    JAX has no structured arrays, so a record's fields lie along a last axis of int32.
    """

    tags: Any  # int16: the [positions] tags and boundaries, or the [entries + 1] of all layers
    restaurants: Any  # [restaurants] RESTAURANT
    dishes: Any  # [dishes] DISH
    bins: Any  # [pool] BIN
    tallies: Any  # [hyper groups, 3, capacity] TALLY
    keys: Any = None  # [dishes, 2] the halves of each one's key, if they are made on demand


def records(array: NDArray[np.int32], dtype: np.dtype) -> Records:
    """View an array's last axis as named fields, which are `widened` if that axis is longer."""
    return array.view(dtype if 4 * array.shape[-1] == dtype.itemsize else widened(dtype))[..., 0]


def seating_shapes(layout: BaseLayout) -> Seating:
    """Return the shape and type of each array of a seating."""

    def fields(dtype: np.dtype, *shape: int) -> tuple[tuple[int, ...], type]:
        return (*shape, layout.record(dtype).itemsize // 4), np.int32

    dishes = sum(len(arena.dishes) for arena in layout.arenas)
    return Seating(
        tags=((layout.num_values,), np.int16),
        restaurants=fields(RESTAURANT, sum(len(arena.restaurants) for arena in layout.arenas)),
        dishes=fields(DISH, dishes),
        bins=fields(BIN, layout.max_bins),
        tallies=fields(TALLY, len(layout.hyper_groups), 3, tally_length(layout.max_customers)),
        keys=fields(np.dtype(np.int64), dishes) if layout.has_keys else None,
    )


def empty_seating(layout: BaseLayout) -> Seating:
    """Allocate a seating in NumPy, for a sampler's `start` to fill."""
    return Seating(*(shape and np.empty(*shape) for shape in seating_shapes(layout)))


def update_tallies(layout: BaseLayout, seating: Seating) -> None:
    """Recompute the tallies of the counts, from which the seating's probability is worked out."""
    seating.tallies[:] = 0
    tallies = records(seating.tallies, TALLY)
    tally_seating(
        records(seating.restaurants, RESTAURANT),
        records(seating.dishes, DISH),
        records(seating.bins, BIN),
        empty_slots(tallies),
        tallies,
    )


def log_likelihood(layout: BaseLayout, seating: Seating, hyperparameters: NDArray) -> float:
    """Return log p(tags, words, table sizes | hyperparameters).

    Summing over who sits where makes this follow the tags rather than the number of tables.
    """
    return log_arrangements(records(seating.dishes, DISH), records(seating.bins, BIN)) + sum(
        _log_hyper_group(layout, group, seating.tallies, *pair)
        for group, pair in enumerate(hyperparameters.tolist())
    )


def log_likelihood_ratio(layout: BaseLayout, tallies: NDArray, new: NDArray, old: NDArray) -> float:
    """Return log p(seating | new hyperparameters) - log p(seating | old ones)."""
    return sum(
        _log_hyper_group(layout, index, tallies, *ours)
        - _log_hyper_group(layout, index, tallies, *theirs)
        for index, (ours, theirs) in enumerate(zip(new.tolist(), old.tolist(), strict=True))
        if ours != theirs
    )


def log_likelihood_slopes(
    layout: BaseLayout, tallies: NDArray, hyperparameters: NDArray
) -> NDArray:
    """Return [hyper groups, 2] the gradient of log p(seating) in the hyperparameters.

    It is taken by finite differences, whose error NUTS corrects for.
    """
    slopes = np.zeros(hyperparameters.shape)
    for group, (a, b) in enumerate(hyperparameters.tolist()):
        here = _log_hyper_group(layout, group, tallies, a, b)
        if np.isfinite(here):
            da, db = _NUDGE * (1 - a), _NUDGE * b
            slopes[group, 0] = (_log_hyper_group(layout, group, tallies, a + da, b) - here) / da
            slopes[group, 1] = (_log_hyper_group(layout, group, tallies, a, b + db) - here) / db
    return slopes


def _log_hyper_group(
    layout: BaseLayout, group: int, tallies: NDArray, discount: float, concentration: float
) -> float:
    arena, tally = layout.hyper_groups[group], records(tallies[group], TALLY)
    if arena.level.dirichlet:
        return log_dirichlet(tally, concentration, arena.base)
    base = arena.base if arena.draws_from_base else 1.0
    if arena.level.is_component:  # each of its tables had the chance of the weight
        tables = int(tally["value"][RESTAURANT_TABLES] @ tally["count"][RESTAURANT_TABLES])
        return tables * math.log(concentration * base) if 0 < concentration <= 1 else -np.inf
    return log_seating(tally, discount, concentration, base)
