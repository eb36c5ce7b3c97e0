"""A structure as the arrays that the core reads, and the sizes of those that it writes."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.arenas import BaseLayout
from ppl_pos.inference.collapsed.core.choices import Alternatives
from ppl_pos.inference.collapsed.core.emissions import LETTER
from ppl_pos.inference.collapsed.core.transitions import MAX_LAG, Stream
from ppl_pos.inference.collapsed.events import Menu, starts_and_order
from ppl_pos.inference.collapsed.numbering import Grids
from ppl_pos.inference.collapsed.partition import Partition, word_blocks
from ppl_pos.inference.collapsed.rows import RowBuilder, strides_by_lag
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.measures.context import TAG
from ppl_pos.runtime.arrays import Indices, blocks_of, count_each, counting
from ppl_pos.runtime.jit import Records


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
        self.num_tokens, self.num_positions = len(corpus.words), len(self.is_token)
        self.num_values = self.num_positions + structure.choices[0]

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
    def words(self) -> Partition:
        """The blocks of a type-level sweep."""
        return Partition(self._word_blocks, self.positions(), self.menus, self.one_tag_per_word)

    @cached_property
    def _word_blocks(self) -> NDArray[np.int32]:
        return word_blocks(self.structure)

    @cached_property
    def finest(self) -> Partition:
        """The smallest blocks that can have a tag of their own."""
        if self.one_tag_per_word:
            return self.words
        return Partition(self.structure.units, self.positions(), self.menus, stable=True)

    @cached_property
    def tokens_by_word(self) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
        """[tokens] sorted by word and then by position, and the word of each."""
        words, vocabulary = self.structure.corpus.words, self.structure.corpus.vocabulary
        tokens = starts_and_order([words], len(vocabulary))[1].astype(np.intp)
        return tokens, words[tokens]

    @cached_property
    def alternatives(self) -> Alternatives:
        """The events that depend on the latent choices. There must be some."""
        menus = [menu for menu in self.menus if menu.observation.choosers is not None]
        choosers = [np.asarray(menu.observation.choosers) for menu in menus]
        starts, order = starts_and_order(choosers, self.structure.choices[0])
        return Alternatives(
            starts, np.vstack([menu.events(self.positions()) for menu in menus])[order]
        )

    @cached_property
    def max_changes(self) -> int:
        """The most tables that one move can resize."""
        structure, blocks = self.structure, self._word_blocks
        by_block = count_each(blocks) * (self.stream.reach + 1.0) * len(structure.transitions)
        by_chooser = np.zeros(structure.choices[0])
        for menu in self.menus:
            own, changes = menu.observation, menu.most_changes()
            by_block += np.bincount(blocks[own.tokens], changes, len(by_block))
            if TAG[-1] in own.levels[0].given:
                by_block += np.bincount(blocks[own.tokens - 1], changes, len(by_block))
            if own.choosers is not None:
                by_chooser += np.bincount(own.choosers, changes, len(by_chooser))
        return 2 * int(max(by_block.max(), by_chooser.max(initial=0)))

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
        starts, _, _, moving = self.finest.blocks()
        shifts = np.repeat(tags[self.finest.first_tokens], np.diff(starts[:, 2]))
        dishes["restaurant"][moving] += shifts.astype(np.uint32)
