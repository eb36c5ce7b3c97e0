"""Sweeps of the collapsed sampler, on NumPy arrays that a front end owns."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.tagging import most_common_tags
from ppl_pos.inference.collapsed.constraints import AllowedTags
from ppl_pos.inference.collapsed.core import histograms
from ppl_pos.inference.collapsed.core.chain import Chain, seat_corpus
from ppl_pos.inference.collapsed.core.dirichlet_moves import MAX_COUNT, resample_dirichlet_tokens
from ppl_pos.inference.collapsed.core.expected_tables import (
    FRACTION,
    Fractions,
    resample_approximately,
)
from ppl_pos.inference.collapsed.core.franchise import CHANGE, DISH, LEVEL, RESTAURANT, Franchise
from ppl_pos.inference.collapsed.core.lanes import WIDTH
from ppl_pos.inference.collapsed.core.mirror import Mirror
from ppl_pos.inference.collapsed.core.moves import resample_blocks
from ppl_pos.inference.collapsed.core.reseating import reseat_dishes, reseat_words
from ppl_pos.inference.collapsed.core.scorer import NGRAM_GROUP, Scorer
from ppl_pos.inference.collapsed.layout import Layout
from ppl_pos.inference.collapsed.schedule import Moves, words_due
from ppl_pos.inference.collapsed.seating import Seating, records, update_tallies
from ppl_pos.inference.collapsed.structure import Structure


class Sampler:
    """Samples tags and seatings, given hyperparameters: [levels, 2] discount and concentration."""

    def __init__(self, structure: Structure, moves: Moves) -> None:
        self.moves, corpus = moves, structure.corpus
        self.layout = Layout(structure, moves.one_tag_per_word)
        self._allowed = AllowedTags(moves.dictionary or {}, corpus.vocabulary, structure.num_tags)
        self._free_words = self._allowed.has_choice()
        self._free_tokens = np.flatnonzero(self._free_words[corpus.words])
        self._largest_block = int(corpus.frequencies.max())
        just_dirichlet = [level.dirichlet for level in structure.levels] == [True, True]
        self._resample_tokens = (
            resample_dirichlet_tokens
            if just_dirichlet and self.layout.max_customers <= MAX_COUNT
            else resample_blocks
        )

    def start(self, seating: Seating, tags: NDArray, hyperparameters: NDArray, seed: int) -> None:
        """Overwrite the seating with one for the [tokens] tags, made to fit the constraints."""
        layout, rng = self.layout, np.random.default_rng(seed)
        corpus = layout.structure.corpus
        if self.moves.moves_words(sweep=0):
            word_tags = most_common_tags(corpus, tags, rng)
            tags = self._allowed.enforce(layout.words.word, word_tags, rng)[corpus.words]
        seating.tags[:] = layout.stream.boundary
        seating.tags[layout.tokens.positions] = self._allowed.enforce(corpus.words, tags, rng)
        chain = self.chain(seating, hyperparameters, seed)
        layout.reset(chain.franchise.restaurants, chain.franchise.dishes)
        histograms.clear(chain.franchise.bins)
        seat_corpus(chain, layout.words, layout.all_ngrams())
        update_tallies(layout, seating)

    def sweep(
        self, seating: Seating, hyperparameters: NDArray, seed: int, plan: tuple[int, int, bool]
    ) -> float:
        """Update the seating in place. Returns the share of proposed new tags that was accepted.

        plan: the sweep's number, the length of the warm-up, and whether to reseat.
        """
        number, num_warmup, reseat = plan
        layout, chain = self.layout, self.chain(seating, hyperparameters, seed)
        scorer = self.scorer(self.moves.damping(number, num_warmup))
        blocks, visits, resample = layout.tokens, self._free_tokens, self._resample_tokens
        if self.moves.moves_words(number):
            due = words_due(number, layout.structure.corpus.frequencies)
            blocks, visits, resample = (
                layout.words,
                np.flatnonzero(due & self._free_words),
                resample_blocks,
            )
        proposed = accepted = 0
        if self.moves.approximate:
            counted = (seating.dishes, seating.restaurants)
            fractions = Fractions(*(np.zeros(len(array), FRACTION) for array in counted))
            resample_approximately(chain, scorer, fractions, blocks, visits)
        else:
            proposed, accepted = resample(chain, scorer, blocks, visits)
        if reseat:
            self.reseat(chain)
        update_tallies(layout, seating)
        return accepted / proposed if proposed else 1.0

    def reseat(self, chain: Chain) -> None:
        structure, grids = self.layout.structure, self.layout.grids
        bins = chain.franchise.bins
        histograms.compact(chain.franchise.dishes, bins, np.empty_like(bins))
        spelled = structure.emissions if structure.characters else ()
        for index, grid in enumerate(grids.levels):
            if grid.level in spelled[:1]:  # the levels below follow as tables open and close
                first_restaurant = grids.first_restaurant[index]
                reseat_words(chain.franchise, chain.lexicon, grid.dishes, first_restaurant)
            elif grid.level not in spelled and not grid.level.dirichlet:
                reseat_dishes(chain.franchise, *grids.first_dish[index : index + 2])

    def token_tags(self, seating: Seating) -> NDArray[np.int16]:
        return seating.tags.take(self.layout.tokens.positions)

    def chain(self, seating: Seating, hyperparameters: NDArray, seed: int) -> Chain:
        """The seating as the core takes it, with fresh working space."""
        layout = self.layout
        levels = [
            (discount, concentration, grid.base, grid.level.dirichlet)
            for (discount, concentration), grid in zip(
                hyperparameters.tolist(), layout.grids.levels, strict=True
            )
        ]
        franchise = Franchise(
            np.array(levels, LEVEL),
            records(seating.restaurants, RESTAURANT),
            records(seating.dishes, DISH),
            records(seating.bins, histograms.BIN),
            journal=np.empty(layout.max_changes, CHANGE),
            journal_length=np.zeros(1, np.int64),
            rng=np.array([seed], np.uint64),
        )
        ngrams = np.empty((layout.stream.reach + 1) * self._largest_block, np.int32)
        return Chain(franchise, layout.stream, layout.lexicon, seating.tags, ngrams)

    def scorer(self, damping: float) -> Scorer:
        """Working space for the proposal."""
        layout, lanes = self.layout, self._allowed.masks.shape[1]
        mirror = Mirror(
            occupied=np.zeros(layout.num_dish_cells + WIDTH, np.float32),
            opening=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
            total=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
        )
        return Scorer(
            layout.rows,
            mirror,
            allowed=self._allowed.masks.ravel(),
            first_allowed=self._allowed.set_of_word * lanes,
            damping=damping,
            groups=np.empty(self._largest_block, NGRAM_GROUP),
            group_of_row=np.zeros(len(layout.rows.rows), np.int32),
            arrivals=np.zeros(layout.num_restaurant_cells, np.int32),
            spelling=np.empty(lanes, np.float32),
            proposal=np.empty(lanes, np.float32),
        )
