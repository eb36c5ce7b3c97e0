"""N-grams as rows of word ids, [n-grams, n], and collecting such rows from the lines of files.

With V words, id V is the sentence boundary: a start in the first column, and an end in the last.
"""

import warnings
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ppl_pos.errors import InputError

PAST_THE_END = -1


class Grams(NamedTuple):
    """The n-grams of one order. Once `merged`, they are distinct and sorted."""

    rows: NDArray[np.int32]
    values: NDArray  # [n-grams] counts, or probabilities

    def merged(self) -> "Grams":
        """Return the distinct rows, sorted, with the values of equal rows added up."""
        first, numbers = distinct(self.rows)
        totals = np.zeros(len(first), self.values.dtype)
        np.add.at(totals, numbers, self.values)
        return Grams(self.rows[first], totals)

    def where(self, kept: NDArray) -> "Grams":
        return Grams(self.rows[kept], self.values[kept])


def joined(*parts: Grams) -> Grams:
    return Grams(*map(np.concatenate, zip(*parts, strict=True)))


def distinct(rows: NDArray) -> tuple[NDArray, NDArray]:
    """Return where each distinct row first stands, in sorted order, and each row's rank."""
    keys, base = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 2
    for column in rows.T:
        if keys.max(initial=0) >= 2**63 // base - 1:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column + 1
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return first, numbers


def find(table: NDArray, wanted: NDArray) -> NDArray[np.int64]:
    """Return where each wanted row stands in a table of distinct rows, or -1."""
    first, numbers = distinct(np.concatenate([table, wanted]))
    places = first[numbers[len(table) :]]
    return np.where(places < len(table), places, -1)


def windows(stream: NDArray, boundary: int, order: int) -> Grams:
    """Count each bigram of a text together with the words that follow it in its sentence.

    stream: word ids, with one boundary before, between and after the sentences.
    """
    padded = np.append(stream, [PAST_THE_END] * (order - 2)).astype(np.int32)
    rows = sliding_window_view(padded, order).copy()
    for column in range(2, order):
        rows[np.isin(rows[:, column - 1], (boundary, PAST_THE_END)), column] = PAST_THE_END
    return Grams(rows, np.ones(len(rows), np.int64)).merged()


def frequent_prefixes(counted: Grams, cutoff: int) -> list[Grams]:
    """Turn `windows` into all the bigrams, and the longer n-grams that occur `cutoff` times."""
    orders = []
    for n in range(2, counted.rows.shape[1] + 1):
        whole = counted.where(counted.rows[:, n - 1] != PAST_THE_END)
        grams = Grams(whole.rows[:, :n], whole.values).merged()
        orders.append(grams.where(grams.values >= (cutoff if n > 2 else 1)))
    return orders


START, END = "<S>", "</S>"
_MARKS = {START: -1, "<s>": -1, END: -2, "</s>": -2}
_LINES_A_FILE = 2**40  # a place is its file's index times this, plus its line


class ListedGrams(NamedTuple):
    """The n-grams of one order, with the file and line of each."""

    grams: Grams
    places: NDArray[np.int64]  # [n-grams] for `Listing.where`


class Listing:
    """Collects the n-grams of files, and numbers their words. Both marks become the boundary."""

    def __init__(self, name: str, typecode: str) -> None:
        """Start an empty listing. typecode: that of the values, as `array` takes it."""
        self.name, self._files = name, list[str]()
        self._ids: dict[str, int] = defaultdict(count().__next__, _MARKS)
        self._orders: dict[int, tuple[array, ...]] = defaultdict(
            lambda: (array("i"), array(typecode), array("q"))
        )

    def open(self, file: str) -> None:
        self._files.append(file)

    def add(self, words: Sequence[str], value: float, line: int) -> None:
        ids, values, places = self._orders[len(words)]
        ids.extend(map(self._ids.__getitem__, words))
        values.append(value)
        places.append((len(self._files) - 1) * _LINES_A_FILE + line)

    def where(self, place: int) -> str:
        file, line = divmod(int(place), _LINES_A_FILE)
        return f"{self._files[file]}, line {line}"

    def finish(self, form: Callable[[str], str]) -> tuple[list[str], list[ListedGrams]]:
        """Return the vocabulary, as `form` gives each word, and the orders from unigrams up.

        The unigram of the start mark is left out: that of the end stands for the boundary.
        """
        forms = [form(word) for word in self._ids if word not in _MARKS]
        ids = {word: index for index, word in enumerate(dict.fromkeys(forms))}
        renumber = np.array([*map(ids.__getitem__, forms), len(ids), len(ids)], np.int32)
        orders, starts, ends = [], False, False
        for n in range(1, max(self._orders, default=0) + 1):
            flat, values, places = map(np.asarray, self._orders[n])
            rows = flat.reshape(-1, n)
            sound = (rows[:, 1:] != _MARKS[START]).all(1) & (rows[:, :-1] != _MARKS[END]).all(1)
            if not sound.all():
                self.warn(places[~sound], "have a sentence mark inside, and are left out")
            kept = sound & ((rows >= 0).any(axis=1) if n > 1 else rows[:, 0] != _MARKS[START])
            if n > 1:
                starts |= bool((rows[kept, 0] < 0).any())
                ends |= bool((rows[kept, -1] < 0).any())
            orders.append(ListedGrams(Grams(renumber[rows[kept]], values[kept]), places[kept]))
        if len(orders) < 2:
            raise InputError(f"{self.name} has no bigrams or longer n-grams: are files missing?")
        if not (starts and ends):
            raise InputError(
                f"{self.name} has no n-gram that {'ends' if starts else 'starts'} a sentence: the "
                f"marks {START} and {END}, or <s> and </s>, are needed"
            )
        return list(ids), orders

    def warn(self, places: NDArray, fault: str) -> None:
        message = f"{len(places):,} n-grams {fault}; the first is at {self.where(places.min())}"
        warnings.warn(message, stacklevel=2)


def by_frequency(
    vocabulary: Sequence[str], frequencies: NDArray, orders: Sequence[Grams]
) -> tuple[list[str], list[Grams]]:
    """Renumber words by frequency, with ties by code point, so files can be in any order."""
    alphabetical = np.array(sorted(range(len(vocabulary)), key=vocabulary.__getitem__))
    ranked = alphabetical[np.argsort(-frequencies[alphabetical], stable=True)]
    renumber = np.append(np.argsort(ranked), len(ranked)).astype(np.int32)
    renumbered = [Grams(renumber[rows], values).merged() for rows, values in orders]
    return [vocabulary[word] for word in ranked], renumbered
