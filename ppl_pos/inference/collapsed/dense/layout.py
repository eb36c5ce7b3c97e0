"""A structure as the arrays that the core reads, and the sizes of those that it writes."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.ngrams.counted import WeightedText
from ppl_pos.inference.collapsed.blocks import Partition, joined_by, starts_and_order
from ppl_pos.inference.collapsed.core.chain import Blocks
from ppl_pos.inference.collapsed.core.customers import EVENT, LETTER, MAX_LAG, ROW_LENGTH, Stream
from ppl_pos.inference.collapsed.dense.numbering import (
    DishNumbering,
    ObservationLayout,
    RowBuilder,
    strides_by_lag,
)
from ppl_pos.inference.collapsed.seating import BaseLayout
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.runtime.arrays import Indices, blocks_of, count_each, counting, gather, is_gathered
from ppl_pos.runtime.jit import Records

_MOST_CHANGES = 2**25  # in one move on counts. Memory is used only as far as a move gets


class TokenBlocks(Partition):
    """Blocks of tokens, each with the positions, events and dishes that move with it."""

    def __init__(self, block_of_token: Indices, layout: "DenseLayout") -> None:
        super().__init__(block_of_token)
        none, count = np.empty(0, np.int32), len(self.sizes)
        positions, observations, record = (
            layout.positions(),
            layout.observations,
            layout.record(EVENT),
        )
        lists = [observed.events(positions, block_of_token, record) for observed in observations]
        event_starts, order = starts_and_order([blocks for blocks, _ in lists], count)
        events = np.concatenate([np.empty(0, record), *(listed for _, listed in lists)])[order]
        moving = [observed.moving_dishes(block_of_token) for observed in observations]
        moving_starts, order = starts_and_order([blocks for _, blocks in moving], count)
        dishes = np.concatenate([none, *(dishes for dishes, _ in moving)])[order]
        starts = np.column_stack([self.starts, event_starts, moving_starts])
        self.blocks = Blocks(starts, gather(positions, self.items), events, dishes)
        del self.items  # which is as long as the text

    @cached_property
    def largest(self) -> int:
        """The most positions or events of any block."""
        return int(np.diff(self.blocks.starts[:, :2], axis=0).max())


class DenseLayout(BaseLayout):
    """The dense layout, which has a dish for every context and outcome that the tags can give."""

    @classmethod
    def of(cls, structure: Structure, one_tag_per_word: bool) -> "DenseLayout":
        kind = WeightedLayout if isinstance(structure.corpus, WeightedText) else DenseLayout
        return kind.shared(structure, one_tag_per_word or structure.ties_each_word)

    def __init__(self, structure: Structure, one_tag_per_word: bool) -> None:
        corpus = structure.corpus
        self.structure, self.one_tag_per_word = structure, one_tag_per_word
        self.grids = DishNumbering(structure.num_tags)
        self.num_tokens = int(corpus.frequencies.sum())
        transitions = self.grids.add_transitions(
            structure.transitions, customers=self.num_tokens + corpus._num_sentences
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
        self.num_values = len(self.is_token)

        self.observations = [
            ObservationLayout(
                structure.counted(observation), self.grids, moving=observation is structure.words
            )
            if one_tag_per_word
            else ObservationLayout(observation, self.grids, moving=False)
            for observation in structure.observations
        ]
        builder, self.letters = RowBuilder(self.grids, transitions, reach), np.empty(0, LETTER)
        for observed in self.observations:
            self.letters = np.append(self.letters, observed.add_rows(builder, len(self.letters)))
        self.rows, self.arenas = builder.finish(), self.grids.arenas()
        self.num_dish_cells = builder.dish_cells.size
        self.num_restaurant_cells = builder.restaurant_cells.size

    def positions(self) -> Indices:
        """Return [tokens] the place of each in the stream of tags and boundaries.

        It takes four times the memory of `is_token`, and so is not kept.
        """
        lengths = self.structure.corpus.lengths
        positions = np.repeat(MAX_LAG * (counting(len(lengths)) + 1), lengths)
        for block in blocks_of(len(positions)):
            positions[block] += np.arange(block.start, block.stop, dtype=np.int32)
        return positions

    def lay_out(self, tags: NDArray, stream: NDArray[np.int16]) -> None:
        """Write the [tokens] tags and the boundaries into the [positions] stream."""
        stream[:] = self.stream.boundary
        stream[self.is_token] = tags

    def ngram_orders(self, stream: NDArray[np.int16]) -> NDArray[np.int64]:
        """Return how often the n-grams of a stream order each dish of the transitions."""
        ends, counts = self._ngram_ends()
        dishes = sum(step * stream[ends - lag] for lag, step in enumerate(self.stream.dish_strides))
        orders = np.bincount(dishes, counts, self.num_ngram_dishes).astype(np.int64)
        return orders[: self.num_ngram_dishes]

    @property
    def num_ngram_dishes(self) -> int:
        return len(self.arenas[0].dishes) if self.structure.transitions else 0

    def _ngram_ends(self) -> tuple[NDArray, NDArray | None]:
        """Return the positions that end an n-gram, and how often each occurs, if not once."""
        return np.flatnonzero(self.is_token | np.roll(self.is_token, 1)), None

    def frequencies(self, partition: TokenBlocks) -> NDArray[np.int64]:
        """Return how many tokens each block stands for."""
        return partition.sizes.astype(np.int64)

    @cached_property
    def unit_positions(self) -> Indices:
        """[units] the position of each unit's first token."""
        return self.positions()[self.structure.first_tokens]

    @cached_property
    def words(self) -> TokenBlocks:
        """The blocks of a type-level sweep."""
        return TokenBlocks(self._word_blocks, self)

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
        return TokenBlocks(self.structure.units, self)

    @cached_property
    def tokens_by_word(self) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
        """[tokens] the tokens sorted by word and then by position, and the word of each."""
        words, vocabulary = self.structure.corpus.words, self.structure.corpus.vocabulary
        tokens = starts_and_order([words], len(vocabulary))[1].astype(np.intp)
        return tokens, words[tokens]

    @cached_property
    def max_changes(self) -> int:
        """The most tables that one move can resize."""
        structure, blocks = self.structure, self._word_blocks
        tokens = self.frequencies(self.words) if self.is_weighted else count_each(blocks)
        by_block = tokens * (self.stream.reach + 1.0) * len(structure.transitions)
        for observed in self.observations:
            owners = blocks[observed.observation.tokens]
            by_block += np.bincount(owners, observed.most_changes(), len(by_block))
        most = 2 * int(by_block.max())
        return min(most, _MOST_CHANGES) if self.is_weighted else most

    def reset(self, restaurants: Records, dishes: Records, tags: NDArray) -> None:
        """Empty the restaurants, and connect each dish to its parent and its restaurant.

        tags: [tokens], which say where a moving dish is served.
        """
        restaurants[:], dishes[:] = 0, 0
        for grid in self.grids.levels:
            restaurants["hyper_group"][grid.restaurants] = grid.hyper_groups
            first = grid.restaurants[..., : grid.dishes.shape[-1]]
            dishes["restaurant"][grid.dishes] = first[grid.contexts]
            dishes["parent"][grid.dishes] = grid.parents
        starts, _, _, moving = self.finest.blocks
        shifts = np.repeat(tags[self.finest.first_items], np.diff(starts[:, 2]))
        dishes["restaurant"][moving] += shifts.astype(np.uint32)


class WeightedLayout(DenseLayout):
    """The layout of n-gram counts: a short text that stands for them, then one row an n-gram."""

    is_weighted = True

    def __init__(self, structure: Structure, one_tag_per_word: bool) -> None:
        super().__init__(structure, one_tag_per_word)
        text = structure.corpus
        assert isinstance(text, WeightedText) and one_tag_per_word
        ngrams = text.ngrams(max(self.stream.reach, 0) + 1)
        first = -(-self.num_values // ROW_LENGTH)
        counts = np.pad(ngrams.values, (first, 1))  # a last row leaves room to look ahead
        self.stream, self.num_values = self.stream._replace(counts=counts), ROW_LENGTH * len(counts)
        self.is_token = np.pad(self.is_token, (0, self.num_values - len(self.is_token)))

        blocks = TokenBlocks(self._word_blocks, self)
        count, order = len(blocks.sizes), ngrams.rows.shape[1]
        block_of_word = np.append(blocks.block_of_item[structure.first_of_word], np.int32(count))
        owners = np.full((len(counts), ROW_LENGTH), count, np.int32)  # and `count` for a boundary
        owners.ravel()[self.positions()] = blocks.block_of_item
        for column, words in enumerate(ngrams.rows.T, start=ROW_LENGTH - order):
            owners[first:-1, column] = gather(block_of_word, words)
        del ngrams
        starts, positions = starts_and_order([owners.ravel()], count + 1)
        runs, _, events, moving = blocks.blocks
        runs[:, 0] = starts[:-1]
        blocks.blocks = Blocks(runs, positions[: starts[count]].copy(), events, moving)
        self.words = blocks

    def lay_out(self, tags: NDArray, stream: NDArray[np.int16]) -> None:
        starts, positions, *_ = self.words.blocks
        stream[:] = self.stream.boundary
        stream[positions] = np.repeat(tags[self.words.first_items], np.diff(starts[:, 0]))

    def _ngram_ends(self) -> tuple[NDArray, NDArray | None]:
        return np.arange(MAX_LAG, self.num_values, ROW_LENGTH), self.stream.counts

    def frequencies(self, partition: TokenBlocks) -> NDArray[np.int64]:
        return partition.total(self.structure.corpus._weights, counting(len(self._word_blocks)))
