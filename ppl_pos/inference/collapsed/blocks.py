"""Blocks of tokens or latent entries that move together, and the values that each may take.

A dictionary limits those values, and so do the program's tabulated sites.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ppl_pos.corpus.type_tags import most_common_tags
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.latent import is_possible
from ppl_pos.runtime.arrays import Indices, counting, gather
from ppl_pos.runtime.lanes import WIDTH


class Partition:
    """A division of tokens, or of latent entries, into blocks that move together."""

    def __init__(self, block_of_item: Indices) -> None:
        self.block_of_item, count = block_of_item, int(block_of_item.max()) + 1
        self.starts, self.items = starts_and_order([block_of_item], count)
        self.sizes, self.first_items = np.diff(self.starts), self.items[self.starts[:-1]]

    def total(self, values: NDArray, items: NDArray) -> NDArray:
        """Return [blocks, ...] sums of the values, each of which belongs to one of these items."""
        entries = (np.ones(len(items), values.dtype), self.block_of_item[items])
        shape = (len(self.sizes), len(items))
        return sparse.csc_array((*entries, np.arange(len(items) + 1)), shape) @ values

    def has_one_tag(self, tags: NDArray) -> NDArray[np.bool_]:
        """Return [blocks] whether the [items] tags agree within each block."""
        differs = tags != gather(tags[self.first_items], self.block_of_item)
        return np.bincount(self.block_of_item[differs], minlength=len(self.sizes)) == 0


def joined_by(items: NDArray, ties: NDArray, count: int) -> Indices:
    """Return the block of each of so many items, where those that share a tie share a block."""
    shape = (count + int(ties.max(initial=0)) + 1,) * 2
    links = sparse.coo_array((np.ones(len(items), bool), (items, count + ties)), shape)
    return connected_components(links, directed=False)[1][:count].astype(np.int32)


def starts_and_order(owners: Sequence[NDArray], count: int) -> tuple[Indices, Indices]:
    """Sort these arrays' items by owner. Returns where each owner starts, and the order."""
    joined = owners[0] if len(owners) == 1 else np.concatenate([np.empty(0, np.int32), *owners])
    entries = np.ones(len(joined), bool), joined, counting(len(joined) + 1)
    rows = sparse.csc_array(entries, (count, len(joined))).tocsr()  # a counting sort
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32, copy=False)


Dictionary: TypeAlias = Mapping[str, Collection[int]]


class AllowedTags(NamedTuple):
    """A set of tags for each item, which is a word or a block."""

    sets: NDArray[np.int32]  # [items]
    masks: NDArray[np.float32]  # [sets, tags rounded up to whole vectors], as the proposal reads it

    @classmethod
    def of_words(
        cls, dictionary: Dictionary, vocabulary: Sequence[str], num_tags: int
    ) -> "AllowedTags":
        """Read a dictionary. A word that it lacks may take any tag, which is set 0."""
        sets = {frozenset(range(num_tags)): 0}
        chosen = {}
        for word, tags in dictionary.items():
            allowed = frozenset(tags)
            if not allowed or not all(
                isinstance(t, Integral) and 0 <= t < num_tags for t in allowed
            ):
                raise InputError(
                    f"the dictionary gives '{word}' the tags {set(allowed) or 'none'}: it needs "
                    f"one or more integers from 0 to {num_tags - 1}"
                )
            chosen[word] = sets.setdefault(allowed, len(sets))
        masks = np.zeros((len(sets), math.ceil(num_tags / WIDTH) * WIDTH), np.float32)
        for allowed, index in sets.items():
            masks[index, list(allowed)] = 1.0
        return cls(np.array([chosen.get(word, 0) for word in vocabulary], np.int32), masks)

    def of_blocks(self, partition: Partition, words: NDArray) -> "AllowedTags":
        """Return the tags that all words of each block allow. words: [items]."""
        first = self._replace(sets=self.sets[words[partition.first_items]])
        if len(self.masks) == 1:
            return first
        others = np.flatnonzero(self.sets[words] != first.sets[partition.block_of_item])
        if len(others) == 0:
            return first
        return first.within(partition.total(1 - self.masks[self.sets[words[others]]], others) == 0)

    def within(self, possible: NDArray[np.bool_]) -> "AllowedTags":
        """Return the sets without the tags that are not [items, tags] possible."""
        both = (self.masks > 0)[self.sets]
        both[:, : possible.shape[1]] &= possible
        _, first, sets = np.unique(np.packbits(both, axis=1), True, True, axis=0)
        return AllowedTags(sets.ravel().astype(np.int32), both[first].astype(np.float32))

    def sizes(self) -> NDArray:
        """Return [items] how many tags each may take."""
        return self.masks.sum(axis=1)[self.sets]

    def enforce(self, tags: NDArray, rng: np.random.Generator) -> NDArray:
        """Replace each of the [items] tags that is barred by a random allowed one, if any."""
        result, wrong = tags.copy(), (self.masks[self.sets, tags] == 0) & (self.sizes() > 0)
        for index in np.unique(self.sets[wrong]):
            affected = wrong & (self.sets == index)
            result[affected] = rng.choice(np.flatnonzero(self.masks[index]), affected.sum())
        return result


class Constraints:
    """The values that blocks of some items may take. A table has a row for each finest block."""

    def __init__(self, finest: Partition, by_word: AllowedTags, words: NDArray) -> None:
        """words: [items]."""
        self._finest = finest
        self._allowed = allowed = cache(lambda partition: by_word.of_blocks(partition, words))
        self.free = cache(lambda partition: allowed(partition).sizes() > 1)

    def possible(self, partition: Partition, table: NDArray | None) -> AllowedTags:
        allowed = self._allowed(partition)
        if table is None or is_possible(table).all():
            return allowed
        return allowed.within(is_possible(self._by_block(partition, table)))

    def enforce(
        self, tags: NDArray, first: Partition, table: NDArray | None, rng: np.random.Generator
    ) -> NDArray[np.int16]:
        """Return the [items] tags, with one that is possible for each block of a first sweep."""
        for partition in dict.fromkeys([first, self._finest]):
            if len(partition.sizes) < len(tags):
                tags = most_common_tags(partition.block_of_item, tags, rng)
            else:
                tags = tags[partition.first_items]
            tags = self.possible(partition, table).enforce(tags, rng)
            tags = gather(tags.astype(np.int16), partition.block_of_item)
        return tags

    def weights(self, partition: Partition, table: NDArray | None) -> tuple[NDArray, ...]:
        """Return the `allowed`, `first_allowed` and `table` of a scorer."""
        (sets, masks), scores = self._allowed(partition), np.empty(0, np.float32)
        if table is not None:
            scores = np.where(masks > 0, np.float32(0), np.float32(-np.inf))[sets]
            scores[:, : table.shape[1]] += self._by_block(partition, table)
            scores[~is_possible(scores)] = -np.inf
            scores -= np.maximum(scores.max(axis=1, keepdims=True), np.float32(-1e38))
        return masks.ravel(), sets * masks.shape[1], scores.ravel()

    def _by_block(self, partition: Partition, table: NDArray) -> NDArray:
        finest = self._finest
        return table if partition is finest else partition.total(table, finest.first_items)
