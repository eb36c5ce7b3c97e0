"""N-grams as files list them, with their words numbered and their places known."""

import warnings
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.ngrams.grams import Grams
from ppl_pos.errors import InputError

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
