"""A chain's discrete state as plain arrays that a front end can own, and its probability."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import DISH, RESTAURANT
from ppl_pos.inference.collapsed.core.histograms import BIN
from ppl_pos.inference.collapsed.core.likelihood import (
    TALLY,
    log_arrangements,
    log_dirichlet,
    log_seating,
    tally_seating,
)
from ppl_pos.inference.collapsed.layout import Layout
from ppl_pos.runtime.jit import Records


class Seating(NamedTuple):
    """JAX has no structured arrays, so a record's fields lie along a last axis of int32."""

    tags: Any  # [positions] int16
    restaurants: Any  # [restaurants] RESTAURANT
    dishes: Any  # [dishes] DISH
    bins: Any  # [pool] BIN
    tallies: Any  # [levels, 3, capacity] TALLY


def records(array: NDArray[np.int32], dtype: np.dtype) -> Records:
    """A view of the array's last axis as named fields."""
    return array.view(dtype)[..., 0]


def seating_shapes(layout: Layout) -> Seating:
    """The shape and type of each array."""

    def fields(dtype: np.dtype, *shape: int) -> tuple[tuple[int, ...], type]:
        return (*shape, dtype.itemsize // 4), np.int32

    grids = layout.grids
    return Seating(
        tags=((layout.num_positions,), np.int16),
        restaurants=fields(RESTAURANT, grids.first_restaurant[-1]),
        dishes=fields(DISH, grids.first_dish[-1]),
        bins=fields(BIN, layout.max_bins),
        tallies=fields(TALLY, len(grids.levels), 3, math.isqrt(2 * layout.max_customers) + 1),
    )


def empty_seating(layout: Layout) -> Seating:
    """Room for a seating in NumPy, which `Sampler.start` fills."""
    return Seating(*(np.empty(*shape) for shape in seating_shapes(layout)))


def update_tallies(layout: Layout, seating: Seating) -> None:
    seating.tallies[:] = 0
    tally_seating(
        records(seating.restaurants, RESTAURANT),
        records(seating.dishes, DISH),
        records(seating.bins, BIN),
        np.array([layout.grids.first_restaurant, layout.grids.first_dish]),
        np.zeros(layout.max_customers + 1, np.int32),
        records(seating.tallies, TALLY),
    )


def log_likelihood(layout: Layout, seating: Seating, hyperparameters: NDArray) -> float:
    """log p(tags, words, table sizes | hyperparameters).

    Summing over who sits where makes this follow the tags rather than the number of tables.
    """
    return log_arrangements(records(seating.dishes, DISH), records(seating.bins, BIN)) + sum(
        _log_level(layout, level, seating.tallies, *pair)
        for level, pair in enumerate(hyperparameters.tolist())
    )


def log_likelihood_ratio(layout: Layout, tallies: NDArray, new: NDArray, old: NDArray) -> float:
    """log p(seating | new hyperparameters) - log p(seating | old ones)."""
    return sum(
        _log_level(layout, level, tallies, *ours) - _log_level(layout, level, tallies, *theirs)
        for level, (ours, theirs) in enumerate(zip(new.tolist(), old.tolist(), strict=True))
        if ours != theirs
    )


def _log_level(
    layout: Layout, level: int, tallies: NDArray, discount: float, concentration: float
) -> float:
    grid, tally = layout.grids.levels[level], records(tallies[level], TALLY)
    if grid.level.dirichlet:
        return log_dirichlet(tally, concentration, grid.base)
    return log_seating(tally, discount, concentration, grid.base if grid.draws_from_base else 1.0)
