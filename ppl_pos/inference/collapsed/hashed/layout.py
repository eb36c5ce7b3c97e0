"""A latent structure as the arrays that the hashed core reads, and the sizes of those it writes."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.inference.collapsed.blocks import Partition, joined_by
from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.hashed.core.chain import HashedBlocks
from ppl_pos.inference.collapsed.hashed.core.links import LINK, TOTAL, LinkArrays
from ppl_pos.inference.collapsed.hashed.keys import Field
from ppl_pos.inference.collapsed.hashed.menu import Encoding
from ppl_pos.inference.collapsed.latent import LatentStructure
from ppl_pos.inference.collapsed.seating import Arena, BaseLayout
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.measures.hierarchy import Uniform
from ppl_pos.runtime.arrays import Indices, counting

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
            int(level["stratum"]),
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
