"""Sweeps of the collapsed sampler, on NumPy arrays that a front end owns."""

from collections.abc import Generator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.catalogue import LARGE_TEXT
from ppl_pos.corpus.tagging import most_common_tags
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.constraints import AllowedTags
from ppl_pos.inference.collapsed.core import histograms
from ppl_pos.inference.collapsed.core.chain import Chain, seat_corpus
from ppl_pos.inference.collapsed.core.choices import resample_choices
from ppl_pos.inference.collapsed.core.dirichlet_moves import MAX_COUNT, resample_dirichlet_tokens
from ppl_pos.inference.collapsed.core.expected_tables import (
    FRACTION,
    Fractions,
    resample_approximately,
)
from ppl_pos.inference.collapsed.core.franchise import CHANGE, DISH, RESTAURANT, STRATUM, Franchise
from ppl_pos.inference.collapsed.core.lanes import WIDTH
from ppl_pos.inference.collapsed.core.mirror import Mirror
from ppl_pos.inference.collapsed.core.moves import refresh_mirror, resample_blocks, settle
from ppl_pos.inference.collapsed.core.reseating import reseat_dishes, reseat_words
from ppl_pos.inference.collapsed.core.scorer import GROUP, Scorer
from ppl_pos.inference.collapsed.layout import Layout
from ppl_pos.inference.collapsed.partition import Partition
from ppl_pos.inference.collapsed.regrouping import regroup
from ppl_pos.inference.collapsed.schedule import Moves, Plan, tokens_due, words_due
from ppl_pos.inference.collapsed.seating import Seating, records, update_tallies
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.inference.collapsed.table_moves import takes
from ppl_pos.inference.collapsed.tabulated import Discrete, Tabulated, is_possible
from ppl_pos.runtime.arrays import gather

NOTHING_TABULATED = Tabulated()


class Sampler:
    """Samples tags and seatings, given hyperparameters: [strata, 2] discount and concentration."""

    def __init__(self, structure: Structure, moves: Moves) -> None:
        self.moves, corpus = moves, structure.corpus
        self.layout = layout = Layout.of(structure, moves.one_tag_per_word)
        by_word = AllowedTags.of_words(
            moves.dictionary or {}, corpus.vocabulary, structure.num_tags
        )
        self._allowed = cache(lambda partition: by_word.of_blocks(partition, corpus.words))
        self._free = cache(lambda partition: self._allowed(partition).sizes() > 1)
        self._counts_suffice = (
            [level.dirichlet for level in structure.levels] == [True, True]
            and structure.ties is None
            and structure.num_strata == 2
            and not (structure.words is None or structure.words.has_further_contexts)
            and bool(structure.transitions and structure.words.levels[0].given)
            and layout.max_customers <= MAX_COUNT
        )

    def check_possible(self, table: NDArray | None) -> None:
        """Refuse a program and a dictionary that leave some block no tag."""
        finest, corpus = self.layout.finest, self.layout.structure.corpus
        if (impossible := self._possible(finest, table).sizes() == 0).any():
            tokens = np.flatnonzero(finest.block_of_token == impossible.argmax())
            sentence = np.searchsorted(np.cumsum(corpus.lengths), tokens[0], side="right") + 1
            tied = f", and for the {len(tokens) - 1:,} other tokens that must have its tag"
            words = [repr(corpus.vocabulary[word]) for word in np.unique(corpus.words[tokens])[:4]]
            advice = ""
            if len(words) > 1:
                advice = f". The program gives one tag to words such as {', '.join(words)}"
            elif self.moves.one_tag_per_word and len(tokens) > 1:
                advice = ". To let a word have several tags, use the kernel token (TokenGibbs)"
            raise InputError(
                f"no tag is possible for {corpus.vocabulary[corpus.words[tokens[0]]]!r} in "
                f"sentence {sentence}{tied * (len(tokens) > 1)}: the program's sites, or the "
                f"dictionary, rule out every one{advice}"
            )

    def start(
        self,
        seating: Seating,
        tags: NDArray,
        hyperparameters: NDArray,
        seed: int,
        tabulated: Tabulated = NOTHING_TABULATED,
        choices: NDArray | None = None,
    ) -> None:
        """Overwrite the seating with one for the [tokens] tags, made to fit the constraints.

        choices: [choosers]. By default they are drawn from their table.
        """
        layout, rng = self.layout, np.random.default_rng(seed)
        for partition in dict.fromkeys([self._partition(sweep=0), layout.finest]):
            if len(partition.sizes) < len(tags):
                tags = most_common_tags(partition.block_of_token, tags, rng)
            else:
                tags = tags[partition.first_tokens]
            tags = self._possible(partition, tabulated.tags).enforce(tags, rng)
            tags = gather(tags.astype(np.int16), partition.block_of_token)
        seating.tags[:] = layout.stream.boundary
        seating.tags[: layout.num_positions][layout.is_token] = tags
        if len(table := self._choice_table(tabulated)):
            drawn = (table + rng.gumbel(size=table.shape)).argmax(axis=1)
            given = drawn if choices is None else np.ravel(choices).clip(0, table.shape[1] - 1)
            self.choices(seating)[:] = given

        chain = self.chain(seating, hyperparameters, seed)
        layout.reset(chain.franchise.restaurants, chain.franchise.dishes, tags)
        histograms.clear(chain.franchise.bins)
        visits = np.arange(len(layout.finest.sizes))
        if len(layout.letters):  # rare words first, or frequent ones would take over the spelling
            words = layout.structure.corpus.words[layout.finest.first_tokens]
            visits = np.argsort(-words, kind="stable")
        blocks = layout.finest.blocks(self.choices(seating))
        seat_corpus(chain, blocks, visits, layout.num_positions)
        update_tallies(layout, seating)

    def sweep(
        self,
        seating: Seating,
        hyperparameters: NDArray,
        seed: int,
        plan: Plan,
        tabulated: Tabulated = NOTHING_TABULATED,
    ) -> float:
        """Update the seating in place. Returns the share of proposed new tags that was accepted."""
        # A tabulated site's parameters were fitted to the classes as they are, and would win.
        if self.moves.searches(*plan[:2]) and all(table is None for table in tabulated):
            regroup(self, seating, hyperparameters, seed)
        chain, scorer, partition, visits = self._begin(
            seating, hyperparameters, seed, plan, tabulated
        )
        blocks, proposed, accepted = partition.blocks(self.choices(seating)), 0, 0
        if self.moves.approximate:
            counted = (seating.dishes, seating.restaurants)
            fractions = Fractions(*(np.zeros(len(array), FRACTION) for array in counted))
            resample_approximately(chain, scorer, fractions, blocks, visits)
        elif (
            self._counts_suffice
            and not self.moves.moves_words(plan.number)
            and not len(scorer.table)
        ):
            proposed, accepted = resample_dirichlet_tokens(chain, scorer, blocks, visits)
        else:
            refresh_mirror(chain, scorer)
            proposed, accepted, _, _ = resample_blocks(chain, scorer, blocks, visits, False)
        return self._end(seating, chain, plan, proposed, accepted)

    def corrected_sweep(
        self,
        seating: Seating,
        hyperparameters: NDArray,
        seed: int,
        plan: Plan,
        tabulated: Tabulated,
    ) -> Generator[Discrete, Any, float]:
        """A sweep that yields a state whenever it needs the `Evaluation` of the general sites, G.

        A move that the core accepts is kept with probability min(1, G(new) / G(old)). That is
        exact, since the core's move is reversible (Christen and Fox 2005).
        """
        chain, scorer, partition, visits = self._begin(
            seating, hyperparameters, seed, plan, tabulated
        )
        blocks, rng = partition.blocks(self.choices(seating)), np.random.default_rng(seed)
        refresh_mirror(chain, scorer)
        proposed = accepted = 0
        here = (yield self.discrete(seating)).total()
        while len(visits):
            tried, moved, made, tag = resample_blocks(chain, scorer, blocks, visits, True)
            proposed, block, visits = proposed + tried, visits[made - 1], visits[made:]
            if moved:
                there = (yield self.discrete(seating)).total()
                # A start that G rules out is left by any move.
                if not here > -np.inf or there - here > -rng.exponential():
                    here, accepted = there, accepted + 1
                    tag = int(seating.tags[blocks.positions[blocks.starts[block, 0]]])
                settle(chain, scorer, blocks, block, tag)
        return self._end(seating, chain, plan, proposed, accepted)

    def reseat(self, chain: Chain, all_levels: bool = True) -> None:
        layout, franchise = self.layout, chain.franchise
        histograms.compact(franchise.dishes, franchise.bins, np.empty_like(franchise.bins))
        spelled = {id(g): menu for menu in layout.menus if menu.characters for g in menu.grids}
        for index, grid in enumerate(layout.grids.levels):
            if (menu := spelled.get(id(grid))) is None:
                if not grid.level.dirichlet and (all_levels or not takes(grid.level)):
                    reseat_dishes(franchise, *layout.grids.first_dish[index : index + 2])
            elif grid is menu.grids[0]:  # the levels below follow as tables open and close
                dishes = grid.dishes.reshape(len(grid.dishes), np.prod(grid.dishes.shape[1:]))
                restaurants = layout.grids.first_restaurant[index], grid.restaurants.shape[2]
                reseat_words(franchise, layout.letters, dishes, menu.spans(), restaurants)

    def hurries(self, plan: Plan) -> bool:
        return self.moves.hurries(plan, self.layout.num_tokens)

    def token_tags(self, seating: Seating) -> NDArray[np.int16]:
        return seating.tags[: self.layout.num_positions][self.layout.is_token]

    def choices(self, seating: Seating) -> NDArray[np.int16]:
        """[choosers] as a view."""
        return seating.tags[self.layout.num_positions :]

    def discrete(self, seating: Seating) -> Discrete:
        return Discrete(seating.tags[self.layout.unit_positions], self.choices(seating))

    def chain(self, seating: Seating, hyperparameters: NDArray, seed: int) -> Chain:
        """The seating as the core takes it, with fresh working space."""
        layout = self.layout
        strata = [
            (*pair, grid.base, grid.level.dirichlet)
            for pair, grid in zip(hyperparameters.tolist(), layout.strata, strict=True)
        ]
        franchise = Franchise(
            np.array(strata, STRATUM),
            records(seating.restaurants, RESTAURANT),
            records(seating.dishes, DISH),
            records(seating.bins, histograms.BIN),
            journal=np.empty(layout.max_changes, CHANGE),
            journal_length=np.zeros(1, np.int64),
            rng=np.array([seed], np.uint64),
        )
        largest = max(self._partition(sweep=0).largest, layout.finest.largest)
        ngrams = np.empty((layout.stream.reach + 1) * largest, np.int32)
        return Chain(franchise, layout.stream, layout.letters, seating.tags, ngrams)

    def scorer(self, partition: Partition, damping: float, table: NDArray | None = None) -> Scorer:
        """Working space for the proposal."""
        layout, (sets, masks) = self.layout, self._allowed(partition)
        lanes, scores = masks.shape[1], np.empty(0, np.float32)
        if table is not None:
            scores = np.where(masks > 0, np.float32(0), np.float32(-np.inf))[sets]
            scores[:, : table.shape[1]] += self._by_block(partition, table)
            scores = _centred(scores)
        mirror = Mirror(
            occupied=np.zeros(layout.num_dish_cells + WIDTH, np.float32),
            opening=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
            total=np.ones(layout.num_restaurant_cells + WIDTH, np.float32),
        )
        return Scorer(
            layout.rows,
            mirror,
            allowed=masks.ravel(),
            first_allowed=sets * lanes,
            table=scores.ravel(),
            damping=damping,
            groups=np.empty(partition.largest, GROUP),
            group_of_row=np.zeros(len(layout.rows.rows), np.int32),
            arrivals=np.zeros(layout.num_restaurant_cells, np.int32),
            spelling=np.empty(lanes, np.float32),
            proposal=np.empty(lanes, np.float32),
        )

    def _begin(
        self,
        seating: Seating,
        hyperparameters: NDArray,
        seed: int,
        plan: Plan,
        tabulated: Tabulated,
    ) -> tuple[Chain, Scorer, Partition, NDArray[np.int64]]:
        """Update any latent choices. Returns what the tags' moves need, and the blocks to visit."""
        layout, chain = self.layout, self.chain(seating, hyperparameters, seed)
        if len(table := self._choice_table(tabulated)):
            proposal = np.empty(table.shape[1])
            resample_choices(chain, layout.alternatives, table, self.choices(seating), proposal)
        partition = self._partition(plan.number)
        scorer = self.scorer(partition, self.moves.damping(*plan[:2]), tabulated.tags)
        visited = self._free(partition)
        if self.moves.moves_words(plan.number):
            sizes = partition.sizes.astype(np.int64)
            visited = visited & words_due(plan.number, sizes, self.hurries(plan))
        elif layout.structure.ties is None and layout.num_tokens > LARGE_TEXT:
            tokens, words = layout.tokens_by_word
            due = np.empty_like(visited)
            due[tokens] = tokens_due(plan.number, self.token_tags(seating)[tokens], words)
            visited = visited & due
        if partition is not layout.finest:  # constraints can have split a word from the start
            visited = visited & partition.has_one_tag(self.token_tags(seating))
        return chain, scorer, partition, np.flatnonzero(visited)

    def _end(
        self, seating: Seating, chain: Chain, plan: Plan, proposed: int, accepted: int
    ) -> float:
        if plan.reseat:
            self.reseat(chain, plan.reseats_all and not self.hurries(plan))
        update_tallies(self.layout, seating)
        return accepted / proposed if proposed else 1.0

    def _partition(self, sweep: int) -> Partition:
        return self.layout.words if self.moves.moves_words(sweep) else self.layout.finest

    def _by_block(self, partition: Partition, table: NDArray) -> NDArray:
        finest = self.layout.finest
        return table if partition is finest else partition.total(table, finest.first_tokens)

    def _possible(self, partition: Partition, table: NDArray | None) -> AllowedTags:
        allowed = self._allowed(partition)
        if table is None or is_possible(table).all():
            return allowed
        return allowed.within(is_possible(self._by_block(partition, table)))

    def _choice_table(self, tabulated: Tabulated) -> NDArray[np.float32]:
        if tabulated.choices is None:
            return np.zeros(self.layout.structure.choices, np.float32)
        return _centred(np.array(tabulated.choices, np.float32))


def _centred(scores: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each row less its largest entry, in place."""
    scores[~is_possible(scores)] = -np.inf
    scores -= np.maximum(scores.max(axis=1, keepdims=True), np.float32(-1e38))
    return scores
