"""A site's observations as the events that the core seats, and as the blocks' lists of them."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.emissions import LETTER
from ppl_pos.inference.collapsed.numbering import DishIndex, DishNumbering
from ppl_pos.inference.collapsed.rows import RowBuilder
from ppl_pos.inference.collapsed.structure import Observation
from ppl_pos.measures.context import OUTCOME, TAG, letter_events, ranks
from ppl_pos.runtime.arrays import Indices, first_of_each
from ppl_pos.runtime.jit import Records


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
