"""Numbering the dishes and restaurants of each level of a structure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.transitions import MAX_LAG
from ppl_pos.inference.collapsed.structure import Level
from ppl_pos.measures.context import MARK, OUTCOME, TAG, Context

Indices: TypeAlias = NDArray[np.int32]

MAX_DISHES = 2**26
"""Of one level. At this size a chain needs about 4 GB."""


@dataclass
class Grid:
    """A level's dishes as an array. The other arrays broadcast against it.

    A transition level has an axis for each lag from MAX_LAG down to 0. Any other level has the
    axes [events that occur, tag]. An axis on which the level does not depend has length 1.
    """

    level: Level
    dishes: Indices
    restaurants: Indices
    parents: Indices  # the parent of each dish
    keys: dict[Context, Indices]  # the outcome and context of each dish, but for TAG[0]
    base: float  # the uniform probability at the foot of the chain
    customers: int  # the most that the level can ever hold
    draws_from_base: bool = False  # whether each table is a draw from that uniform distribution


class Grids:
    """The grids of all levels, numbered in the order in which they are added."""

    def __init__(self, num_tags: int) -> None:
        self.num_tags = num_tags
        self.levels: list[Grid] = []
        self.first_dish, self.first_restaurant = [0], [0]  # [levels + 1]

    def add_transitions(self, levels: Sequence[Level], customers: int) -> list[Grid]:
        """Dense grids over the tags and the boundary."""
        symbols, grids = self.num_tags + 1, list[Grid]()
        for level in levels:
            context = [symbols if TAG[-lag] in level.given else 1 for lag in range(MAX_LAG, 0, -1)]
            dishes, restaurants = self._number(level, (*context, symbols), (*context, 1))
            axes: Sequence[Indices] = np.indices(dishes.shape, np.int32, sparse=True)
            keys = {part: axes[MAX_LAG + part.offset] for part in level.given}
            if grids:
                grids[-1].parents = dishes
            keys[OUTCOME] = axes[-1]
            grids.append(Grid(level, dishes, restaurants, _NO_PARENT, keys, 1 / symbols, customers))
        grids[-1].draws_from_base = True
        self.levels += grids
        return grids

    def add_observations(
        self,
        levels: Sequence[Level],
        events: dict[Context, Indices],
        base: float,
        customers: int,
        dish_per_tag: bool = True,
    ) -> tuple[list[Grid], Indices]:
        """Grids over the distinct events, which are given as columns of context and outcome.

        Returns the grids, and each event's index on the first axis of the first grid.
        """
        grids, indices = list[Grid](), []
        for level in levels:
            parts = [part for part in level.given if part != TAG[0]]
            events, index = _distinct({part: events[part] for part in (*parts, OUTCOME)})
            _, context = _distinct({part: events[part] for part in parts}, len(events[OUTCOME]))
            tags = self.num_tags if TAG[0] in level.given else 1
            dishes, restaurants = self._number(
                level, (len(context), tags if dish_per_tag else 1), (int(context.max()) + 1, tags)
            )
            keys = {part: column[:, None] for part, column in events.items()}
            if grids:
                grids[-1].parents = dishes[index]
            grids.append(
                Grid(level, dishes, restaurants[context], _NO_PARENT, keys, base, customers)
            )
            indices.append(index)
        grids[-1].draws_from_base = True
        self.levels += grids
        return grids, indices[0]

    def _number(
        self, level: Level, dishes: tuple[int, ...], restaurants: tuple[int, ...]
    ) -> tuple[Indices, Indices]:
        size = np.prod(dishes, dtype=float)
        if size > MAX_DISHES or self.num_tags > np.iinfo(np.int16).max:
            raise InputError(
                f"{self.num_tags} tags are too many for measure '{level.name}': it would have "
                f"{size:,.0f} counts, and the limit is {MAX_DISHES:,}. Use fewer tags"
            )
        return _take(self.first_dish, dishes), _take(self.first_restaurant, restaurants)


_NO_PARENT = np.array(NONE, np.int32)


def _take(firsts: list[int], shape: tuple[int, ...]) -> Indices:
    firsts.append(firsts[-1] + int(np.prod(shape)))
    return np.arange(firsts[-2], firsts[-1], dtype=np.int32).reshape(shape)


def _distinct(
    columns: dict[Context, Indices], length: int = 0
) -> tuple[dict[Context, Indices], Indices]:
    """The distinct rows of some columns of code points or ids, and each row's index among them."""
    if not columns:
        return {}, np.zeros(length, np.int32)
    shifted = [column - MARK for column in columns.values()]
    codes = np.ravel_multi_index(shifted, [int(column.max()) + 1 for column in shifted])
    _, first, index = np.unique(codes, return_index=True, return_inverse=True)
    return {part: column[first] for part, column in columns.items()}, index.astype(np.int32)
