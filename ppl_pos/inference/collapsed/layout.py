"""A structure as the arrays that the core reads, and the sizes of those that it writes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.chain import Blocks
from ppl_pos.inference.collapsed.core.emissions import EVENT, Lexicon
from ppl_pos.inference.collapsed.core.transitions import MAX_LAG, Stream
from ppl_pos.inference.collapsed.numbering import Grid, Grids, Indices
from ppl_pos.inference.collapsed.rows import RowBuilder, strides_by_lag
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.measures.context import OUTCOME, letter_events
from ppl_pos.runtime.jit import Records


class Layout:
    """All that chains on one structure share. Nothing here changes once it is built."""

    def __init__(self, structure: Structure, one_tag_per_word: bool) -> None:
        self.structure, self.one_tag_per_word = structure, one_tag_per_word
        self.grids = Grids(structure.num_tags)
        corpus = structure.corpus
        transitions = self.grids.add_transitions(
            structure.transitions, customers=len(corpus.words) + len(corpus.lengths)
        )
        reach = max((-part.offset for part in structure.transitions[0].given), default=0)
        self.stream = Stream(
            structure.num_tags, reach, np.array(strides_by_lag(transitions[0].dishes))
        )
        self._place_tokens()

        observations = self._add_observations()
        builder = RowBuilder(self.grids, transitions, reach)
        self.lexicon = self._lexicon(builder, *observations)
        self.rows = builder.finish()
        self.num_dish_cells = builder.dish_cells.size
        self.num_restaurant_cells = builder.restaurant_cells.size

    @cached_property
    def max_changes(self) -> int:
        """The most tables that one move can resize."""
        structure = self.structure
        per_token = (
            (self.stream.reach + 1) * len(structure.transitions)
            + len(structure.emissions)
            + sum(len(feature.levels) for feature in structure.features)
            + np.diff(self.lexicon.first_letter) * len(structure.characters)
        )
        return 2 * int((structure.corpus.frequencies * per_token).max())

    @cached_property
    def max_customers(self) -> int:
        return max(grid.customers for grid in self.grids.levels)

    @property
    def max_bins(self) -> int:
        """A dish with n customers has at most min(n / 2, sqrt(2 n)) table sizes above 1."""
        # One more ends the lists, one is taken before another is freed, and one is always free.
        return 3 + sum(
            int(min(grid.customers / 2, np.sqrt(2.0 * grid.customers * grid.dishes.size)))
            for grid in self.grids.levels
        )

    def all_ngrams(self) -> NDArray[np.int32]:
        """The position of every token, and of the boundary that ends each sentence."""
        ends = self.tokens.positions[np.cumsum(self.structure.corpus.lengths) - 1] + 1
        return np.sort(np.concatenate([self.tokens.positions, ends]))

    def reset(self, restaurants: Records, dishes: Records) -> None:
        """Empty the restaurants, and connect each dish to its restaurant and its parent."""
        restaurants[:], dishes[:] = 0, 0
        for level, grid in enumerate(self.grids.levels):
            restaurants["level"][grid.restaurants] = level
            dishes["restaurant"][grid.dishes] = grid.restaurants[..., : grid.dishes.shape[-1]]
            dishes["parent"][grid.dishes] = grid.parents

    def _place_tokens(self) -> None:
        """MAX_LAG boundaries lie before each sentence and after the last."""
        corpus = self.structure.corpus
        counting = np.arange(len(corpus.words) + 1, dtype=np.int32)
        sentence = np.repeat(counting[: len(corpus.lengths)], corpus.lengths)
        positions = counting[:-1] + MAX_LAG * (sentence + 1)
        self.num_positions = int(positions[-1]) + 1 + MAX_LAG
        self.tokens = Blocks(corpus.words, counting, positions)
        self.words = Blocks(
            counting[: len(corpus.vocabulary)],
            np.cumsum([0, *corpus.frequencies], dtype=np.int32),
            positions[np.argsort(corpus.words, kind="stable")],
        )

    def _add_observations(self) -> tuple[list[tuple[list[Grid], Indices]], Indices]:
        """The grids and events of the words, the letters and each feature, and `first_letter`."""
        structure, corpus, add = self.structure, self.structure.corpus, self.grids.add_observations
        tokens, types = len(corpus.words), len(corpus.vocabulary)
        chains = [
            add(
                structure.emissions,
                {OUTCOME: self.words.word},
                base=1 / types,
                customers=tokens,
                dish_per_tag=not self.one_tag_per_word,
            )
        ]
        first_letter = np.zeros(types + 1, np.int32)
        if structure.characters:
            self.grids.levels[-1].draws_from_base = False  # it spells instead
            letters, first_letter = letter_events(corpus.vocabulary, structure.reverse)
            customers = int(corpus.frequencies @ np.diff(first_letter))
            chains.append(
                add(structure.characters, letters, 1 / (len(corpus.alphabet) + 1), customers)
            )
        for feature in structure.features:
            chains.append(
                add(feature.levels, {OUTCOME: feature.values}, 1 / feature.num_values, tokens)
            )
        return chains, first_letter

    def _lexicon(
        self,
        builder: RowBuilder,
        chains: Sequence[tuple[list[Grid], Indices]],
        first_letter: Indices,
    ) -> Lexicon:
        def events(chain: list[Grid], index: Indices, only_own: bool = False) -> Records:
            result = np.empty(len(index), EVENT)
            result["dish"], result["step"] = chain[0].dishes[index, 0], chain[0].dishes.shape[1] > 1
            result["row"] = builder.add_observations(chain, only_own)[index]
            return result

        (emissions, words), *others = chains
        letters = events(*others.pop(0)) if self.structure.characters else np.empty(0, EVENT)
        features = np.empty((len(words), len(others)), EVENT)
        for column, feature in enumerate(others):
            features[:, column] = events(*feature)
        moving = [
            grid.restaurants[0, 0]
            for grid in emissions
            if grid.restaurants.shape[1] > grid.dishes.shape[1]
        ]
        return Lexicon(
            events(emissions, words, only_own=self.one_tag_per_word),
            features,
            letters,
            first_letter,
            np.array(moving, np.int32),
        )
