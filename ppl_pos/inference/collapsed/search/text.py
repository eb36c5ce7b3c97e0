"""What each word, or each group of words, brings to its class."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.inference.collapsed.pace import Pace
from ppl_pos.inference.collapsed.search.exchange import (
    CONCENTRATION,
    DISCOUNT,
    DISH,
    NONE,
    Groups,
    Rows,
)
from ppl_pos.inference.collapsed.structure import Observation, Structure
from ppl_pos.measures.context import CHAR, OUTCOME, letter_events, ranks
from ppl_pos.runtime.arrays import count_each
from ppl_pos.runtime.jit import Records
from ppl_pos.runtime.lanes import WIDTH

_RARE = 5  # tokens


@dataclass(frozen=True, eq=False)
class CountedText:
    bigrams: sparse.csr_array  # [groups + 1, groups + 1] with the boundary last
    dishes: sparse.csr_array  # [groups, dishes but for the parents]
    tokens: NDArray  # [groups]
    types: NDArray  # [groups]
    menu: Records  # [dishes] DISH

    @classmethod
    def of(cls, structure: Structure) -> "CountedText":
        """Of single words, with the spelling and the features that the program observes."""
        corpus, spelling = structure.corpus, structure.as_hmm().observations[0].spelling
        num_words = len(corpus.vocabulary)
        dishes, menus = [sparse.csr_array((num_words, 0))], list[Records]()
        for own in structure.features:
            if own.values is not None:
                counted = structure.counted(own)
                entries = counted.weights * 1.0, (corpus.words[counted.tokens], counted.values)
                dishes.append(sparse.csr_array(entries, (num_words, own.num_values)))
                menus.append(_feature_menu(own, len(menus)))
        restaurants, characters = len(menus), 1
        if spelling:
            events, first = letter_events(spelling.vocabulary, spelling.reverse)
            before, after = ranks([events[CHAR[-1]]]), ranks([events[OUTCOME]])
            _, example, pairs = np.unique(ranks([before, after]), True, True)
            dishes.append(sparse.csr_array((np.ones(len(pairs)), pairs, first)))
            parents = sum(map(len, menus)) + len(example) + after[example]
            characters = after.max() + 1
            menus.append(_menu(restaurants + before[example], parents, characters))
            restaurants += before.max() + 1
        menus.append(_menu(np.full(characters, restaurants), NONE, characters))
        return cls(
            corpus._bigrams(),
            sparse.hstack(dishes, "csr"),
            corpus.frequencies,
            np.ones(num_words),
            np.concatenate(menus),
        )

    @classmethod
    def tied(cls, structure: Structure) -> tuple["CountedText", NDArray]:
        """With the words that the program ties as one group. Also returns [tokens] the groups."""
        text, words = cls.of(structure), structure.corpus.words
        if structure.unit_of_word is None or len(structure.first_tokens) == len(text.tokens):
            return text, words
        return text.grouped(structure.unit_of_word), structure.units

    def grouped(self, groups: NDArray) -> "CountedText":
        """groups: the new group of each of its own."""
        places = np.append(groups, groups.max() + 1), np.arange(len(groups) + 1)
        members = sparse.csr_array((np.ones(len(groups) + 1), places))
        return CountedText(
            members @ self.bigrams @ members.T,
            members[:-1, :-1] @ self.dishes,
            np.bincount(groups, self.tokens),
            np.bincount(groups, self.types),
            self.menu,
        )

    @property
    def entries(self) -> int:
        return self.bigrams.nnz + self.dishes.nnz

    def effort(self, num_tags: int) -> int:
        """Roughly in proportion to the time of a sweep."""
        return self.entries * (num_tags + WIDTH)

    def due(self, sweep: int) -> NDArray[np.bool_]:
        """[groups] which to visit."""
        wait = Pace.of(self.tokens.sum()).search_wait
        return (self.tokens > _RARE) | ((np.arange(len(self.tokens)) + sweep) % wait == 0)

    @cached_property
    def groups(self) -> Groups:
        """As the compiled moves read it."""
        matrices = (self.bigrams.T, self.bigrams, self.dishes)
        before, after, dishes = map(_rows, matrices)
        tokens, types = self.tokens.astype(np.float32), self.types.astype(np.float32)
        return Groups(before, after, dishes, tokens, types)


def _menu(restaurants: NDArray, parents: NDArray | int, outcomes: int) -> Records:
    menu = np.empty(len(restaurants), DISH)
    menu["restaurant"], menu["parent"], menu["base"] = restaurants, parents, 1 / outcomes
    menu["discount"], menu["concentration"], menu["offset"] = DISCOUNT, CONCENTRATION, -DISCOUNT
    return menu


def _feature_menu(own: Observation, restaurant: int) -> Records:
    """A base that all tags share comes out near the values' frequencies, which stand in for it."""
    menu = _menu(np.full(own.num_values, restaurant), NONE, own.num_values)
    first, *below = own.levels
    if first.strength and below and not below[0].given and own.values is not None:
        counts = np.maximum(count_each(own.values, own.num_values), 1)
        menu["base"] = counts / counts.sum()
        menu["discount"], menu["concentration"] = 0, first.strength
        menu["offset"] = first.strength * menu["base"]
    return menu


def _rows(matrix: sparse.sparray) -> Rows:
    rows = matrix.tocsc().tocsr()  # which sorts the columns in linear time
    rows.sum_duplicates()
    starts, columns = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
    return Rows(starts, columns, rows.data.astype(np.float32))
