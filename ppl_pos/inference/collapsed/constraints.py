"""Partial supervision: the tags that each word, or each block of tokens, may take."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core.lanes import WIDTH
from ppl_pos.inference.collapsed.partition import Partition

Dictionary: TypeAlias = Mapping[str, Collection[int]]


class AllowedTags(NamedTuple):
    """A set of tags for each item, which is a word or a block."""

    sets: NDArray[np.int32]  # [items]
    masks: NDArray[np.float32]  # [sets, tags rounded up to whole vectors], as the proposal reads it

    @classmethod
    def of_words(
        cls, dictionary: Dictionary, vocabulary: Sequence[str], num_tags: int
    ) -> "AllowedTags":
        """A word that the dictionary lacks may take any tag, which is set 0."""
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
        """What all words of a block allow. words: [tokens]."""
        first = self._replace(sets=self.sets[words[partition.first_tokens]])
        if len(self.masks) == 1:
            return first
        others = np.flatnonzero(self.sets[words] != first.sets[partition.block_of_token])
        if len(others) == 0:
            return first
        return first.within(partition.total(1 - self.masks[self.sets[words[others]]], others) == 0)

    def within(self, possible: NDArray[np.bool_]) -> "AllowedTags":
        """Without the tags that are not [items, tags] possible."""
        both = (self.masks > 0)[self.sets]
        both[:, : possible.shape[1]] &= possible
        _, first, sets = np.unique(np.packbits(both, axis=1), True, True, axis=0)
        return AllowedTags(sets.ravel().astype(np.int32), both[first].astype(np.float32))

    def sizes(self) -> NDArray:
        """[items] how many tags each may take."""
        return self.masks.sum(axis=1)[self.sets]

    def enforce(self, tags: NDArray, rng: np.random.Generator) -> NDArray:
        """The [items] tags, with a random allowed one, if there is any, for each that is not."""
        result, wrong = tags.copy(), (self.masks[self.sets, tags] == 0) & (self.sizes() > 0)
        for index in np.unique(self.sets[wrong]):
            affected = wrong & (self.sets == index)
            result[affected] = rng.choice(np.flatnonzero(self.masks[index]), affected.sum())
        return result
