"""The counts of each word, or group of words, that the search scores classes by."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.inference.collapsed.schedule import Pace
from ppl_pos.inference.collapsed.search.exchange import (
    CONCENTRATION,
    DISCOUNT,
    DISH,
    NONE,
    Groups,
    SparseRows,
)
from ppl_pos.inference.collapsed.structure import Observation, Structure
from ppl_pos.measures.context import CHAR, OUTCOME, letter_events, ranks
from ppl_pos.runtime.arrays import count_each
from ppl_pos.runtime.jit import Records
from ppl_pos.runtime.lanes import WIDTH

_RARE = 5  # tokens, up to which a group in a large text is not visited in every sweep


@dataclass(frozen=True, eq=False)
class CountedText:
    """The bigrams, characters and features of each word or group of words, as counts."""

    bigrams: sparse.csr_array  # [groups + 1, groups + 1] with the boundary last
    dishes: sparse.csr_array  # [groups, dishes but for the parents]
    tokens: NDArray  # [groups]
    types: NDArray  # [groups]
    dish_info: Records  # [dishes] DISH

    @classmethod
    def of(cls, structure: Structure) -> "CountedText":
        """Count single words, with the spelling and the features that the program observes."""
        corpus, spelling = structure.corpus, structure.as_hmm().observations[0].spelling
        num_words = len(corpus.vocabulary)
        dishes, dish_lists = [sparse.csr_array((num_words, 0))], list[Records]()
        for feature in structure.features:
            if feature.values is not None:
                counted = structure.counted(feature)
                entries = counted.weights * 1.0, (corpus.words[counted.tokens], counted.values)
                dishes.append(sparse.csr_array(entries, (num_words, feature.num_values)))
                dish_lists.append(_feature_dish_info(feature, len(dish_lists)))
        restaurants, characters = len(dish_lists), 1
        if spelling:
            events, first = letter_events(spelling.vocabulary, spelling.reverse)
            before, after = ranks([events[CHAR[-1]]]), ranks([events[OUTCOME]])
            _, example, pairs = np.unique(ranks([before, after]), True, True)
            dishes.append(sparse.csr_array((np.ones(len(pairs)), pairs, first)))
            parents = sum(map(len, dish_lists)) + len(example) + after[example]
            characters = after.max() + 1
            dish_lists.append(_dish_info(restaurants + before[example], parents, characters))
            restaurants += before.max() + 1
        dish_lists.append(_dish_info(np.full(characters, restaurants), NONE, characters))
        return cls(
            corpus._bigrams(),
            sparse.hstack(dishes, "csr"),
            corpus.frequencies,
            np.ones(num_words),
            np.concatenate(dish_lists),
        )

    @classmethod
    def tied(cls, structure: Structure) -> tuple["CountedText", NDArray]:
        """Count the words that the program ties as one group. Also returns [tokens] groups."""
        text, words = cls.of(structure), structure.corpus.words
        if structure.unit_of_word is None or len(structure.first_tokens) == len(text.tokens):
            return text, words
        return text.grouped(structure.unit_of_word), structure.units

    def grouped(self, groups: NDArray) -> "CountedText":
        """Add up the counts in larger groups. groups: the new group of each present one."""
        places = np.append(groups, groups.max() + 1), np.arange(len(groups) + 1)
        members = sparse.csr_array((np.ones(len(groups) + 1), places))
        return CountedText(
            members @ self.bigrams @ members.T,
            members[:-1, :-1] @ self.dishes,
            np.bincount(groups, self.tokens),
            np.bincount(groups, self.types),
            self.dish_info,
        )

    @property
    def entries(self) -> int:
        return self.bigrams.nnz + self.dishes.nnz

    def effort(self, num_tags: int) -> int:
        """Estimate the time of a sweep, in arbitrary units."""
        return self.entries * (num_tags + WIDTH)

    def due(self, sweep: int) -> NDArray[np.bool_]:
        """Return [groups] whether each is to be visited in this sweep."""
        wait = Pace.of(self.tokens.sum()).search_wait
        return (self.tokens > _RARE) | ((np.arange(len(self.tokens)) + sweep) % wait == 0)

    @cached_property
    def groups(self) -> Groups:
        """The same counts, as the compiled moves read them."""
        matrices = (self.bigrams.T, self.bigrams, self.dishes)
        before, after, dishes = map(_rows, matrices)
        tokens, types = self.tokens.astype(np.float32), self.types.astype(np.float32)
        return Groups(before, after, dishes, tokens, types)


def _dish_info(restaurants: NDArray, parents: NDArray | int, outcomes: int) -> Records:
    info = np.empty(len(restaurants), DISH)
    info["restaurant"], info["parent"] = restaurants, parents
    info["discount"], info["concentration"] = DISCOUNT, CONCENTRATION
    info["base"], info["offset"] = 1 / outcomes, -DISCOUNT
    return info


def _feature_dish_info(feature: Observation, restaurant: int) -> Records:
    """Describe a feature's dishes. The values' frequencies stand in for a base shared by tags."""
    info = _dish_info(np.full(feature.num_values, restaurant), NONE, feature.num_values)
    first, *below = feature.levels
    if first.strength and below and not below[0].given and feature.values is not None:
        counts = np.maximum(count_each(feature.values, feature.num_values), 1)
        info["base"] = counts / counts.sum()
        info["discount"], info["concentration"] = 0, first.strength
        info["offset"] = first.strength * info["base"]
    return info


def _rows(matrix: sparse.sparray) -> SparseRows:
    rows = matrix.tocsc().tocsr()  # which sorts the columns in linear time
    rows.sum_duplicates()
    starts, columns = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
    return SparseRows(starts, columns, rows.data.astype(np.float32))
