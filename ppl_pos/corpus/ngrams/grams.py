"""N-grams as rows of word ids: [n-grams, n].

With V words, id V is the sentence boundary: a start in the first column, and an end in the last.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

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
