"""Cutting grids into the rows that the proposal reads, and giving each its cells in the mirror."""

from collections.abc import Sequence

import numpy as np

from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.mirror import ROW, Rows
from ppl_pos.inference.collapsed.core.transitions import MAX_LAG
from ppl_pos.inference.collapsed.numbering import DishIndex, DishNumbering
from ppl_pos.runtime.arrays import Indices
from ppl_pos.runtime.jit import Records


class _Cells:
    """Numbers the cells of the proposal's copy of the counts.

    Cell i copies item i. Items that a row needs in another order get further cells.
    """

    def __init__(self, size: int, most_copies: int) -> None:
        self.size = size
        self.copies = np.full((0, most_copies), NONE, np.int32)

    def first_of_each_row(self, items: Indices) -> Indices:
        """Give each row of the [..., row length] items consecutive cells, and return its first."""
        if _is_consecutive(items):
            return items[..., 0]
        missing = max(items.max() + 1 - len(self.copies), 0)
        self.copies = np.pad(self.copies, [(0, missing), (0, 0)], constant_values=NONE)
        for copy in self.copies.T:
            if copy[items.flat[0]] == NONE:
                copy[items] = self.size + np.arange(items.size).reshape(items.shape)
                self.size += items.size
            if _is_consecutive(copy[items[(0,) * (items.ndim - 1)]]):
                return copy[items[..., 0]]
        raise AssertionError("a level has more axes than the reach allows")


def _is_consecutive(cells: Indices) -> bool:
    return cells.shape[-1] == 1 or not cells.size or _stride(cells) == 1


def _stride(items: Indices) -> int:
    """Return the step from one item to the next along the last axis."""
    return int(items.flat[1] - items.flat[0]) if items.shape[-1] > 1 and items.size else 0


def strides_by_lag(indices: Indices) -> list[int]:
    """Return how far an index of a transition grid moves with the tag at each lag."""
    return [
        int(np.take(indices, 1, axis).flat[0] - indices.flat[0]) if indices.shape[axis] > 1 else 0
        for axis in range(MAX_LAG, -1, -1)
    ]


class RowBuilder:
    """Collects the rows of a franchise whose first grids are the transitions."""

    def __init__(self, grids: DishNumbering, transitions: Sequence[DishIndex], reach: int) -> None:
        self._empty_cell = grids.first_dish[-1]  # copies no dish, and stays 0
        self.dish_cells = _Cells(self._empty_cell + 1, max(reach, 1))
        self.restaurant_cells = _Cells(grids.first_restaurant[-1], max(reach, 1))
        self._blocks: list[Records] = [np.empty(0, ROW)]
        self._first_ngram_row = np.full(MAX_LAG + 1, NONE)
        self._ngram_strides = np.zeros((MAX_LAG + 1, MAX_LAG + 1), np.int64)
        for lag in range(reach + 1):
            if transitions[0].dishes.shape[MAX_LAG - lag] > 1:
                self._add_ngrams(transitions, lag)

    def add_observations(
        self, chain: Sequence[DishIndex], only_the_block: bool = False
    ) -> list[Indices]:
        """Add a chain's rows along the tag, and return the [kinds of event] rows of each grid.

        only_the_block: whether a dish has no customers but those of the block being scored.
        """
        rows, parents = list[Indices](), np.array(NONE, np.int32)
        for grid, below in zip(chain[::-1], [None, *chain[:0:-1]], strict=True):
            if below is not None:
                parents = rows[0][_parent_kinds(grid, below)]
            rows.insert(0, self._add(grid, -1, parents))
            if only_the_block:
                self._blocks[-1]["dish_cell"] = self._empty_cell
        return rows

    def finish(self) -> Rows:
        return Rows(
            np.concatenate([block.ravel() for block in self._blocks]),
            self.dish_cells.copies,
            self.restaurant_cells.copies,
            self._first_ngram_row,
            self._ngram_strides,
        )

    def _add_ngrams(self, transitions: Sequence[DishIndex], lag: int) -> None:
        axis, rows = MAX_LAG - lag, np.array(NONE, np.int32)
        for grid in reversed(transitions):
            rows = self._add(grid, axis, rows)
        self._first_ngram_row[lag] = rows.flat[0]
        self._ngram_strides[lag] = strides_by_lag(np.expand_dims(rows, axis))

    def _add(self, grid: DishIndex, axis: int, parents: Indices) -> Indices:
        """Add the rows that run along the axis. Returns their indices."""
        dishes, restaurants, strata = (
            np.moveaxis(array, axis, -1) for array in (grid.dishes, grid.restaurants, grid.strata)
        )
        restaurant_cells = self.restaurant_cells.first_of_each_row(restaurants)[grid.contexts]
        block = np.zeros(
            np.broadcast_shapes(dishes.shape[:-1], restaurant_cells.shape, parents.shape), ROW
        )
        block["dish"], block["dish_step"] = dishes[..., 0], _stride(dishes)
        block["dish_cell"] = self.dish_cells.first_of_each_row(dishes)
        block["restaurant_cell"], block["restaurant_step"] = (
            restaurant_cells,
            _stride(restaurants) > 0,
        )
        block["stratum"], block["stratum_step"] = strata[..., 0][grid.contexts], _stride(strata)
        block["parent"] = parents
        first = sum(earlier.size for earlier in self._blocks)
        self._blocks.append(block)
        return np.arange(first, first + block.size, dtype=np.int32).reshape(block.shape)


def _parent_kinds(grid: DishIndex, below: DishIndex) -> Indices:
    """Return, for each kind of event in a grid of observations, its index in the next grid."""
    return (grid.parents[:, 0] - below.dishes[:1, 0]) // below.dishes.shape[1]
