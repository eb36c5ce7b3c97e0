"""Merging classes greedily, by an approximation to the log joint that is quick to update.

Tag bigrams and features count at their highest likelihood. Words and their character bigrams count
as Pitman-Yor restaurants with one table a dish. A start need not be exact.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import gammaln, xlogy

from ppl_pos.inference.collapsed.structure import Spelling, Structure
from ppl_pos.measures.context import CHAR, OUTCOME, letter_events

Counts: TypeAlias = NDArray[np.int64]

_DISCOUNT = 0.5  # the concentration is 1


class Merger:
    """What each word type brings to its class. Only `merge` depends on the classes."""

    def __init__(self, structure: Structure) -> None:
        corpus, spelling = structure.corpus, structure.words and structure.words.spelling
        self._bigrams, self._frequencies = corpus._bigrams(), corpus.frequencies
        self._features = [
            sparse.csr_array(
                (np.ones(len(own.tokens), np.int64), (corpus.words[own.tokens], own.values)),
                (len(corpus.vocabulary), own.num_values),
            )
            for own in structure.features
        ]
        self._spelling = _Spelling(spelling) if spelling else None

    def merge(self, word_tags: NDArray, before: int, after: int) -> NDArray[np.int64]:
        """From [word types] tags below `before` to tags below `after`."""
        words = np.arange(len(word_tags) + 1)
        members = sparse.csr_array((np.ones_like(words), (np.append(word_tags, before), words)))
        neighbours = _Neighbours((members @ self._bigrams @ members.T).toarray())
        members = members[:-1, :-1]
        contents: list[_Words | _Feature | _Letters] = [
            _Words(members @ self._frequencies, members.sum(axis=1)),
            *(_Feature((members @ feature).toarray()) for feature in self._features),
        ]
        if self._spelling:
            contents.append(_Letters(self._spelling, (members @ self._spelling.letters).toarray()))

        def own_gains(tag: int) -> NDArray[np.float64]:
            return np.sum([part.gains(tag) for part in contents], axis=0)

        own, merged_into = np.array([own_gains(tag) for tag in range(before)]), np.arange(before)
        for _ in range(before - after):
            alive = merged_into == np.arange(before)
            gains = np.where(np.triu(np.outer(alive, alive), 1), own + neighbours.gains(), -np.inf)
            kept, freed = divmod(int(gains.argmax()), before)
            for part in (neighbours, *contents):
                part.merge(kept, freed)
            own[kept] = own[:, kept] = own_gains(kept)
            merged_into[merged_into == freed] = kept
        return np.unique(merged_into, return_inverse=True)[1][word_tags]


class _Neighbours:
    """sum_cd f(n_cd) - sum_c f(n_c), for f(n) = n log n. The last class is the boundary."""

    def __init__(self, bigrams: Counts) -> None:
        self._bigrams = bigrams
        self._pooled = np.array([self._pooled_with(tag) for tag in range(len(bigrams))])

    def gains(self) -> NDArray[np.float64]:
        """[tags, tags]. `_pooled` is wrong about the four counts within a pair."""
        n, sizes = self._bigrams, self._bigrams.sum(axis=1)
        aa, ab, ba, bb = n.diagonal()[:, None], n, n.T, n.diagonal()
        meeting = _gain(_f, aa + ab, ba + bb) - _gain(_f, aa, ba) - _gain(_f, ab, bb)
        return (self._pooled + meeting - _gain(_f, sizes[:, None], sizes))[:-1, :-1]

    def merge(self, kept: int, freed: int) -> None:
        for counts in (self._bigrams, self._bigrams.T):
            first, second = counts[:, kept], counts[:, freed]
            for column, sign in ((first + second, 1), (first, -1), (second, -1)):
                self._pooled += sign * _gain(_f, column[:, None], column)
        for counts in (self._bigrams, self._bigrams.T):
            _move(counts, kept, freed)
        self._pooled[kept] = self._pooled[:, kept] = self._pooled_with(kept)

    def _pooled_with(self, tag: int) -> NDArray[np.float64]:
        n = self._bigrams
        return _gain(_f, n[tag], n).sum(axis=1) + _gain(_f, n.T[tag], n.T).sum(axis=1)


class _Feature:
    """sum_cv f(n_cv) - sum_c f(n_c)."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts  # [tags, values]

    def gains(self, tag: int) -> NDArray[np.float64]:
        sizes = self._counts.sum(axis=1)
        return _gain(_f, self._counts[tag], self._counts).sum(axis=1) - _gain(_f, sizes[tag], sizes)

    def merge(self, kept: int, freed: int) -> None:
        _move(self._counts, kept, freed)


class _Words:
    def __init__(self, tokens: Counts, types: Counts) -> None:
        self._tokens, self._types = tokens, types  # [tags]

    def gains(self, tag: int) -> NDArray[np.float64]:
        opened = _gain(_log_opened, self._types[tag], self._types)
        return opened - _gain(_log_seated, self._tokens[tag], self._tokens)

    def merge(self, kept: int, freed: int) -> None:
        _move(self._tokens, kept, freed)
        _move(self._types, kept, freed)


class _Spelling:
    """A dish is a character after another, and its restaurant is the earlier character."""

    def __init__(self, spelling: Spelling) -> None:
        events, first = letter_events(spelling.vocabulary, spelling.reverse)
        codes = (events[CHAR[-1]].astype(np.int64) << 32) + events[OUTCOME]
        _, example, dishes = np.unique(codes, return_index=True, return_inverse=True)
        self.letters = sparse.csr_array((np.ones_like(dishes), dishes, first))  # [words, dishes]
        self.restaurant = np.unique(events[CHAR[-1]][example], return_inverse=True)[1]  # ascending
        _, character, tables = np.unique(
            events[OUTCOME][example], return_inverse=True, return_counts=True
        )
        self.log_base = np.log(tables[character] / len(example))
        n = np.arange(2 * len(codes) + 1)
        self.log_table, self.log_opened, self.log_seated = (
            function(n).take for function in (_log_table, _log_opened, _log_seated)
        )


class _Letters:
    def __init__(self, spelling: _Spelling, customers: Counts) -> None:
        self._spelling, self._customers = spelling, customers  # [tags, dishes]
        self._starts = np.flatnonzero(np.diff(spelling.restaurant, prepend=-1))
        self._totals = np.add.reduceat(customers, self._starts, axis=1)  # [tags, restaurants]
        self._tables = np.add.reduceat(customers > 0, self._starts, axis=1, dtype=int)

    def gains(self, tag: int) -> NDArray[np.float64]:
        """A dish that both classes serve loses a table, and with it a draw from the base."""
        spelling, dishes = self._spelling, np.flatnonzero(self._customers[tag])
        if len(dishes) == 0:
            return np.zeros(len(self._customers))
        customers = self._customers[:, dishes]
        restaurants, starts = np.unique(spelling.restaurant[dishes], return_index=True)
        tables, totals = self._tables[:, restaurants], self._totals[:, restaurants]
        common = np.add.reduceat(customers > 0, starts, axis=1, dtype=int)
        by_restaurant = spelling.log_opened(tables[tag] + tables - common)
        by_restaurant -= spelling.log_opened(tables[tag]) + spelling.log_opened(tables)
        by_restaurant -= _gain(spelling.log_seated, totals[tag], totals)
        by_dish = _gain(spelling.log_table, customers[tag], customers)
        by_dish -= (customers > 0) * spelling.log_base[dishes]
        return by_dish.sum(axis=1) + by_restaurant.sum(axis=1)

    def merge(self, kept: int, freed: int) -> None:
        _move(self._customers, kept, freed)
        _move(self._totals, kept, freed)
        self._tables[kept] = np.add.reduceat(self._customers[kept] > 0, self._starts, dtype=int)
        self._tables[freed] = 0


def _gain(function: Callable, first: Counts, second: Counts) -> NDArray[np.float64]:
    return function(first + second) - function(first) - function(second)


def _move(counts: Counts, kept: int, freed: int) -> None:
    counts[kept] += counts[freed]
    counts[freed] = 0


def _f(n: Counts) -> NDArray[np.float64]:
    return xlogy(n, n)


def _log_table(customers: Counts) -> NDArray[np.float64]:
    """log (1 - a) (2 - a) ... (n - 1 - a)."""
    return gammaln(np.maximum(customers, 1) - _DISCOUNT) - gammaln(1 - _DISCOUNT)


def _log_opened(tables: Counts) -> NDArray[np.float64]:
    """log b (b + a) ... (b + (T - 1) a)."""
    return tables * np.log(_DISCOUNT) + gammaln(1 / _DISCOUNT + tables) - gammaln(1 / _DISCOUNT)


def _log_seated(customers: Counts) -> NDArray[np.float64]:
    """log b (b + 1) ... (b + N - 1)."""
    return gammaln(1 + customers)
