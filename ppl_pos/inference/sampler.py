"""One sweep of the collapsed sampler, on NumPy arrays that a front end owns."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core import histograms
from ppl_pos.inference.core.franchise import CHANGE, DISH, LEVEL, RESTAURANT, Franchise
from ppl_pos.inference.core.jit import Records
from ppl_pos.inference.core.lanes import WIDTH
from ppl_pos.inference.core.likelihood import (
    RESTAURANT_TABLES,
    TALLY,
    log_arrangements,
    log_seating,
    tally_seating,
)
from ppl_pos.inference.core.mirror import Mirror
from ppl_pos.inference.core.proposal import GROUP, Scorer
from ppl_pos.inference.core.reseating import reseat_dishes, reseat_words
from ppl_pos.inference.core.type_moves import Chain, resample_words, seat_corpus
from ppl_pos.inference.layout import Layout
from ppl_pos.inference.structure import Structure

RESEAT_EVERY = 5
"""Sweeps between updates of the seating, and so between updates of the hyperparameters."""

# A frequent word costs much to visit and seldom moves once it has settled. After the first sweeps,
# a word with n tokens is visited every ceil(n / _TOKENS_PER_SWEEP) sweeps, up to _LONGEST_WAIT.
# The schedule ignores the state, so it keeps the posterior.
_FULL_SWEEPS = 20
_TOKENS_PER_SWEEP = 20
_LONGEST_WAIT = 8


class Seating(NamedTuple):
    """A chain's discrete state. Records lie along a last axis of int32, as front ends need."""

    tags: Any  # [positions] int16
    restaurants: Any  # [restaurants, fields of RESTAURANT]
    dishes: Any  # [dishes, fields of DISH]
    bins: Any  # [pool, fields of BIN]
    tallies: Any  # [levels, 3, capacity, fields of TALLY]


def records(array: NDArray[np.int32], dtype: np.dtype) -> Records:
    """A view of the array's last axis as named fields."""
    return array.view(dtype)[..., 0]


class TypeSampler:
    """Samples seatings and one tag a word. Hyperparameters: [levels, 2] discount, concentration."""

    def __init__(self, structure: Structure) -> None:
        self.layout = layout = Layout(structure)
        frequencies = structure.corpus.frequencies
        self._waits = np.minimum(-(-frequencies // _TOKENS_PER_SWEEP), _LONGEST_WAIT)
        self._first_positions = layout.stream.positions[layout.stream.first_occurrence[:-1]]
        self._first_dish = np.array(layout.grids.first_dish)
        self._first_restaurant = np.array(layout.grids.first_restaurant)
        tally_length = math.isqrt(2 * layout.max_customers) + 1
        self.shapes = Seating(
            tags=((layout.num_positions,), np.int16),
            restaurants=((self._first_restaurant[-1], len(RESTAURANT)), np.int32),
            dishes=((self._first_dish[-1], len(DISH)), np.int32),
            bins=((layout.num_bins, len(histograms.BIN)), np.int32),
            tallies=((len(structure.levels), 3, tally_length, len(TALLY)), np.int32),
        )

    def start(
        self, seating: Seating, word_tags: NDArray, hyperparameters: NDArray, seed: int
    ) -> None:
        """Overwrite the seating with one for these tags. word_tags: [word types]."""
        structure = self.layout.structure
        seating.tags[:] = structure.num_tags
        seating.tags[self.layout.token_positions] = word_tags[structure.corpus.words]
        chain = self.chain(seating, hyperparameters, seed)
        self.layout.furnish(chain.franchise.restaurants, chain.franchise.dishes)
        histograms.clear(chain.franchise.bins)
        seat_corpus(chain, self.layout.all_ngrams())
        self._tally(seating, chain.franchise)

    def sweep(self, seating: Seating, hyperparameters: NDArray, seed: int, number: int) -> float:
        """Update the seating in place. Returns the share of proposed new tags that was accepted."""
        chain = self.chain(seating, hyperparameters, seed)
        words = np.arange(len(self._waits))
        if number >= _FULL_SWEEPS:
            words = np.flatnonzero((words + number) % self._waits == 0)
        proposed, accepted = resample_words(chain, self.scorer(), words)
        if (number + 1) % RESEAT_EVERY == 0:
            self._reseat(chain)
        self._tally(seating, chain.franchise)
        return accepted / proposed if proposed else 1.0

    def token_tags(self, seating: Seating) -> NDArray[np.int16]:
        return seating.tags[self.layout.token_positions]

    def log_likelihood(self, seating: Seating, hyperparameters: NDArray) -> float:
        """log p(tags, words, table sizes | hyperparameters).

        Summing over who sits where makes this follow the tags rather than the number of tables.
        """
        structure, by_level = self.layout.structure, records(seating.tallies, TALLY)
        result = log_arrangements(
            records(seating.dishes, DISH), records(seating.bins, histograms.BIN)
        )
        result += sum(
            log_seating(tally, *pair)
            for tally, pair in zip(by_level, hyperparameters.tolist(), strict=True)
        )
        # Each table on the last level of a chain is a draw from its uniform base.
        for last in (len(structure.transitions) - 1, -1):
            tables = by_level[last, RESTAURANT_TABLES]
            draws = int(tables["value"] @ tables["count"])
            result += draws * math.log(self.layout.grids.levels[last].base)
        return result

    def chain(self, seating: Seating, hyperparameters: NDArray, seed: int) -> Chain:
        """The seating as the core takes it, with fresh working space."""
        layout = self.layout
        levels = np.empty(len(hyperparameters), LEVEL)
        levels["discount"], levels["concentration"] = hyperparameters.T
        levels["base"] = [grid.base for grid in layout.grids.levels]
        franchise = Franchise(
            levels,
            records(seating.restaurants, RESTAURANT),
            records(seating.dishes, DISH),
            records(seating.bins, histograms.BIN),
            journal=np.empty(layout.max_changes, CHANGE),
            journal_length=np.zeros(1, np.int64),
            rng=np.array([seed], np.uint64),
        )
        ngrams = np.empty(layout.max_ngrams, np.int32)
        return Chain(franchise, layout.stream, layout.lexicon, seating.tags, ngrams)

    def scorer(self) -> Scorer:
        """Working space for the proposal."""
        layout = self.layout
        mirror = Mirror(
            occupied=np.zeros(layout.num_dish_cells + WIDTH, np.float32),
            opening=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
            total=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
        )
        return Scorer(
            layout.rows,
            mirror,
            groups=np.empty(layout.max_groups, GROUP),
            group_of_row=np.zeros(len(layout.rows.rows), np.int32),
            arrivals=np.zeros(layout.num_restaurant_cells, np.int32),
            proposal=np.empty(math.ceil(layout.structure.num_tags / WIDTH) * WIDTH, np.float32),
        )

    def _reseat(self, chain: Chain) -> None:
        structure = self.layout.structure
        first_character = len(structure.transitions) + len(structure.emissions)
        reseat_dishes(chain.franchise, 0, chain.lexicon.first_dish)
        reseat_words(chain.franchise, chain.lexicon, chain.tags[self._first_positions])
        reseat_dishes(chain.franchise, self._first_dish[first_character], self._first_dish[-1])

    def _tally(self, seating: Seating, franchise: Franchise) -> None:
        seating.tallies[:] = 0
        slots = np.zeros(self.layout.max_customers + 1, np.int32)
        tallies = records(seating.tallies, TALLY)
        tally_seating(franchise, self._first_dish, self._first_restaurant, slots, tallies)


def log_likelihood_ratio(tallies: NDArray[np.int32], new: NDArray, old: NDArray) -> float:
    """log p(seating | new hyperparameters) - log p(seating | old), from the levels that differ."""
    return sum(
        log_seating(tally, *new_pair) - log_seating(tally, *old_pair)
        for tally, new_pair, old_pair in zip(
            records(tallies, TALLY), new.tolist(), old.tolist(), strict=True
        )
        if new_pair != old_pair
    )
