"""Numbering the dishes and restaurants of a `Structure`, and listing what the core reads of them.

Each level's dishes form a grid, which is a `DishIndex`. `RowBuilder` cuts the grids into the
rows along which the proposal scores all tags at once. `ObservationLayout` lists a site's
observations as the events that the core seats.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.customers import LETTER, MAX_LAG
from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.proposal_counts import ROW, Rows
from ppl_pos.inference.collapsed.seating import Arena
from ppl_pos.inference.collapsed.structure import Level, Observation
from ppl_pos.measures.context import OUTCOME, TAG, Context, letter_events, ranks
from ppl_pos.runtime.arrays import Indices, counting, first_of_each
from ppl_pos.runtime.jit import Records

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
    hyper_groups: Indices  # of each restaurant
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
        self.first_dish, self.first_restaurant, self.first_hyper_group = (
            [0],
            [0],
            [0],
        )  # [levels + 1]

    def add_transitions(self, levels: Sequence[Level], customers: int) -> list[DishIndex]:
        """Number the transitions' dishes, with an axis over the tags and boundary for each lag."""
        symbols, grids = self.num_tags + 1, list[DishIndex]()
        for level in levels:
            context = [symbols if TAG[-lag] in level.given else 1 for lag in range(MAX_LAG, 0, -1)]
            axes: Sequence[Indices] = np.indices((*context, symbols), np.int32, sparse=True)
            keys = {part: axes[MAX_LAG + part.offset] for part in level.given}
            dishes, restaurants, hyper_groups = self._number(
                level, (*context, symbols), (*context, 1), keys
            )
            if grids:
                grids[-1].parents = dishes
            keys[OUTCOME] = axes[-1]
            grids.append(
                DishIndex(
                    level,
                    dishes,
                    restaurants,
                    slice(None),
                    hyper_groups,
                    keys,
                    1 / symbols,
                    customers,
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
            dishes, restaurants, hyper_groups = self._number(
                level,
                (len(contexts), tags if dish_per_tag else 1),
                (int(contexts.max(initial=0)) + 1, tags),
                {TAG[0]: counting(tags)},
            )
            keys = {part: column[:, None] for part, column in events.items()}
            if grids:
                grids[-1].parents = dishes[index]
            grids.append(
                DishIndex(level, dishes, restaurants, contexts, hyper_groups, keys, base, customers)
            )
            indices.append(index)
        return self._finish(grids), indices[0]

    def add_word_tags(self, levels: Sequence[Level], customers: int) -> list[DishIndex]:
        """Number a prior over tags: each level is one restaurant, with a dish for each tag."""
        grids, keys = list[DishIndex](), {OUTCOME: np.arange(self.num_tags, dtype=np.int32)}
        for level in levels:
            dishes, restaurants, hyper_groups = self._number(level, (1, self.num_tags), (1, 1), {})
            if grids:
                grids[-1].parents = dishes
            base = 1 / self.num_tags
            grids.append(
                DishIndex(
                    level, dishes, restaurants, slice(None), hyper_groups, keys, base, customers
                )
            )
        return self._finish(grids)

    def arenas(self) -> list[Arena]:
        return [
            Arena(
                grid.level,
                range(*self.first_dish[index : index + 2]),
                range(*self.first_restaurant[index : index + 2]),
                self.first_hyper_group[index],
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
        """Give a level the next numbers for its dishes, restaurants and hyperparameter groups.

        contexts: their values in each restaurant.
        """
        size = max(np.prod(dishes, dtype=float), np.prod(restaurants, dtype=float))
        if size > MAX_DISHES:
            raise TooDenseError(level.name)
        numbers = _take(self.first_hyper_group, (level.num_hyper_groups,))
        hyper_groups = np.broadcast_to(
            numbers[contexts[level.per] if level.per else 0], restaurants
        )
        return (
            _take(self.first_dish, dishes),
            _take(self.first_restaurant, restaurants),
            hyper_groups,
        )


def _take(firsts: list[int], shape: tuple[int, ...]) -> Indices:
    """Return the next free numbers in this shape, and note where the following ones start."""
    firsts.append(firsts[-1] + int(np.prod(shape)))
    return np.arange(firsts[-2], firsts[-1], dtype=np.int32).reshape(shape)


def _distinct(columns: dict[Context, Indices]) -> tuple[dict[Context, Indices], Indices]:
    """Return the distinct rows of some columns, and each row's index among them."""
    index = ranks(list(columns.values()))
    first = first_of_each(index) if len(index) else index
    return {part: column[first] for part, column in columns.items()}, index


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
        dishes, restaurants, hyper_groups = (
            np.moveaxis(array, axis, -1)
            for array in (grid.dishes, grid.restaurants, grid.hyper_groups)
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
        block["hyper_group"], block["hyper_group_step"] = (
            hyper_groups[..., 0][grid.contexts],
            _stride(hyper_groups),
        )
        block["parent"] = parents
        first = sum(earlier.size for earlier in self._blocks)
        self._blocks.append(block)
        return np.arange(first, first + block.size, dtype=np.int32).reshape(block.shape)


def _parent_kinds(grid: DishIndex, below: DishIndex) -> Indices:
    """Return, for each kind of event in a grid of observations, its index in the next grid."""
    return (grid.parents[:, 0] - below.dishes[:1, 0]) // below.dishes.shape[1]


class ObservationLayout:
    """The dishes of one observed site, and the dish that each of its events orders."""

    def __init__(self, observation: Observation, grids: DishNumbering, moving: bool) -> None:
        """moving: whether each value lies within one block, so that its dishes can move."""
        self.observation, self._moving, count = observation, moving, observation.num_events
        customers = int(observation.weights.sum())
        self.characters: list[DishIndex] = []
        self._kinds: NDArray  # [events] each one's index in the first grid
        self._lengths = np.zeros(count, int)  # the letters that each event spells
        if observation.values is None:
            self.grids, self._kinds = (
                grids.add_word_tags(observation.levels, customers),
                np.zeros(count, int),
            )
            return
        self.grids, self._kinds = grids.add_observations(
            observation.levels,
            {OUTCOME: observation.values},
            1 / observation.num_values,
            customers,
            not moving,
        )
        if observation.spelling:
            self.grids[-1].draws_from_base = False  # it spells instead
            levels, reverse, vocabulary = observation.spelling
            letters, self._first_letter = letter_events(vocabulary, reverse)
            self._lengths = np.diff(self._first_letter)[observation.values]
            base = 1 / (len(set("".join(vocabulary))) + 1)
            self.characters, self._letter_kinds = grids.add_observations(
                levels, letters, base, int(self._lengths @ observation.weights)
            )

    def add_rows(self, builder: RowBuilder, first_letter: int) -> Records:
        """Add the site's rows to the builder, and return the letters that it spells.

        first_letter: where they are to start among the letters of all sites.
        """
        self._rows = builder.add_observations(self.grids, only_the_block=self._moving)[0]
        if not self.characters:
            return np.empty(0, LETTER)
        self._first_letter = self._first_letter + first_letter
        dishes, kinds = self.characters[0].dishes, self._letter_kinds
        letters = np.empty(len(kinds), LETTER)
        letters["dish"], letters["step"] = dishes[kinds, 0], dishes.shape[1] > 1
        letters["row"] = builder.add_observations(self.characters)[0][kinds]
        return letters

    def most_changes(self) -> NDArray:
        """Return [events] how many tables the seating of each can resize."""
        return (len(self.grids) + self._lengths * len(self.characters)) * self.observation.weights

    def spans(self, depth: int = 0) -> Indices:
        """Return [kinds of event at that level, 2] where the letters of each start and end."""
        grid = self.grids[depth]
        if not self.characters:
            return np.zeros((len(grid.dishes), 2), np.int32)
        return self._first_letter[grid.keys[OUTCOME] + np.arange(2)]

    def events(
        self, positions: Indices, block_of_token: Indices, record: np.dtype
    ) -> tuple[Indices, Records]:
        """Return the block of each of its events, and the events. Equal ones count together.

        positions: [tokens]. record: EVENT, or that widened.
        """
        observation, grid = self.observation, self.grids[0]
        blocks = block_of_token[observation.tokens]
        group = ranks([blocks, self._kinds])
        first = first_of_each(group) if len(group) else group
        kinds, events = self._kinds[first], np.empty(len(first), record)
        events["position"] = positions[observation.tokens[first]]
        events["count"] = np.bincount(group, observation.counts)
        events["dish"], events["step"] = grid.dishes[kinds, 0], grid.dishes.shape[1] > 1
        events["first_letter"], events["end_letter"] = self.spans().T[:, kinds]
        events["row"] = self._rows[kinds]
        events["has_tag"] = observation.values is None or TAG[0] in grid.level.given
        return blocks[first], events

    def moving_dishes(self, block_of_token: Indices) -> tuple[Indices, Indices]:
        """Return the dishes that move with a block, and the block of each."""
        observation, pairs = self.observation, [np.empty((2, 0), np.int32)]
        for grid in (grid for grid in self.grids if grid.is_moving):
            block_of_value = np.empty(observation.num_values, np.int32)
            block_of_value[observation.values] = block_of_token[observation.tokens]
            both = np.broadcast_arrays(grid.dishes, block_of_value[grid.keys[OUTCOME]])
            pairs.append(np.reshape(both, (2, -1)))
        dishes, blocks = np.hstack(pairs)
        return dishes, blocks
