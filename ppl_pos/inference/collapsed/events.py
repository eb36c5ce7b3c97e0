"""A site's observations as the events that the core seats, and as the blocks' lists of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.inference.collapsed.core.emissions import (
    EVENT,
    FOLLOWING,
    IDLE,
    LETTER,
    OWNED,
    PLAIN,
    ROOT,
)
from ppl_pos.inference.collapsed.numbering import Grid, Grids
from ppl_pos.inference.collapsed.rows import RowBuilder, parent_kinds
from ppl_pos.inference.collapsed.structure import Observation
from ppl_pos.measures.context import OUTCOME, TAG, letter_events, ranks
from ppl_pos.runtime.arrays import Indices, counting, first_of_each
from ppl_pos.runtime.jit import Records


class Listed(NamedTuple):
    """Events, each in the list of one block."""

    blocks: Indices
    events: Records
    choosers: Indices | None = None  # if so, `events` has a second axis, of choices


class Menu:
    """The grids of one observation, and what each of its events orders from them."""

    def __init__(self, own: Observation, grids: Grids, moving: bool) -> None:
        """moving: whether each value lies within one block, so that its dishes can move."""
        self.observation, self._moving, count = own, moving, own.num_events
        customers = int(own.weights.sum())
        self.characters: list[Grid] = []
        self._kinds: NDArray  # [events] or [events, choices] each one's index in the first grid
        self._longest = np.zeros(count, int)  # the most letters that each event can spell
        if own.values is None:
            self.grids, self._kinds = (
                grids.add_word_tags(own.levels, customers),
                np.zeros(count, int),
            )
            return
        choices = own.values.shape[1] if own.values.ndim > 1 else 1
        columns = {part: np.repeat(ids, choices) for part, ids in own.contexts.items()}
        self.grids, kinds = grids.add_observations(
            own.levels,
            columns | {OUTCOME: own.values.ravel()},
            1 / own.num_values,
            customers,
            not moving,
        )
        self._kinds = kinds.reshape(own.values.shape)
        if own.spelling:
            self.grids[-1].draws_from_base = False  # it spells instead
            levels, reverse, vocabulary = own.spelling
            letters, self._first_letter = letter_events(vocabulary, reverse)
            lengths = np.diff(self._first_letter)[own.values]
            self._longest = lengths.reshape(count, choices).max(axis=1)
            base = 1 / (len(set("".join(vocabulary))) + 1)
            self.characters, self._letter_kinds = grids.add_observations(
                levels, letters, base, int(self._longest @ own.weights)
            )

    def add_rows(self, builder: RowBuilder, first_letter: int) -> Records:
        """Returns its letters, which are to start at `first_letter` among those of all menus."""
        self._rows = builder.add_observations(self.grids, only_own=self._moving)
        if TAG[-1] in self.grids[0].level.given:
            self._following_rows = builder.add_following(self.grids[0])
        if not self.characters:
            return np.empty(0, LETTER)
        self._first_letter = self._first_letter + first_letter
        dishes, kinds = self.characters[0].dishes, self._letter_kinds
        letters = np.empty(len(kinds), LETTER)
        letters["dish"], letters["step"] = dishes[kinds, 0, 0], dishes.shape[2] > 1
        letters["row"] = builder.add_observations(self.characters)[0][kinds, 0]
        return letters

    def most_changes(self) -> NDArray:
        """[events] how many tables the seating of each can resize."""
        return (len(self.grids) + self._longest * len(self.characters)) * self.observation.weights

    def spans(self, depth: int = 0) -> Indices:
        """[kinds of event in that grid, 2] where the letters of each start and end."""
        grid = self.grids[depth]
        if not self.characters:
            return np.zeros((len(grid.dishes), 2), np.int32)
        return self._first_letter[grid.keys[OUTCOME][:, 0] + np.arange(2)]

    def events(self, positions: Indices) -> Records:
        """One for each observation, and choice if it has any. positions: [tokens]."""
        at = positions[self.observation.tokens]
        return self._events(0, self._kinds, at if self._kinds.ndim == 1 else at[:, None])

    def listed(self, positions: Indices, block_of_token: Indices, stable: bool) -> list[Listed]:
        """Its events, with those that are always equal counted together.

        stable: whether all tokens of each block keep one tag, even of one that a sweep leaves out.
        """
        own, kinds, tokens = self.observation, self._kinds, self.observation.tokens
        at, blocks = positions[tokens], block_of_token[tokens]
        previous = np.where(positions[tokens - 1] == at - 1, block_of_token[tokens - 1], -1)
        if own.choosers is not None:
            return [Listed(blocks, self.events(positions), own.choosers)]
        has_previous = TAG[-1] in own.levels[0].given
        group = ranks([blocks, kinds, *[previous if stable else at] * has_previous])
        first = first_of_each(group) if len(group) else group
        at, blocks, previous, kinds = at[first], blocks[first], previous[first], kinds[first]
        events = self._events(0, kinds, at)
        events["count"] = np.bincount(group, own.counts)
        result = [Listed(blocks, events)]
        if has_previous:
            elsewhere = (previous != blocks) & (previous >= 0)
            following = events[elsewhere]
            following["kind"], following["row"] = (
                FOLLOWING,
                self._following_rows[kinds[elsewhere], 0],
            )
            result.append(Listed(previous[elsewhere], following))
        return [*result, *self._roots(Listed(blocks, events), kinds)]

    def moving_dishes(self, block_of_token: Indices) -> tuple[Indices, Indices]:
        """The dishes that move with a block, and the block of each."""
        own, pairs = self.observation, [np.empty((2, 0), np.int32)]
        for grid in (grid for grid in self.grids if grid.is_moving):
            block_of_value = np.empty(own.num_values, np.int32)
            block_of_value[own.values] = block_of_token[own.tokens]
            both = np.broadcast_arrays(grid.dishes, block_of_value[grid.keys[OUTCOME]])
            pairs.append(np.reshape(both, (2, -1)))
        dishes, blocks = np.hstack(pairs)
        return dishes, blocks

    def _roots(self, listed: Listed, kinds: Indices) -> list[Listed]:
        """Mark the events that back off to a dish of their block's alone, and list those dishes.

        Scored one by one, each context would pay for the word's first table all over again.
        """
        plain = [set(grid.level.given) <= {TAG[0]} for grid in self.grids]
        if plain[0] or not plain[-1] or not len(kinds):
            return []
        depth, (blocks, events, _) = plain.index(True), listed
        for grid, below in zip(self.grids[:depth], self.grids[1:], strict=False):
            kinds = parent_kinds(grid, below)[kinds]
        first = first_of_each(kinds)
        is_shared = np.bincount(kinds, blocks != blocks[first][kinds]) > 0
        is_owned = ~is_shared & (np.bincount(kinds) > 1)
        events["kind"][is_owned[kinds]] = OWNED
        roots = self._events(depth, np.flatnonzero(is_owned), events["position"][first[is_owned]])
        roots["kind"], roots["count"] = ROOT, 0
        return [Listed(blocks[first[is_owned]], roots)]

    def _events(self, depth: int, kinds: NDArray, positions: NDArray) -> Records:
        grid, events = self.grids[depth], np.empty(kinds.shape, EVENT)
        _, previous, tags = grid.dishes.shape
        events["position"], events["count"] = positions, 1
        events["dish"], events["row"] = grid.dishes[kinds, 0, 0], self._rows[depth][kinds, 0]
        events["step"], events["previous_step"] = tags > 1, tags * (previous > 1)
        events["first_letter"], events["end_letter"] = self.spans(depth).T[:, kinds]
        has_tag = self.observation.values is None or {TAG[-1], TAG[0]} & set(grid.level.given)
        events["kind"] = PLAIN if has_tag else IDLE
        return events


def starts_and_order(owners: Sequence[NDArray], count: int) -> tuple[Indices, Indices]:
    """For the items of all these arrays: where each owner's run starts, and their sorted order."""
    joined = owners[0] if len(owners) == 1 else np.concatenate([np.empty(0, np.int32), *owners])
    entries = np.ones(len(joined), bool), joined, counting(len(joined) + 1)
    rows = sparse.csc_array(entries, (count, len(joined))).tocsr()  # a counting sort
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32, copy=False)
