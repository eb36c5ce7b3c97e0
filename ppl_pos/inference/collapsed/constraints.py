"""Partial supervision: the tags that each word may take."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core.lanes import WIDTH

Dictionary: TypeAlias = Mapping[str, Collection[int]]


class AllowedTags:
    """A set of tags for each word. A word that the dictionary lacks may take any tag."""

    def __init__(self, dictionary: Dictionary, vocabulary: Sequence[str], num_tags: int) -> None:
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
        self.set_of_word = np.array([chosen.get(word, 0) for word in vocabulary], np.int32)
        # [sets, tags rounded up to whole vectors], as the proposal reads it
        self.masks = np.zeros((len(sets), math.ceil(num_tags / WIDTH) * WIDTH), np.float32)
        for allowed, index in sets.items():
            self.masks[index, list(allowed)] = 1.0

    def has_choice(self) -> NDArray[np.bool_]:
        """[word types] whether more than one tag is allowed."""
        return (self.masks.sum(axis=1) > 1)[self.set_of_word]

    def enforce(self, words: NDArray, tags: NDArray, rng: np.random.Generator) -> NDArray:
        """The tags of the words, with a random allowed one in place of each that is not."""
        sets, result = self.set_of_word[words], tags.copy()
        wrong = self.masks[sets, tags] == 0
        for index in np.unique(sets[wrong]):
            affected = wrong & (sets == index)
            result[affected] = rng.choice(np.flatnonzero(self.masks[index]), affected.sum())
        return result
