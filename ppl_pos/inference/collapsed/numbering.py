"""Numbering the dishes and restaurants of each level of a structure."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.transitions import MAX_LAG
from ppl_pos.inference.collapsed.seating import Arena
from ppl_pos.inference.collapsed.structure import Level
from ppl_pos.measures.context import OUTCOME, TAG, Context, ranks
from ppl_pos.runtime.arrays import Indices, counting, first_of_each

MAX_DISHES = 2**26
"""The most dishes that one level can have if it is dense. A chain then needs about 4 GB."""


class TooDenseError(Exception):
    """A level would have too many dishes if it had all that are possible."""


@dataclass
class DishIndex:
    """The numbers of a level's dishes, as a grid. The other arrays broadcast against it.

    A transition level has an axis for each lag from MAX_LAG down to 0. Any other level has the
    axes [kinds of event that occur, tag]. An axis on which the level does not depend has length 1.
    """

    level: Level
    dishes: Indices
    restaurants: Indices  # its first axis is indexed by `contexts`
    contexts: Indices | slice
    strata: Indices  # of each restaurant
    keys: dict[Context, Indices]  # the outcome and context of each dish, but for a TAG[0]
    base: float  # the uniform probability where the chain ends
    customers: int  # the most that the level can ever hold
    parents: Indices = field(default_factory=lambda: np.array(NONE, np.int32))  # of each dish
    draws_from_base: bool = False  # whether each table is a draw from that uniform distribution

    @property
    def is_moving(self) -> bool:
        """Whether a dish goes from one tag's restaurant to another's, for want of one in each."""
        return self.restaurants.shape[-1] > self.dishes.shape[-1]

    def tags_of(self, restaurants: NDArray) -> NDArray:
        """Return the TAG[0] of some of its restaurants."""
        return (restaurants.astype(np.int64) - self.restaurants.flat[0]) % self.restaurants.shape[
            -1
        ]


class DishNumbering:
    """The grids of all levels, numbered in the order in which they are added."""

    def __init__(self, num_tags: int) -> None:
        self.num_tags = num_tags
        self.levels: list[DishIndex] = []
        self.first_dish, self.first_restaurant, self.first_stratum = [0], [0], [0]  # [levels + 1]

    def add_transitions(self, levels: Sequence[Level], customers: int) -> list[DishIndex]:
        """Number the transitions' dishes, with an axis over the tags and boundary for each lag."""
        symbols, grids = self.num_tags + 1, list[DishIndex]()
        for level in levels:
            context = [symbols if TAG[-lag] in level.given else 1 for lag in range(MAX_LAG, 0, -1)]
            axes: Sequence[Indices] = np.indices((*context, symbols), np.int32, sparse=True)
            keys = {part: axes[MAX_LAG + part.offset] for part in level.given}
            dishes, restaurants, strata = self._number(
                level, (*context, symbols), (*context, 1), keys
            )
            if grids:
                grids[-1].parents = dishes
            keys[OUTCOME] = axes[-1]
            grids.append(
                DishIndex(
                    level, dishes, restaurants, slice(None), strata, keys, 1 / symbols, customers
                )
            )
        return self._finish(grids)

    def add_observations(
        self,
        levels: Sequence[Level],
        events: dict[Context, Indices],
        base: float,
        customers: int,
        dish_per_tag: bool = True,
    ) -> tuple[list[DishIndex], Indices]:
        """Number the dishes of the distinct events, given as columns of context and outcome.

        Returns the grids, and each event's index on the first axis of the first grid.
        """
        grids, indices = list[DishIndex](), []
        for level in levels:
            parts = [part for part in level.given if part.sequence != TAG.name]
            events, index = _distinct({part: events[part] for part in (*parts, OUTCOME)})
            contexts = ranks([events[part] for part in parts], len(events[OUTCOME]))
            tags = self.num_tags if TAG[0] in level.given else 1
            dishes, restaurants, strata = self._number(
                level,
                (len(contexts), tags if dish_per_tag else 1),
                (int(contexts.max(initial=0)) + 1, tags),
                {TAG[0]: counting(tags)},
            )
            keys = {part: column[:, None] for part, column in events.items()}
            if grids:
                grids[-1].parents = dishes[index]
            grids.append(
                DishIndex(level, dishes, restaurants, contexts, strata, keys, base, customers)
            )
            indices.append(index)
        return self._finish(grids), indices[0]

    def add_word_tags(self, levels: Sequence[Level], customers: int) -> list[DishIndex]:
        """Number a prior over tags: each level is one restaurant, with a dish for each tag."""
        grids, keys = list[DishIndex](), {OUTCOME: np.arange(self.num_tags, dtype=np.int32)}
        for level in levels:
            dishes, restaurants, strata = self._number(level, (1, self.num_tags), (1, 1), {})
            if grids:
                grids[-1].parents = dishes
            base = 1 / self.num_tags
            grids.append(
                DishIndex(level, dishes, restaurants, slice(None), strata, keys, base, customers)
            )
        return self._finish(grids)

    def arenas(self) -> list[Arena]:
        return [
            Arena(
                grid.level,
                range(*self.first_dish[index : index + 2]),
                range(*self.first_restaurant[index : index + 2]),
                self.first_stratum[index],
                index + 1 if grid.parents.ndim else None,
                grid.base,
                grid.draws_from_base,
                grid.customers,
            )
            for index, grid in enumerate(self.levels)
        ]

    def _finish(self, grids: list[DishIndex]) -> list[DishIndex]:
        if grids:
            grids[-1].draws_from_base = True
        self.levels += grids
        return grids

    def _number(
        self,
        level: Level,
        dishes: tuple[int, ...],
        restaurants: tuple[int, ...],
        contexts: dict[Context, Indices],
    ) -> tuple[Indices, Indices, Indices]:
        """Give a level the next numbers for its dishes, restaurants and strata.

        contexts: their values in each restaurant.
        """
        size = max(np.prod(dishes, dtype=float), np.prod(restaurants, dtype=float))
        if size > MAX_DISHES:
            raise TooDenseError(level.name)
        numbers = _take(self.first_stratum, (level.num_strata,))
        strata = np.broadcast_to(numbers[contexts[level.per] if level.per else 0], restaurants)
        return _take(self.first_dish, dishes), _take(self.first_restaurant, restaurants), strata


def _take(firsts: list[int], shape: tuple[int, ...]) -> Indices:
    """Return the next free numbers in this shape, and note where the following ones start."""
    firsts.append(firsts[-1] + int(np.prod(shape)))
    return np.arange(firsts[-2], firsts[-1], dtype=np.int32).reshape(shape)


def _distinct(columns: dict[Context, Indices]) -> tuple[dict[Context, Indices], Indices]:
    """Return the distinct rows of some columns, and each row's index among them."""
    index = ranks(list(columns.values()))
    first = first_of_each(index) if len(index) else index
    return {part: column[first] for part, column in columns.items()}, index
