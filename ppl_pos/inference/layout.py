"""A structure as the arrays that the core reads, and the sizes of those that it writes."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core.emissions import LETTER, Lexicon
from ppl_pos.inference.core.jit import Records
from ppl_pos.inference.core.transitions import MAX_LAG, Stream
from ppl_pos.inference.grids import OUTCOME, Grids, letter_events
from ppl_pos.inference.rows import RowBuilder, strides_by_lag
from ppl_pos.inference.structure import Structure


class Layout:
    """All that chains on one structure share. Nothing here changes once it is built."""

    def __init__(self, structure: Structure) -> None:
        self.structure, corpus = structure, structure.corpus
        self.grids = Grids(structure.num_tags)
        transitions = self.grids.add_transitions(
            structure.transitions, customers=len(corpus.words) + len(corpus.lengths)
        )
        reach = max((-part.offset for part in structure.transitions[0].given), default=0)

        # MAX_LAG boundaries lie before each sentence and after the last.
        sentence = np.repeat(np.arange(len(corpus.lengths)), corpus.lengths)
        self.token_positions = np.arange(len(corpus.words)) + MAX_LAG * (sentence + 1)
        self.num_positions = int(self.token_positions[-1]) + 1 + MAX_LAG
        self.stream = Stream(
            boundary=structure.num_tags,
            reach=reach,
            dish_strides=np.array(strides_by_lag(transitions[0].dishes)),
            first_occurrence=np.cumsum([0, *corpus.frequencies], dtype=np.int32),
            positions=self.token_positions[np.argsort(corpus.words, kind="stable")].astype(np.int32),
        )

        words, _ = self.grids.add_observations(
            structure.emissions,
            {OUTCOME: np.arange(len(corpus.vocabulary), dtype=np.int32)},
            base=1 / len(corpus.vocabulary),
            customers=len(corpus.words),
            dish_per_tag=False,
        )
        first_letter, characters = np.zeros(len(corpus.vocabulary) + 1, np.int32), []
        if structure.characters:
            events, first_letter = letter_events(corpus.vocabulary, structure.reverse)
            characters, event_of_letter = self.grids.add_observations(
                structure.characters,
                events,
                base=1 / (len(corpus.alphabet) + 1),
                customers=int(corpus.frequencies @ np.diff(first_letter)),
            )

        builder = RowBuilder(self.grids, transitions, reach)
        letters = np.zeros(first_letter[-1], LETTER)
        if characters:
            letters["dish"] = characters[0].dishes[event_of_letter, 0]
            letters["row"] = builder.add_observations(characters)[event_of_letter]
        self.lexicon = Lexicon(
            first_dish=int(words[0].dishes[0, 0]),
            first_row=int(builder.add_observations(words, only_own=True)[0]),
            first_restaurant=np.array([grid.restaurants[0, 0] for grid in words], np.int32),
            restaurant_step=np.array([grid.restaurants.shape[1] > 1 for grid in words], np.int32),
            first_letter=first_letter,
            letters=letters,
            letter_step=int(bool(characters) and characters[0].dishes.shape[1] > 1),
        )
        self.rows = builder.finish()
        self.num_dish_cells = builder.dish_cells.size
        self.num_restaurant_cells = builder.restaurant_cells.size

        ngrams, spelling = (reach + 1) * corpus.frequencies, np.diff(first_letter)
        customers = ngrams * len(transitions) + corpus.frequencies * (
            len(words) + spelling * len(characters)
        )
        self.max_ngrams = int(ngrams.max())
        self.max_groups = int((ngrams + 1 + spelling).max())
        self.max_changes = 2 * int(customers.max())
        self.max_customers = max(grid.customers for grid in self.grids.levels)
        # A dish with n customers has at most min(n / 2, sqrt(2 n)) table sizes above 1. One more
        # bin ends the lists, and one is taken before another is freed.
        self.num_bins = 2 + sum(
            int(min(grid.customers / 2, np.sqrt(2.0 * grid.customers * grid.dishes.size)))
            for grid in self.grids.levels
        )

    def all_ngrams(self) -> NDArray[np.int32]:
        """The position of every token, and of the boundary that ends each sentence."""
        ends = self.token_positions[np.cumsum(self.structure.corpus.lengths) - 1] + 1
        return np.sort(np.concatenate([self.token_positions, ends])).astype(np.int32)

    def furnish(self, restaurants: Records, dishes: Records) -> None:
        """Empty the restaurants, and connect each dish to its restaurant and its parent."""
        restaurants[:], dishes[:] = 0, 0
        for level, grid in enumerate(self.grids.levels):
            restaurants["level"][grid.restaurants] = level
            dishes["restaurant"][grid.dishes] = grid.restaurants[..., : grid.dishes.shape[-1]]
            dishes["parent"][grid.dishes] = grid.parents
