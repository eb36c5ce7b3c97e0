"""One sweep of the collapsed sampler, on NumPy arrays that a front end owns."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.constraints import AllowedTags, Dictionary
from ppl_pos.inference.core import histograms
from ppl_pos.inference.core.chain import Blocks, Chain, seat_corpus
from ppl_pos.inference.core.dirichlet_moves import MAX_COUNT, resample_dirichlet_tokens
from ppl_pos.inference.core.expected_tables import (
    FRACTION,
    Fractions,
    resample_blocks_approximately,
)
from ppl_pos.inference.core.franchise import CHANGE, DISH, LEVEL, RESTAURANT, Franchise
from ppl_pos.inference.core.jit import Records
from ppl_pos.inference.core.lanes import WIDTH
from ppl_pos.inference.core.likelihood import (
    TALLY,
    log_arrangements,
    log_dirichlet,
    log_seating,
    tally_seating,
)
from ppl_pos.inference.core.mirror import Mirror
from ppl_pos.inference.core.moves import resample_blocks
from ppl_pos.inference.core.proposal import NGRAM_GROUP, Scorer
from ppl_pos.inference.core.reseating import reseat_dishes, reseat_words
from ppl_pos.inference.initializers import most_common_tags
from ppl_pos.inference.layout import Layout
from ppl_pos.inference.structure import Structure

# A frequent word costs much to visit and seldom moves once it has settled. After the first sweeps,
# a word with n tokens is visited every ceil(n / _TOKENS_PER_SWEEP) sweeps, up to _LONGEST_WAIT.
# The schedule ignores the state, so it keeps the posterior.
_FULL_SWEEPS = 20
_TOKENS_PER_SWEEP = 20
_LONGEST_WAIT = 8


class Moves(NamedTuple):
    """What a sweep does."""

    one_tag_per_word: bool
    type_sweeps: int = 0  # how many sweeps move whole words before tokens are set free
    approximate: bool = False  # the paper's fractional table counts in place of exact moves
    dictionary: Dictionary | None = None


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


class Sampler:
    """Samples tags and seatings, given hyperparameters: [levels, 2] discount and concentration."""

    def __init__(self, structure: Structure, moves: Moves) -> None:
        self.moves, corpus = moves, structure.corpus
        self.layout = layout = Layout(structure, moves.one_tag_per_word)
        self.allowed = AllowedTags(moves.dictionary or {}, corpus.vocabulary, structure.num_tags)
        self._free_words = np.flatnonzero(self.allowed.has_choice())
        self._waits = np.minimum(-(-corpus.frequencies // _TOKENS_PER_SWEEP), _LONGEST_WAIT)
        self._largest_block = int(corpus.frequencies.max())
        self._dirichlet = [level.dirichlet for level in structure.levels]
        self._first_dish = np.array(layout.grids.first_dish)
        self._first_restaurant = np.array(layout.grids.first_restaurant)
        self._max_customers = max(grid.customers for grid in layout.grids.levels)
        self._only_dirichlet = self._dirichlet == [True, True] and self._max_customers <= MAX_COUNT
        tally_length = math.isqrt(2 * self._max_customers) + 1
        self.shapes = Seating(
            tags=((layout.num_positions,), np.int16),
            restaurants=((self._first_restaurant[-1], len(RESTAURANT)), np.int32),
            dishes=((self._first_dish[-1], len(DISH)), np.int32),
            bins=((layout.max_bins, len(histograms.BIN)), np.int32),
            tallies=((len(structure.levels), 3, tally_length, len(TALLY)), np.int32),
        )

    def start(self, seating: Seating, tags: NDArray, hyperparameters: NDArray, seed: int) -> None:
        """Overwrite the seating with one for the [tokens] tags, made to fit the constraints."""
        layout, rng = self.layout, np.random.default_rng(seed)
        corpus, num_tags = layout.structure.corpus, layout.structure.num_tags
        _check_start(layout.structure, tags)
        if self.moves.one_tag_per_word or self.moves.type_sweeps:
            word_tags = most_common_tags(corpus, tags, rng)
            tags = self.allowed.enforce(layout.words.word, word_tags, rng)[corpus.words]
        seating.tags[:] = num_tags
        seating.tags[layout.tokens.positions] = self.allowed.enforce(corpus.words, tags, rng)
        chain = self.chain(seating, hyperparameters, seed)
        layout.furnish(chain.franchise.restaurants, chain.franchise.dishes)
        histograms.clear(chain.franchise.bins)
        seat_corpus(chain, layout.words, layout.all_ngrams())
        self._tally(seating, chain.franchise)

    def sweep(
        self, seating: Seating, hyperparameters: NDArray, seed: int, number: int, reseat: bool
    ) -> float:
        """Update the seating in place. Returns the share of proposed new tags that was accepted."""
        chain, (blocks, visits) = self.chain(seating, hyperparameters, seed), self._visits(number)
        proposed = accepted = 0
        if self.moves.approximate:
            fractions = Fractions(
                np.zeros(len(seating.dishes), FRACTION),
                np.zeros(len(seating.restaurants), FRACTION),
            )
            resample_blocks_approximately(chain, self.scorer(), fractions, blocks, visits)
        elif blocks is self.layout.tokens and self._only_dirichlet:
            proposed, accepted = resample_dirichlet_tokens(chain, self.scorer(), blocks, visits)
        else:
            proposed, accepted = resample_blocks(chain, self.scorer(), blocks, visits)
        if reseat:
            self.reseat(chain)
        self._tally(seating, chain.franchise)
        return accepted / proposed if proposed else 1.0

    def reseat(self, chain: Chain) -> None:
        structure, franchise = self.layout.structure, chain.franchise
        words = len(structure.transitions)
        for level, grid in enumerate(self.layout.grids.levels):
            if structure.characters and level == words:
                reseat_words(franchise, chain.lexicon, grid.dishes, self._first_restaurant[level])
            elif not (self._dirichlet[level] or self._is_spelled(level)):
                reseat_dishes(franchise, self._first_dish[level], self._first_dish[level + 1])

    def _is_spelled(self, level: int) -> bool:
        structure = self.layout.structure
        return bool(structure.characters) and structure.levels[level] in structure.emissions

    def token_tags(self, seating: Seating) -> NDArray[np.int16]:
        return seating.tags[self.layout.tokens.positions]

    def log_likelihood(self, seating: Seating, hyperparameters: NDArray) -> float:
        """log p(tags, words, table sizes | hyperparameters).

        Summing over who sits where makes this follow the tags rather than the number of tables.
        """
        dishes, bins = records(seating.dishes, DISH), records(seating.bins, histograms.BIN)
        return log_arrangements(dishes, bins) + sum(
            self._log_level(level, seating.tallies, *pair)
            for level, pair in enumerate(hyperparameters.tolist())
        )

    def log_likelihood_ratio(self, tallies: NDArray[np.int32], new: NDArray, old: NDArray) -> float:
        """log p(seating | new hyperparameters) - log p(seating | old ones)."""
        return sum(
            self._log_level(level, tallies, *ours) - self._log_level(level, tallies, *theirs)
            for level, (ours, theirs) in enumerate(zip(new.tolist(), old.tolist(), strict=True))
            if ours != theirs
        )

    def _log_level(
        self, level: int, tallies: NDArray[np.int32], discount: float, concentration: float
    ) -> float:
        grid, tally = self.layout.grids.levels[level], records(tallies[level], TALLY)
        if self._dirichlet[level]:
            return log_dirichlet(tally, concentration, grid.base)
        return log_seating(
            tally, discount, concentration, grid.base if grid.draws_from_base else 1.0
        )

    def chain(self, seating: Seating, hyperparameters: NDArray, seed: int) -> Chain:
        """The seating as the core takes it, with fresh working space."""
        layout = self.layout
        levels = np.empty(len(hyperparameters), LEVEL)
        levels["discount"], levels["concentration"] = hyperparameters.T
        levels["base"] = [grid.base for grid in layout.grids.levels]
        levels["dirichlet"] = self._dirichlet
        franchise = Franchise(
            levels,
            records(seating.restaurants, RESTAURANT),
            records(seating.dishes, DISH),
            records(seating.bins, histograms.BIN),
            journal=np.empty(layout.max_changes, CHANGE),
            journal_length=np.zeros(1, np.int64),
            rng=np.array([seed], np.uint64),
        )
        ngrams = np.empty((layout.stream.reach + 1) * self._largest_block, np.int32)
        return Chain(franchise, layout.stream, layout.lexicon, seating.tags, ngrams)

    def scorer(self) -> Scorer:
        """Working space for the proposal."""
        layout, lanes = self.layout, self.allowed.masks.shape[1]
        mirror = Mirror(
            occupied=np.zeros(layout.num_dish_cells + WIDTH, np.float32),
            opening=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
            total=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
        )
        return Scorer(
            layout.rows,
            mirror,
            allowed=self.allowed.masks.ravel(),
            first_allowed=self.allowed.set_of_word * lanes,
            groups=np.empty(self._largest_block, NGRAM_GROUP),
            group_of_row=np.zeros(len(layout.rows.rows), np.int32),
            arrivals=np.zeros(layout.num_restaurant_cells, np.int32),
            spelling=np.empty(lanes, np.float32),
            proposal=np.empty(lanes, np.float32),
        )

    def _visits(self, number: int) -> tuple[Blocks, NDArray[np.int64]]:
        """The blocks of this sweep, and which of them it updates."""
        if not self.moves.one_tag_per_word and number >= self.moves.type_sweeps:
            tokens = self.layout.tokens
            return tokens, np.flatnonzero(self.allowed.has_choice()[tokens.word])
        words = self._free_words
        if number >= _FULL_SWEEPS:
            words = words[(words + number) % self._waits[words] == 0]
        return self.layout.words, words

    def _tally(self, seating: Seating, franchise: Franchise) -> None:
        seating.tallies[:] = 0
        slots = np.zeros(self._max_customers + 1, np.int32)
        tallies = records(seating.tallies, TALLY)
        tally_seating(franchise, self._first_dish, self._first_restaurant, slots, tallies)


def _check_start(structure: Structure, tags: np.ndarray) -> None:
    """The core trusts its indices, so a bad tag must not reach it."""
    if (
        tags.shape != structure.corpus.words.shape
        or tags.dtype.kind not in "iu"
        or not 0 <= tags.min() <= tags.max() < structure.num_tags
    ):
        raise InputError(
            f"initial tags must be {len(structure.corpus.words)} integers, one for each token, "
            f"from 0 to {structure.num_tags - 1}"
        )
