"""The dense sampler, for a program that is a plain hidden Markov model with features.

It has a count for every tag in every context, so its proposal reads all tags at once.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.base_sampler import BaseSampler, Turn
from ppl_pos.inference.collapsed.blocks import AllowedTags, Constraints
from ppl_pos.inference.collapsed.core import batches, histograms
from ppl_pos.inference.collapsed.core.chain import Chain, Weighted, seat_corpus, seat_counts
from ppl_pos.inference.collapsed.core.customers import reseat_words
from ppl_pos.inference.collapsed.core.expected_tables import (
    FRACTION,
    ExpectedTables,
    resample_approximately,
)
from ppl_pos.inference.collapsed.core.franchise import DISH
from ppl_pos.inference.collapsed.core.likelihood import tally_length
from ppl_pos.inference.collapsed.core.moves import (
    MAX_COUNT,
    refresh_proposal_counts,
    resample_blocks,
    resample_dirichlet_tokens,
    settle,
)
from ppl_pos.inference.collapsed.core.proposal import GROUP, TagScorer
from ppl_pos.inference.collapsed.core.proposal_counts import ProposalCounts
from ppl_pos.inference.collapsed.dense.layout import DenseLayout, TokenBlocks
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.schedule import (
    KernelConfig,
    Pace,
    SweepInfo,
    tokens_due,
    words_due,
)
from ppl_pos.inference.collapsed.seating import Seating, records, update_tallies
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.measures.context import TAG
from ppl_pos.measures.hierarchy import DishCounts
from ppl_pos.runtime.lanes import WIDTH


class DenseSampler(BaseSampler):
    """Sweeps a plain HMM, with a dish for every tag in every context."""

    layout: DenseLayout

    def __init__(self, structure: Structure, config: KernelConfig) -> None:
        super().__init__(structure, config)
        self.layout = layout = DenseLayout.of(structure, config.one_tag_per_word)
        corpus, dictionary = structure.corpus, config.dictionary or {}
        by_word = AllowedTags.of_words(dictionary, corpus.vocabulary, structure.num_tags)
        self._constraints = Constraints(layout.finest, by_word, corpus.words)
        blocks = layout.finest.block_of_item
        self.rows = {0: blocks if structure.ties is None else blocks[structure.first_tokens]}
        self._counts_suffice = (
            [level.dirichlet for level in structure.levels] == [True, True]
            and structure.ties is None
            and structure.num_hyper_groups == 2
            and bool(structure.transitions and structure.words and structure.words.levels[0].given)
            and layout.max_customers <= MAX_COUNT
        )

    def start(
        self,
        seating: Seating,
        tags: NDArray,
        hyperparameters: NDArray,
        seed: int,
        tabulated: Mapping[int, NDArray] = {},
        given: Mapping[int, NDArray] = {},
    ) -> None:
        layout, rng = self.layout, np.random.default_rng(seed)
        tags = self._constraints.enforce(tags, self._partition(sweep=0), tabulated.get(0), rng)
        layout.lay_out(tags, seating.tags)

        chain = self.chain(seating, hyperparameters, seed)
        layout.reset(chain.franchise.restaurants, chain.franchise.dishes, tags)
        histograms.clear(chain.franchise.bins)
        visits = np.arange(len(layout.finest.sizes))
        if len(layout.letters):  # rare words first, or frequent ones would take over the spelling
            words = self.structure.corpus.words[layout.finest.first_items]
            visits = np.argsort(-words, kind="stable")
        if chain.weighted:
            orders = layout.ngram_orders(seating.tags)
            seat_counts(chain, chain.weighted.batches, layout.finest.blocks, visits, orders)
            bins = chain.franchise.bins  # a batch reads all of a dish's
            histograms.compact(chain.franchise.dishes, bins, np.empty_like(bins))
        else:
            seat_corpus(chain, layout.finest.blocks, visits, layout.num_values)
        update_tallies(layout, seating)

    def token_tags(self, seating: Seating) -> NDArray[np.int16]:
        return seating.tags[self.layout.is_token]

    def discrete(self, seating: Seating) -> Discrete:
        return (seating.tags[self.layout.unit_positions],)

    def chain(self, seating: Seating, hyperparameters: NDArray, seed: int) -> Chain:
        layout = self.layout
        franchise = self._franchise(seating, hyperparameters, seed, layout.max_changes)
        largest = max(self._partition(sweep=0).largest, layout.finest.largest)
        ngrams = np.empty((layout.stream.reach + 1) * largest, np.int32)
        weighted = None
        if layout.is_weighted:
            sizes, untouched, closing = np.zeros(
                (3, tally_length(layout.max_customers) + 1), np.int64
            )
            runs = np.empty(layout.max_changes, np.int64)
            work = batches.Batches(batches.SINGLY, sizes, untouched, closing, runs)
            count = layout.num_ngram_dishes
            weighted = Weighted(work, np.empty(count, np.int32), np.zeros(count, np.int64))
        return Chain(franchise, layout.stream, layout.letters, seating.tags, ngrams, weighted)

    def counts(self, seating: Seating) -> list[DishCounts]:
        dishes, result = records(seating.dishes, DISH), []
        for grid in self.layout.grids.levels:
            occupied = dishes["customers"][grid.dishes] > 0
            served, keys = dishes[grid.dishes[occupied]], grid.keys
            keys = {
                part: np.broadcast_to(key, occupied.shape)[occupied] for part, key in keys.items()
            }
            if TAG[0] in grid.level.given:
                keys[TAG[0]] = grid.tags_of(served["restaurant"])
            result.append(DishCounts(keys, served["customers"].copy(), served["tables"].copy()))
        return result

    def scorer(
        self, partition: TokenBlocks, damping: float, table: NDArray | None = None
    ) -> TagScorer:
        """Allocate the working space of the proposal."""
        layout, lanes = self.layout, -(-self.structure.num_tags // WIDTH) * WIDTH
        allowed, first_allowed, scores = self._constraints.weights(partition, table)
        mirror = ProposalCounts(
            occupied=np.zeros(layout.num_dish_cells + WIDTH, np.float32),
            opening=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
            total=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
        )
        return TagScorer(
            layout.rows,
            mirror,
            allowed,
            first_allowed,
            scores,
            damping,
            groups=np.empty(partition.largest, layout.record(GROUP)),
            group_of_row=np.zeros(len(layout.rows.rows), np.int32),
            arrivals=np.zeros(layout.num_restaurant_cells, layout.record(GROUP)["count"]),
            spelling=np.empty(lanes, np.float32),
            proposal=np.empty(lanes, np.float32),
        )

    def _turns(
        self,
        chain: Chain,
        seating: Seating,
        info: SweepInfo,
        tabulated: Tabulated,
        layers: Any,
        pauses: bool,
    ) -> Iterator[Turn]:
        partition, is_fresh = self._partition(info.number), False
        scorer = self.scorer(partition, self.config.damping(*info[:2]), tabulated.get(0))
        blocks = partition.blocks
        counts_suffice = self._counts_suffice and not (
            tabulated or self.config.moves_words(info.number)
        )

        def resample(visits: NDArray, pause: bool) -> tuple[int, int, int, int]:
            nonlocal is_fresh
            if self.config.approximate:
                counted = (seating.dishes, seating.restaurants)
                fractions = ExpectedTables(*(np.zeros(len(array), FRACTION) for array in counted))
                resample_approximately(chain, scorer, fractions, blocks, visits)
                return 0, 0, len(visits), 0
            if counts_suffice and not pause:
                return *resample_dirichlet_tokens(chain, scorer, blocks, visits), len(visits), 0
            if not is_fresh:
                refresh_proposal_counts(chain, scorer)
                is_fresh = True
            return resample_blocks(chain, scorer, blocks, visits, pause)

        def end_move(block: int, old: int | None) -> None:
            new = int(seating.tags[blocks.positions[blocks.starts[block, 0]]])
            settle(chain, scorer, blocks, block, new if old is None else old)

        yield Turn((0,), self._visits(seating, partition, info), resample, end_move)

    def _visits(
        self, seating: Seating, partition: TokenBlocks, info: SweepInfo
    ) -> NDArray[np.int64]:
        """Return the blocks that this sweep visits."""
        layout, visited = self.layout, self._constraints.free(partition)
        if self.config.moves_words(info.number):
            sizes = layout.frequencies(partition)
            visited = visited & words_due(info.number, sizes, self.pace(info))
        elif self.structure.ties is None and Pace.of(layout.num_tokens).is_large:
            tokens, words = layout.tokens_by_word
            due = np.empty_like(visited)
            due[tokens] = tokens_due(info.number, self.token_tags(seating)[tokens], words)
            visited = visited & due
        if partition is not layout.finest:  # constraints can have split a word from the start
            visited = visited & partition.has_one_tag(self.token_tags(seating))
        return np.flatnonzero(visited)

    def _reseat_over_base(self, chain: Chain, index: int) -> bool:
        layout, grid = self.layout, self.layout.grids.levels[index]
        for observed in (observed for observed in layout.observations if observed.characters):
            if grid is observed.grids[0]:  # the levels below follow as tables open and close
                restaurants = layout.grids.first_restaurant[index], grid.restaurants.shape[1]
                reseat_words(
                    chain.franchise, layout.letters, grid.dishes, observed.spans(), restaurants
                )
            if any(grid is other for other in observed.grids):
                return True
        return False

    def _tokens_without_a_tag(self, tabulated: Tabulated) -> NDArray:
        finest = self.layout.finest
        impossible = np.flatnonzero(
            self._constraints.possible(finest, tabulated.get(0)).sizes() == 0
        )
        return (
            np.flatnonzero(finest.block_of_item == impossible[0]) if len(impossible) else impossible
        )

    def _partition(self, sweep: int) -> TokenBlocks:
        return self.layout.words if self.config.moves_words(sweep) else self.layout.finest
