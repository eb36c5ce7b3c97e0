"""The arrays of the hashed core: those that all chains share, and each chain's working space.

A chain's state holds only the dishes and their keys. The hash tables are built for each part of
a sweep, as small as its dishes allow, and again whenever they fill up.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.inference.collapsed.blocks import Partition, joined_by
from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise
from ppl_pos.inference.collapsed.hashed.core import index, proposal
from ppl_pos.inference.collapsed.hashed.core.chain import HashedBlocks, HashedChain
from ppl_pos.inference.collapsed.hashed.core.links import LINK, TOTAL, LinkArrays
from ppl_pos.inference.collapsed.hashed.core.moves import SplitMerge
from ppl_pos.inference.collapsed.hashed.core.orders import HashedFranchise
from ppl_pos.inference.collapsed.hashed.encoding import Encoding, Field
from ppl_pos.inference.collapsed.latent import LatentStructure
from ppl_pos.inference.collapsed.seating import Arena, BaseLayout, Seating
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.measures.hierarchy import Uniform
from ppl_pos.runtime.arrays import Indices, counting
from ppl_pos.runtime.jit import Records
from ppl_pos.runtime.lanes import aligned_empty, padded_length

_SPARE_ROOM = 1.25  # for dishes that have lost their customers, until the index is built anew
_FEW_VALUES = 8  # so many are looked up one by one
_WIDEST_ROW = 4  # times the values of a layer


class EntryBlocks(Partition):
    """Blocks of a group's entries, with all that depends on each."""

    def __init__(self, block_of_item: Indices, entries: Indices, layout: "HashedLayout") -> None:
        """Find the draws and links of each block. entries: [items] the entry that each is."""
        super().__init__(block_of_item)
        shape = len(self.sizes), layout.num_values
        members = np.ones(len(entries), bool), entries[self.items], self.starts
        draws, links = (sparse.csr_array(members, shape) @ array for array in layout.readers)
        draws.sort_indices()
        links.sort_indices()
        tokens = np.maximum(self.total(layout.tokens_of_entry[entries], counting(len(entries))), 1)
        starts = np.column_stack([self.starts, draws.indptr, links.indptr])
        lists = starts, members[1], draws.indices, links.indices, tokens
        self.blocks = HashedBlocks(*(array.astype(np.int32, copy=False) for array in lists))
        self.largest = int(np.diff(draws.indptr).max())  # in draws
        self.loads = layout.most_customers(draws)  # [levels] of one block


class LayerGroup(NamedTuple):
    """Layers that a sweep visits together. Its items are their entries."""

    layers: tuple[int, ...]
    entries: Indices  # [items]
    num_values: int
    finest: EntryBlocks  # the smallest that can have a value of their own
    words: EntryBlocks  # those of a type-level sweep


class HashedLayout(BaseLayout):
    """The arrays and sizes of a hashed sampler, which all chains of a program share.

    Each level has room for at most as many dishes as it can have customers.
    """

    has_keys = True

    def __init__(self, latent: LatentStructure, one_tag_per_word: bool, any_block: bool) -> None:
        """Lay out a program. any_block: whether a user's move may change any set of entries."""
        self.latent, self.encoding = latent, Encoding(latent)
        self.num_tokens, self.num_values = latent.classes.length, latent.num_entries + 1
        self.links, self.first_totals = _links(latent)
        self.groups = [self._group(layers, one_tag_per_word) for layers in latent.groups]

        everything = sparse.csr_array(np.ones((1, len(self.encoding.draws)), bool))
        customers = self.most_customers(everything)
        self.single_loads = self.most_customers(sparse.eye_array(everything.shape[1], format="csr"))
        each = (blocks.loads for group in self.groups for blocks in (group.finest, group.words))
        self.most_loads = customers if any_block else np.max([self.single_loads, *each], axis=0)
        self.possible = [self.encoding.possible_keys(level) for level in range(len(latent.levels))]
        self.arenas = []
        for level, count in enumerate(customers.tolist()):
            self.arenas.append(self._arena(level, count))
        if not any_block:
            del self.readers

    @cached_property
    def readers(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The [entries + 1, draws] and [entries + 1, links] masks of what reads each entry."""
        draws, terms, links = self.encoding.draws, self.encoding.terms, self.links.links
        of_term = np.repeat(counting(len(draws)), draws["terms"])
        if (is_absent := self._is_absent) is not None:
            terms, of_term = terms[~is_absent[of_term]], of_term[~is_absent[of_term]]
        pairs = (
            (np.append(terms["first"], terms["second"]), np.tile(of_term, 2), len(draws)),
            (links["entry"], counting(len(links)), len(links)),
        )
        by_draw, by_link = (
            sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (self.num_values, count))
            for rows, columns, count in pairs
        )
        return by_draw, by_link

    @property
    def tokens_of_entry(self) -> NDArray[np.int64]:
        """The [entries + 1] numbers of tokens that have their class from each entry."""
        entries = np.append(*self.latent.classes[:2])
        return np.bincount(entries[entries > NOBODY], minlength=self.num_values)

    @cached_property
    def seating_order(self) -> Indices:
        """The draws, with rare words first, or frequent ones would take over the spelling."""
        orders, first = list[NDArray]([counting(0)]), 0
        for site, letters in self.encoding.sites:
            is_sorted = letters.any() and site.outcomes.is_known
            within = (
                np.argsort(-site.outcomes.rows, kind="stable")
                if is_sorted
                else counting(site.count)
            )
            orders.append(first + within)
            first += site.count
        order = np.concatenate(orders).astype(np.int32)
        return order if self._is_absent is None else order[~self._is_absent[order]]

    @property
    def _is_absent(self) -> NDArray[np.bool_] | None:
        """The [draws] mask of those that are held out, or None if none can be."""
        masks = [site.is_absent for site, _ in self.encoding.sites if site.is_absent is not None]
        return np.concatenate(masks) if masks else None

    @cached_property
    def parents_first(self) -> NDArray[np.int64]:
        """The levels, each after the one that it backs off to."""
        return np.argsort([len(measure.chain) for measure in self.latent.measures], kind="stable")

    @cached_property
    def row_fields(self) -> list[list[list[Field]]]:
        """For the dishes and for the restaurants of each level, the fields that have rows."""
        most, result = _WIDEST_ROW * (max(group.num_values for group in self.groups) + 1), []
        for level, varying in zip(self.encoding.levels, self.encoding.varying, strict=True):
            fields = [field for field in sorted(varying) if _FEW_VALUES < field.size <= most]
            masks = level["contexts"] | level["outcome"], level["contexts"]
            result.append([[field for field in fields if field.mask & mask] for mask in masks])
        return result

    def most_customers(self, blocks: sparse.csr_array) -> NDArray[np.int64]:
        """Return for each level the most that any of the [blocks, draws] can send it."""
        result, first = np.zeros(len(self.latent.levels), np.int64), 0
        for site, letters in self.encoding.sites:
            of_site, first = blocks[:, first : first + site.count], first + site.count
            most = np.diff(of_site.indptr).max(), (of_site @ letters.astype(np.int64)).max()
            for level in site.measure.hierarchy:
                result[self.encoding.number[level.identity]] += most[level.over == "characters"]
        return result

    def dish_keys(self, index: int, keys: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the keys of the dishes that these draws order at a level, as the index does."""
        level = self.encoding.levels[index]
        kinds = self.encoding.kinds[
            level["first_kind"] + (keys >> level["kind_shift"] & level["kind_mask"])
        ]
        fields = keys & (level["contexts"] | level["outcome"])
        return fields | kinds.astype(np.int64) << level["kind_shift"]

    def room(self, level: int, dishes: int, load: int) -> int:
        """Return how many dishes a level may make, if it has so many and a move brings `load`."""
        return min(
            self.possible[level][0], math.ceil(_SPARE_ROOM * dishes) + self.growth(level, load) + 8
        )

    def growth(self, level: int, load: int) -> int:
        """Return the most dishes that a move can make. A mixture looks up the old value's too."""
        return load * (1 + self.encoding.formats[level].has_mixtures)

    def _group(self, layers: tuple[int, ...], one_tag_per_word: bool) -> LayerGroup:
        latent, classes = self.latent, self.latent.classes
        entries = np.r_[tuple(latent.layers[number].entries for number in layers)].astype(np.int32)
        item_of = np.full(self.num_values, NOBODY, np.int32)
        item_of[entries] = counting(len(entries))
        items, words = item_of[np.append(*classes[:2])], np.tile(latent.corpus.words, 2)
        by_word = joined_by(items[items > NOBODY], words[items > NOBODY], len(entries))
        is_tied = latent.can_tie_words and by_word.max() + 1 < len(entries)
        tied = EntryBlocks(by_word, entries, self) if is_tied else None
        finest = tied if tied and one_tag_per_word else EntryBlocks(item_of[entries], entries, self)
        return LayerGroup(
            layers, entries, latent.layers[layers[0]].num_values, finest, tied or finest
        )

    def _arena(self, index: int, customers: int) -> Arena:
        level, measure = self.encoding.levels[index], self.latent.measures[index]
        dishes = self.room(index, customers, int(self.most_loads[index]))
        first, first_restaurant = (
            (self.arenas[-1].dishes.stop, self.arenas[-1].restaurants.stop) if index else (0, 0)
        )
        return Arena(
            self.latent.levels[index],
            range(first, first + dishes),
            range(first_restaurant, first_restaurant + min(dishes, self.possible[index][1])),
            int(level["hyper_group"]),
            None if level["parent"] == NONE else int(level["parent"]),
            self.encoding.base_of(index),
            isinstance(measure.base, Uniform),
            customers,
        )


def _links(latent: LatentStructure) -> tuple[LinkArrays, dict[int, slice]]:
    """Return the links, without their totals, and the run of totals of each summed layer."""
    links, targets, logs = [np.empty(0, LINK)], [counting(0)], [np.empty(0, np.float32)]
    runs, first = {}, 0
    for number, terms in latent.summed.items():
        layer = latent.layers[number]
        runs[number] = slice(first, first + layer.size * layer.num_values)
        for term in terms:
            more = np.empty(len(term.entries), LINK)
            more["entry"] = np.where(term.entries == NOBODY, latent.num_entries, term.entries)
            more["width"] = layer.num_values
            more["first_target"] = sum(map(len, targets)) + term.target_rows * term.targets[0].size
            more["first_log"] = sum(map(len, logs)) + term.log_rows * term.logs[0].size
            links.append(more[np.lexsort([more["first_target"], more["first_log"]])])
            targets.append(first + (term.targets.ravel() - layer.start) * layer.num_values)
            logs.append(term.logs.ravel().astype(np.float32))
        first = runs[number].stop
    joined = np.concatenate(links), np.concatenate(targets).astype(np.int32), np.concatenate(logs)
    return LinkArrays(*joined, np.empty(0, TOTAL)), runs


_CROWD = 10  # a row becomes a vector when it has one in so many of its field's values
_MOST_COPIES = 2**14  # of counts, that a proposal works on at once
_GROWTH = 1.25  # of a level's dishes, that the index has room for


class HashedWorkspace:
    """A hashed chain's seating, with the hash tables and working space that its moves need."""

    core: HashedChain  # once it is open

    def __init__(self, layout: HashedLayout, seating: Seating, franchise: Franchise) -> None:
        self._layout, self._values, self._franchise = layout, seating.tags, franchise
        self.keys = seating.keys.view(np.int64)[:, 0]
        self.links, self.rng = layout.links, franchise.rng
        self._opened: tuple[NDArray, int] | None = None

    @property
    def franchise(self) -> Franchise:
        if self._opened is None:
            self.open()
        return self._franchise

    def open(
        self, loads: NDArray | None = None, working_space: int = 0, is_empty: bool = False
    ) -> None:
        """Build the index, with room for a move that brings each level so many customers.

        By default that is one draw. working_space: of a scorer, which alone needs the rows.
        is_empty: whether there must be room for all draws instead.
        """
        layout, encoding, franchise = self._layout, self._layout.encoding, self._franchise
        loads = layout.single_loads if loads is None else loads
        self._opened = loads, working_space
        franchise.restaurants[:] = 0
        tables, rows, members, cells = list[tuple](), list[tuple](), 0, working_space
        for level, (arena, load) in enumerate(zip(layout.arenas, loads.tolist(), strict=True)):
            expected = math.ceil(_GROWTH * self._sort(level))
            wanted = layout.room(level, expected, load)
            room = len(arena.dishes) if is_empty else min(wanted, len(arena.dishes))
            spare = layout.growth(level, load) + 1 if room < layout.possible[level][0] else 0
            for which, items in enumerate((arena.dishes, arena.restaurants)):
                possible, first = layout.possible[level][which], 2 * len(loads) + len(rows)
                most = min(room, possible)
                slots = max(room + 1, 2 * (room if is_empty else expected))
                for field in layout.row_fields[level][which] if working_space else ():
                    crowd, width = max(field.size // _CROWD, 2), padded_length(field.size)
                    count = min(slots, 2 * (possible // field.size + 1))
                    rows.append((count, *[0] * 6, field.mask, field.shift, crowd, width))
                    members, cells = members + 4 * most, cells + most // crowd * width
                run = (
                    items.start,
                    items.start,
                    items.stop,
                    items.start + room - spare * (which == 0),
                )
                tables.append(
                    (min(slots, 2 * possible), *run, first, 2 * len(loads) + len(rows), *[0] * 4)
                )
        records = np.array([(0, *fields) for fields in (*tables, *rows)], index.TABLE)
        sizes = np.array([1 << int(slots).bit_length() for slots, *_ in (*tables, *rows)], np.int64)
        records["first_slot"], records["slot_mask"] = np.cumsum(sizes) - sizes, sizes - 1
        columns = int((records["end_rows"] - records["first_rows"]).max(initial=0))
        new_index = index.Index(
            encoding.levels,
            encoding.kinds,
            self.keys,
            records,
            slots=np.zeros(sizes.sum(), index.SLOT),
            members=np.empty(members, index.MEMBER),
            status=np.array([0, 0, working_space]),
            cells=aligned_empty(cells, np.float32),
            totals=aligned_empty(cells, np.float32),
            dish_cells=np.zeros((len(franchise.dishes), columns), np.int32),
            restaurant_cells=np.zeros((len(franchise.restaurants), columns), np.int32),
            first_hyper_groups=np.array(
                [arena.hyper_group for arena in layout.hyper_groups], np.int32
            ),
        )
        index.build_index(franchise, new_index, layout.parents_first)
        hashed = HashedFranchise(
            franchise, new_index, encoding.routing._replace(routes=encoding.routing.routes.copy())
        )
        self.core = HashedChain(
            hashed, encoding.draws, encoding.terms, encoding.functions, self._values, self.links
        )

    def make_room(self) -> None:
        """Rebuild the index if it is full. Call it only between two moves."""
        if self._opened and self.core.hashed.index.status[index.IS_FULL]:
            self.open(*self._opened)

    def occupied(self, level: int) -> tuple[NDArray[np.int64], Records]:
        """Return the keys and the dishes that have customers, sorted by the level's fields."""
        arena = self._layout.arenas[level].dishes
        dishes, keys = (
            array[arena.start : arena.stop] for array in (self._franchise.dishes, self.keys)
        )
        places = np.flatnonzero(dishes["customers"])
        places = places[np.argsort(self._layout.dish_keys(level, keys[places]))]
        return keys[places], dishes[places]

    def scorer(
        self, blocks: EntryBlocks, count: int, weights: tuple, damping: float
    ) -> proposal.HashedScorer:
        """Build the index and a scorer, to move these blocks among `count` values.

        weights: from `Constraints`.
        """
        encoding = self._layout.encoding
        lanes = padded_length(count)
        steps = len(encoding.routing.steps)
        vectors = 5 * steps + 1 + min(2 * int(blocks.loads.sum()), _MOST_COPIES)
        self.open(blocks.loads, vectors * lanes)
        allowed, first_allowed, table = weights
        return proposal.HashedScorer(
            allowed,
            first_allowed,
            table,
            damping,
            proposal=np.empty(lanes, np.float32),
            num_values=count,
            groups=np.empty(blocks.largest, proposal.GROUP),
            changed=np.empty(blocks.largest, np.int32),
            fields=np.empty(max(encoding.draws["terms"].max(initial=0), 1), proposal.FIELD),
            memos=np.zeros(2 << max(vectors, blocks.largest, 8).bit_length(), proposal.MEMO),
            steps=np.zeros(steps, proposal.STEP),
            working_space=vectors * lanes,
            status=np.zeros(3, np.int64),
        )

    def splitter(self, group: LayerGroup, weights: tuple) -> SplitMerge:
        """Build the index and the working space to split and merge a group's words.

        weights: those of its finest blocks, from `Constraints`.
        """
        self.open(group.words.loads)
        most = int(group.words.sizes.max())
        return SplitMerge(
            group.finest.blocks,
            group.finest.block_of_item[group.words.items],
            *weights,
            order=np.empty(most, np.int32),
            old=np.empty(most, np.int16),
            is_taken=np.empty(group.num_values, bool),
            chances=np.empty(padded_length(group.num_values)),
            ready=np.empty(group.finest.largest, np.int32),
        )  # type: ignore[call-arg, misc]

    def _sort(self, level: int) -> int:
        """Move the dishes that have customers to the front. Returns their number.

        Moves that scan the dishes are exact only if their order does not tell of the chain's past.
        """
        (keys, served), arena = self.occupied(level), self._layout.arenas[level].dishes
        for array, front in ((self.keys, keys), (self._franchise.dishes, served)):
            array[arena.start : arena.start + len(keys)] = front
            array[arena.start + len(keys) : arena.stop].view(np.uint8)[:] = 0
        return len(keys)
