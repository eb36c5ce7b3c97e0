"""The hashed sampler, for any latent structure."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.type_tags import most_common_tags
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.base_sampler import BaseSampler, Turn
from ppl_pos.inference.collapsed.blocks import AllowedTags, Constraints
from ppl_pos.inference.collapsed.core import histograms
from ppl_pos.inference.collapsed.hashed.core import moves as core
from ppl_pos.inference.collapsed.hashed.core.chain import seat_all
from ppl_pos.inference.collapsed.hashed.core.links import TOTAL, draw_summed, multiply_links
from ppl_pos.inference.collapsed.hashed.core.moves import split_or_merge
from ppl_pos.inference.collapsed.hashed.core.orders import UNIFORM
from ppl_pos.inference.collapsed.hashed.layout import (
    EntryBlocks,
    HashedLayout,
    HashedWorkspace,
    LayerGroup,
)
from ppl_pos.inference.collapsed.hashed.own_moves import ChainState
from ppl_pos.inference.collapsed.latent import Discrete, LatentStructure, Tabulated, is_possible
from ppl_pos.inference.collapsed.programs.reading import units_of
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo, splits_due, words_due
from ppl_pos.inference.collapsed.seating import Seating, update_tallies
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.measures.context import MARK, TAG
from ppl_pos.measures.hierarchy import DishCounts, Mixture, Uniform
from ppl_pos.runtime.arrays import counting


class HashedSampler(BaseSampler):
    """The sampler for any latent structure, which finds dishes by hashing their keys."""

    layout: HashedLayout
    frozen: NDArray[np.bool_] | None = None  # [entries] those whose blocks are not to move

    def __init__(self, latent: LatentStructure, structure: Structure, config: KernelConfig) -> None:
        """Lay out a program. structure: the part of it that is a hidden Markov model."""
        super().__init__(structure, config)
        if config.one_tag_per_word and not latent.can_tie_words:
            raise InputError(
                "the program computes the classes of a word's tokens in different ways, so they "
                "cannot be tied: use the kernel token (TokenGibbs)"
            )
        self._latent, self._can_regroup = latent, units_of(latent) is not None
        self.layout = layout = HashedLayout.shared(
            latent, config.one_tag_per_word, bool(config.move)
        )
        self._constraints = [self._constraints_of(group) for group in layout.groups]
        self.rows = {number: counting(latent.layers[number].size) for number in latent.summed}
        for group in layout.groups:
            ends = np.cumsum([latent.layers[number].size for number in group.layers])
            self.rows |= zip(group.layers, np.split(group.finest.block_of_item, ends), strict=False)

    def start(
        self,
        seating: Seating,
        tags: NDArray,
        hyperparameters: NDArray,
        seed: int,
        tabulated: Mapping[int, NDArray] = {},
        given: Mapping[int, NDArray] = {},
    ) -> None:
        latent, values, rng = self._latent, seating.tags, np.random.default_rng(seed)
        values[:] = 0
        for number, layer in enumerate(latent.layers):
            if number in given:
                values[layer.entries] = np.ravel(given[number]).clip(0, layer.num_values - 1)
            elif number in tabulated and number not in (*latent.class_layers, *latent.summed):
                noise = rng.gumbel(size=tabulated[number].shape)
                values[layer.entries] = (tabulated[number] + noise).argmax(axis=1)
            else:
                values[layer.entries] = rng.integers(layer.num_values, size=layer.size)
        self._give_classes(values, np.asarray(tags), rng)

        seating.dishes[:] = 0
        chain = self.chain(seating, hyperparameters, seed)
        for by_word in (self.config.moves_words(sweep=0), True):  # which suits more constraints
            for group, constraints in zip(self.layout.groups, self._constraints, strict=True):
                first, table = group.words if by_word else group.finest, _table(group, tabulated)
                values[group.entries] = constraints.enforce(
                    values[group.entries], first, table, rng
                )
            self._sum_out(chain, seating, tabulated)
            if self._draw_summed(chain, seating, keep=given):
                break
        histograms.clear(chain.franchise.bins)
        chain.open(is_empty=True)
        seat_all(chain.core, self.layout.seating_order)
        update_tallies(self.layout, seating)

    def token_tags(self, seating: Seating) -> NDArray:
        return self._latent.classes.at(seating.tags)

    def discrete(self, seating: Seating) -> Discrete:
        return tuple(seating.tags[layer.entries] for layer in self._latent.layers)

    def chain(self, seating: Seating, hyperparameters: NDArray, seed: int) -> HashedWorkspace:
        max_changes = 3 * int(self.layout.most_loads.sum())  # unseating, seating and lifting
        franchise = self._franchise(seating, hyperparameters, seed, max_changes)
        return HashedWorkspace(self.layout, seating, franchise)

    def counts(self, seating: Seating) -> list[DishCounts]:
        chain, result = self.chain(seating, np.ones((len(self.layout.hyper_groups), 2)), 0), []
        for level, measure in enumerate(self._latent.measures):
            keys, dishes = chain.occupied(level)
            parts = self.layout.encoding.formats[level].decode(measure, keys)
            if measure.over == "words" and TAG[-1] in parts:
                parts[TAG[-1]][parts[TAG[-1]] == self.structure.num_tags] = MARK
            result.append(DishCounts(parts, dishes["customers"].copy(), dishes["tables"].copy()))
        return result

    def reseat(self, chain: HashedWorkspace, all_levels: bool = True) -> None:
        chain.open()
        super().reseat(chain, all_levels)

    def _turns(
        self,
        chain: HashedWorkspace,
        seating: Seating,
        info: SweepInfo,
        tabulated: Tabulated,
        layers: Any,
        pauses: bool,
    ) -> Iterator[Turn]:
        self._sum_out(chain, seating, tabulated)
        for group, constraints in zip(self.layout.groups, self._constraints, strict=True):
            if layers is not None and group.layers[0] not in layers:
                continue
            of_classes = group.layers[0] in self._latent.class_layers
            moves_words = of_classes and self.config.moves_words(info.number)
            blocks = group.words if moves_words else group.finest
            visited = constraints.free(blocks)
            if moves_words:
                sizes = blocks.blocks.tokens.astype(np.int64)
                visited = visited & words_due(info.number, sizes, self.pace(info))
            if blocks is not group.finest:  # constraints can have split a word from the start
                visited = visited & blocks.has_one_tag(seating.tags[group.entries])
            if self.frozen is not None:
                visited = visited & (
                    np.bincount(blocks.block_of_item, self.frozen[group.entries]) == 0
                )
            weights = constraints.weights(blocks, _table(group, tabulated))
            damping = self.config.damping(*info[:2]) * of_classes
            scorer = chain.scorer(blocks, group.num_values, weights, damping)
            resample = partial(self._resample, chain, scorer, blocks)
            yield Turn(
                group.layers, np.flatnonzero(visited), resample, partial(_settle, chain, blocks)
            )
            if self._latent.summed and blocks is not group.words and not pauses:
                self._split_or_merge(chain, group, weights, info)
        if self.config.move:
            self._make_own_move(chain, tabulated)
        self._draw_summed(chain, seating)

    def _resample(
        self, chain: HashedWorkspace, scorer: Any, blocks: EntryBlocks, visits: NDArray, pause: bool
    ) -> tuple[int, int, int, int]:
        manner = core.UNTESTED if self.config.approximate else core.PAUSED if pause else core.TESTED
        proposed = accepted = made = old = 0
        while made < len(visits) and not (pause and accepted):
            chain.make_room()
            tried, moved, more, old = core.resample_blocks(
                chain.core, scorer, blocks.blocks, visits[made:], manner
            )
            proposed, accepted, made = proposed + tried, accepted + moved, made + more
        return proposed, accepted, made, old

    def _split_or_merge(
        self, chain: HashedWorkspace, group: LayerGroup, weights: tuple, info: SweepInfo
    ) -> None:
        """Let words gain and lose tags, which a linked site makes hard for single tokens."""
        words, frozen = group.words, self.frozen
        due = splits_due(info.number, words.sizes)
        if frozen is not None:
            due &= np.bincount(words.block_of_item, frozen[group.entries]) == 0
        splitter, visits = chain.splitter(group, weights), np.flatnonzero(due)
        while len(visits):
            chain.make_room()
            visits = visits[split_or_merge(chain.core, splitter, words.blocks, visits) :]

    def _make_own_move(self, chain: HashedWorkspace, tabulated: Tabulated) -> None:
        assert self.config.move
        chain.open(self.layout.most_loads)
        weights = [
            constraints.weights(group.finest, _table(group, tabulated))
            for group, constraints in zip(self.layout.groups, self._constraints, strict=True)
        ]
        state = ChainState(self.layout, chain, weights, self.structure.num_tags)
        self.config.move(state, np.random.default_rng([int(chain.rng[0]), 1]))
        state._check_settled()

    def _reseat_over_base(self, chain: HashedWorkspace, index: int) -> bool:
        """Reseat a level whose base is not uniform. Returns whether it is such a level.

        A level at the head of no route follows as the tables above it open and close.
        """
        routes, base = self.layout.encoding.routing.routes, self._latent.measures[index].root_base
        for route in np.flatnonzero((routes["level"] == index) & (routes["base_kind"] != UNIFORM))[
            :1
        ]:
            keys, dishes = chain.occupied(index)
            customers, made = dishes["customers"].copy(), 0
            while made < len(keys):
                chain.make_room()
                made += core.reseat_orders(chain.core.hashed, route, keys[made:], customers[made:])
            if isinstance(base, Mixture):  # its components have other dishes now
                chain.open()
        return not isinstance(base, Uniform)

    def _sum_out(self, chain: HashedWorkspace, seating: Seating, tabulated: Tabulated) -> None:
        """Give the chain the product of all terms for each value of each summed entry."""
        if not (runs := self.layout.first_totals):
            return
        totals = np.zeros(max(run.stop for run in runs.values()), TOTAL)
        for number in runs.keys() & tabulated.keys():
            of_layer, logs = totals[runs[number]], tabulated[number].ravel()
            of_layer["zeros"] = barred = ~is_possible(logs)
            of_layer["log"] = np.where(barred, 0, logs)
        chain.links = self.layout.links._replace(totals=totals)
        multiply_links(chain.links, seating.tags, counting(len(chain.links.links)), 1)

    def _draw_summed(self, chain: HashedWorkspace, seating: Seating, keep: Any = ()) -> bool:
        """Draw the summed layers given the others. Tells whether each entry has a possible value.

        keep: the layers whose values are to stay where they are possible.
        """
        are_possible, rng = True, chain.rng
        for number, run in self.layout.first_totals.items():
            values = seating.tags[self._latent.layers[number].entries]
            are_possible &= draw_summed(chain.links.totals[run], values, number in keep, rng)
        return are_possible

    def _give_classes(self, values: NDArray, tags: NDArray, rng: np.random.Generator) -> None:
        """Change the entries of the tokens that lack their class to values that give it."""
        first, second, rows, tables = classes = self._latent.classes
        count = max(classes.num_values, int(tags.max()) + 1)
        codes = (np.arange(len(tables))[:, None, None] * count + tables).ravel()
        cells = np.argsort(codes, kind="stable")
        low, high = (
            np.searchsorted(codes[cells], rows * np.int64(count) + tags, side) for side in _SIDES
        )
        picks = cells[
            np.minimum(low + (high - low) * rng.random(len(tags)), len(cells) - 1).astype(int)
        ]
        stays = (classes.at(values) == tags) | (low == high)
        _, *chosen = np.unravel_index(picks, tables.shape)
        for entries, new in zip((first, second), chosen, strict=True):
            if (used := entries > NOBODY).any():
                wanted = np.where(stays, values[entries], new)[used]
                distinct, groups = np.unique(entries[used], return_inverse=True)
                values[distinct] = most_common_tags(groups, wanted, rng)
        for layer in self._latent.layers:  # a table has room for the values of the largest
            np.minimum(values[layer.entries], layer.num_values - 1, out=values[layer.entries])

    def _constraints_of(self, group: LayerGroup) -> Constraints:
        """Allow an entry only the values that give all its tokens a class in the dictionary."""
        items = np.zeros(len(group.entries), np.int32)
        allowed = AllowedTags.of_words({}, [""], group.num_values)
        if self.config.dictionary and group.layers[0] in self._latent.class_layers:
            (first, _, rows, tables), corpus = self._latent.classes, self._latent.corpus
            if tables.shape[2] > 1:
                raise InputError("a dictionary needs classes that each come from one latent entry")
            sets, masks = AllowedTags.of_words(
                self.config.dictionary, corpus.vocabulary, self.structure.num_tags
            )
            tokens = np.flatnonzero(np.isin(first, group.entries) & (sets[corpus.words] > 0))
            classes = tables[rows[tokens], : group.num_values, 0]
            possible = np.ones((len(items), group.num_values), bool)
            listed = masks[sets[corpus.words[tokens], None], classes] > 0
            np.logical_and.at(possible, np.searchsorted(group.entries, first[tokens]), listed)
            allowed, items = allowed._replace(sets=items).within(possible), counting(len(items))
        return Constraints(group.finest, allowed, items)

    def _tokens_without_a_tag(self, tabulated: Tabulated) -> NDArray:
        for group, constraints in zip(self.layout.groups, self._constraints, strict=True):
            sizes = constraints.possible(group.finest, _table(group, tabulated)).sizes()
            if not sizes.all():
                entries = group.entries[group.finest.block_of_item == sizes.argmin()]
                tokens = np.flatnonzero(np.isin(self._latent.classes[:2], entries).any(axis=0))
                if len(tokens):
                    return tokens
                name = self._latent.layers[group.layers[0]].name
                raise InputError(f"site '{name}' has an entry with no possible value")
        return np.empty(0, int)


_SIDES: Any = ("left", "right")


def _table(group: LayerGroup, tabulated: Tabulated) -> NDArray | None:
    """Add up the tables of a group's layers. Each ends at its own last block."""
    if not (tables := [tabulated[number] for number in group.layers if number in tabulated]):
        return None
    count = len(group.finest.sizes)
    return sum(np.pad(table, [(0, count - len(table)), (0, 0)]) for table in tables)  # type: ignore[return-value]


def _settle(chain: HashedWorkspace, blocks: EntryBlocks, block: int, old: int | None) -> None:
    new = chain.core.values[blocks.blocks.entries[blocks.starts[block]]]
    core.settle(chain.core, blocks.blocks, block, int(new if old is None else old))
