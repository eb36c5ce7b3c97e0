"""A structure as the arrays that the core reads, and the sizes of those that it writes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.arenas import BaseLayout
from ppl_pos.inference.collapsed.core.chain import Blocks
from ppl_pos.inference.collapsed.core.emissions import EVENT, LETTER
from ppl_pos.inference.collapsed.core.transitions import MAX_LAG, Stream
from ppl_pos.inference.collapsed.events import Menu
from ppl_pos.inference.collapsed.numbering import Grids
from ppl_pos.inference.collapsed.partition import Partition, joined_by, starts_and_order
from ppl_pos.inference.collapsed.rows import RowBuilder, strides_by_lag
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.runtime.arrays import Indices, blocks_of, count_each, counting, gather, is_gathered
from ppl_pos.runtime.jit import Records


class TokenBlocks(Partition):
    """Blocks of tokens, with all that each brings along."""

    def __init__(self, block_of_token: Indices, positions: Indices, menus: Sequence[Menu]) -> None:
        """positions: [tokens]."""
        super().__init__(block_of_token)
        none, count = np.empty(0, np.int32), len(self.sizes)
        lists = [menu.events(positions, block_of_token) for menu in menus]
        event_starts, order = starts_and_order([blocks for blocks, _ in lists], count)
        events = np.concatenate([np.empty(0, EVENT), *(own for _, own in lists)])[order]
        moving = [menu.moving_dishes(block_of_token) for menu in menus]
        moving_starts, order = starts_and_order([blocks for _, blocks in moving], count)
        dishes = np.concatenate([none, *(dishes for dishes, _ in moving)])[order]
        starts = np.column_stack([self.starts, event_starts, moving_starts])
        self.blocks = Blocks(starts, gather(positions, self.items), events, dishes)
        self.largest = int(np.diff(starts[:, :2], axis=0).max())  # in tokens or events
        del self.items  # which is as long as the text


class Layout(BaseLayout):
    """It has a dish for every context and outcome that the tags can give."""

    @classmethod
    def of(cls, structure: Structure, one_tag_per_word: bool) -> "Layout":
        return cls.shared(structure, one_tag_per_word or structure.ties_each_word)

    def __init__(self, structure: Structure, one_tag_per_word: bool) -> None:
        corpus = structure.corpus
        self.structure, self.one_tag_per_word = structure, one_tag_per_word
        self.grids = Grids(structure.num_tags)
        transitions = self.grids.add_transitions(
            structure.transitions, customers=len(corpus.words) + len(corpus.lengths)
        )
        reach, strides = -1, [0] * (MAX_LAG + 1)
        if transitions:
            reach = max((-part.offset for part in structure.transitions[0].given), default=0)
            strides = strides_by_lag(transitions[0].dishes)
        self.stream = Stream(structure.num_tags, reach, np.array(strides))

        # MAX_LAG boundaries lie before each sentence and after the last.
        runs = np.full(2 * len(corpus.lengths) + 1, MAX_LAG)
        runs[1::2] = corpus.lengths
        self.is_token = np.repeat(np.arange(len(runs)) % 2 == 1, runs)  # [positions]
        self.num_tokens, self.num_values = len(corpus.words), len(self.is_token)

        self.menus = [
            Menu(structure.counted(own), self.grids, moving=own is structure.words)
            if one_tag_per_word
            else Menu(own, self.grids, moving=False)
            for own in structure.observations
        ]
        builder, self.letters = RowBuilder(self.grids, transitions, reach), np.empty(0, LETTER)
        for menu in self.menus:
            self.letters = np.append(self.letters, menu.add_rows(builder, len(self.letters)))
        self.rows, self.arenas = builder.finish(), self.grids.arenas()
        self.num_dish_cells = builder.dish_cells.size
        self.num_restaurant_cells = builder.restaurant_cells.size

    def positions(self) -> Indices:
        """[tokens]. It takes four times the memory of `is_token`, and so is not kept."""
        lengths = self.structure.corpus.lengths
        positions = np.repeat(MAX_LAG * (counting(len(lengths)) + 1), lengths)
        for block in blocks_of(len(positions)):
            positions[block] += np.arange(block.start, block.stop, dtype=np.int32)
        return positions

    @cached_property
    def unit_positions(self) -> Indices:
        """[units] that of the first token of each."""
        return self.positions()[self.structure.first_tokens]

    @cached_property
    def words(self) -> TokenBlocks:
        """The blocks of a type-level sweep."""
        return TokenBlocks(self._word_blocks, self.positions(), self.menus)

    @cached_property
    def _word_blocks(self) -> Indices:
        """[tokens] the smallest blocks that hold all tokens of a word, and all tokens of a unit."""
        words, ties = self.structure.corpus.words, self.structure.ties
        if ties is None:
            return words
        each, units = words, ties
        if (unit_of_word := self.structure.unit_of_word) is not None:
            each, units = counting(len(unit_of_word)), unit_of_word
        blocks = joined_by(each, units, len(self.structure.corpus.vocabulary))
        return ties if is_gathered(ties, blocks, words) else gather(blocks, words)

    @cached_property
    def finest(self) -> TokenBlocks:
        """The smallest blocks that can have a tag of their own."""
        if self.one_tag_per_word:
            return self.words
        return TokenBlocks(self.structure.units, self.positions(), self.menus)

    @cached_property
    def tokens_by_word(self) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
        """[tokens] sorted by word and then by position, and the word of each."""
        words, vocabulary = self.structure.corpus.words, self.structure.corpus.vocabulary
        tokens = starts_and_order([words], len(vocabulary))[1].astype(np.intp)
        return tokens, words[tokens]

    @cached_property
    def max_changes(self) -> int:
        """The most tables that one move can resize."""
        structure, blocks = self.structure, self._word_blocks
        by_block = count_each(blocks) * (self.stream.reach + 1.0) * len(structure.transitions)
        for menu in self.menus:
            tokens = menu.observation.tokens
            by_block += np.bincount(blocks[tokens], menu.most_changes(), len(by_block))
        return 2 * int(by_block.max())

    def reset(self, restaurants: Records, dishes: Records, tags: NDArray) -> None:
        """Empty the restaurants, and connect each dish to its parent and its restaurant.

        tags: [tokens], which say where a moving dish is served.
        """
        restaurants[:], dishes[:] = 0, 0
        for grid in self.grids.levels:
            restaurants["stratum"][grid.restaurants] = grid.strata
            first = grid.restaurants[..., : grid.dishes.shape[-1]]
            dishes["restaurant"][grid.dishes] = first[grid.contexts]
            dishes["parent"][grid.dishes] = grid.parents
        starts, _, _, moving = self.finest.blocks
        shifts = np.repeat(tags[self.finest.first_items], np.diff(starts[:, 2]))
        dishes["restaurant"][moving] += shifts.astype(np.uint32)
