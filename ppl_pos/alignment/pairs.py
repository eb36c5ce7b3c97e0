"""The outcomes of the translation tables: pairs of words, as one side explains the other."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.alignment.bitext import SentencePair
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.runtime.arrays import Indices
from ppl_pos.runtime.jit import entry_point

NAMES = ("forward", "reverse")

_CELLS_IN_PART = 4_000_000


class Pair(NamedTuple):
    """A word and what it is a translation of. In the direction "reverse", it is a source word."""

    given: str | None  # None if the word has no link
    word: str | None  # None stands for all the words that have no pair with the given one
    reverse: bool

    def __str__(self) -> str:
        return f"{self.given or ''} {self.word or ''}"


class Sides(NamedTuple):
    """A parallel text as numbers. Every sentence has words."""

    source: NumberedText
    target: NumberedText

    @classmethod
    def of(cls, bitext: Sequence[SentencePair]) -> "Sides":
        return cls(*(NumberedText.of(pair[side] for pair in bitext) for side in (0, 1)))

    def parts(self) -> list[slice]:
        return parts_of(self.source.lengths.astype(np.int64) * self.target.lengths)

    def meetings(self) -> sparse.csr_array:
        """[source types, target types] whether the two words share a line."""
        source, target = (
            sparse.csr_array(
                (np.ones(len(side.ids), bool), side.ids, _starts(side)),
                (len(side.lengths), len(side.forms)),
            )
            for side in self
        )
        return (source.T @ target).tocsr().sorted_indices()

    def table_of(self, pairs: Iterable[Sequence[str]]) -> sparse.csr_array:
        """[source types, target types] whether a pair of words is one of these."""
        source, target = ({form: n for n, form in enumerate(side.forms)} for side in self)
        ids = [(source[s], target[t]) for s, t in pairs if s in source and t in target]
        entries = np.ones(len(ids), bool), tuple(np.array(ids, np.int32).reshape(-1, 2).T)
        return sparse.csr_array(entries, (len(source), len(target)))


class Cells(NamedTuple):
    """Every way to link each word of some sentences."""

    shapes: NDArray[np.int64]  # [sentences, 2] the words to explain, and the given ones
    outcomes: Indices  # for each sentence [words, 1 + given words], with no link first


class Direction:
    """Its outcomes are a sparse table with a row for each given word, and a column for each word.

    Row 0 is for having no link, and has every word. Column 0 is for the rest: all the words that a
    row lacks, which share one outcome by their frequencies. Were a rare word's translations
    normalized among its own pairs, it would explain them all.
    """

    def __init__(
        self, sides: Sides, paired: sparse.sparray, frequencies: Mapping[str, int], reverse: bool
    ) -> None:
        """paired: [source types, target types] which have an outcome of their own."""
        self.name, self.reverse, self.parts = NAMES[reverse], reverse, sides.parts()
        self.given, self.words = reversed(sides) if reverse else sides
        rows, columns = len(self.given.forms), len(self.words.forms)
        own = paired.T if reverse else paired
        blocks = [[np.ones((1, 1)), np.ones((1, columns))], [np.ones((rows, 1)), own]]
        table = sparse.block_array(blocks, format="csr", dtype=bool).sorted_indices()
        self._row_starts, self.columns = (
            table.indptr.astype(np.int32),
            table.indices.astype(np.int32),
        )
        self.groups = np.repeat(np.arange(rows + 1), np.diff(table.indptr))  # [outcomes] their rows

        counts = np.array([0, *(frequencies.get(form, 1) for form in self.words.forms)])
        self.log_unigrams = float(np.log(counts[1:]) @ np.bincount(self.words.ids))  # unnormalized
        counts = counts[self.columns]
        rest = sum(frequencies.values()) - np.bincount(self.groups, counts)
        counts[self.columns == 0] = np.maximum(rest, 1)
        self.log_frequencies = np.log(counts)  # [outcomes]

    @cached_property
    def pairs(self) -> list[Pair]:
        given, words = [None, *self.given.forms], [None, *self.words.forms]
        ids = zip(self.groups.tolist(), self.columns.tolist(), strict=True)
        return [Pair(given[row], words[column], self.reverse) for row, column in ids]

    def cells(self, sentences: slice) -> Cells:
        lengths = (side.lengths[sentences] for side in (self.words, self.given))
        shapes = np.stack([*lengths], axis=1, dtype=np.int64)
        words, given = (
            s.ids[s.lengths[: sentences.start].sum() :] for s in (self.words, self.given)
        )
        outcomes = np.empty(shapes[:, 0] @ (shapes[:, 1] + 1), np.int32)
        _find_outcomes(shapes, words, given, self._row_starts, self.columns, outcomes)
        return Cells(shapes, outcomes)


def parts_of(cells: ArrayLike) -> list[slice]:
    """Runs of sentences with about equal numbers of cells, few enough to hold at once.

    cells: [sentences] the product of the two lengths.
    """
    ends = np.cumsum(cells)
    cuts = np.linspace(0, ends[-1], -(-ends[-1] // _CELLS_IN_PART) + 1)
    return [slice(*run) for run in pairwise(np.unique(ends.searchsorted(cuts, "right")))]


def count_words(bitext: Sequence[SentencePair]) -> list[Counter[str]]:
    """Of the side that each direction explains."""
    return [Counter(chain.from_iterable(pair[side] for pair in bitext)) for side in (1, 0)]


def directions_of(
    sides: Sides, paired: sparse.sparray, frequencies: Sequence[Mapping[str, int]]
) -> list[Direction]:
    return [Direction(sides, paired, frequencies[reverse], reverse) for reverse in (False, True)]


def by_sentence(shapes: NDArray, values: NDArray) -> Iterator[NDArray]:
    """Views of [cells] values, as each sentence's [words, 1 + given words]."""
    start = 0
    for words, given in shapes.tolist():
        yield values[start : (start := start + words * (given + 1))].reshape(words, -1)


def _starts(side: NumberedText) -> NDArray:
    return np.concatenate([[0], np.cumsum(side.lengths)])


@entry_point
def _find_outcomes(
    shapes: NDArray, words: Indices, given: Indices, starts: Indices, columns: Indices, out: Indices
) -> None:
    """By binary search in each row. A word that the row lacks gets its first outcome, the rest."""
    for sentence in range(len(shapes)):
        length, places = shapes[sentence, 0], shapes[sentence, 1] + 1
        for place in range(places):
            row = given[place - 1] + 1 if place else 0
            for word in range(length):
                found, size = starts[row], starts[row + 1] - starts[row]
                while size > 1:
                    half = size // 2
                    found += half * (columns[found + half] <= words[word] + 1)
                    size -= half
                is_paired = columns[found] == words[word] + 1
                out[word * places + place] = found if is_paired else starts[row]
        words, given, out = words[length:], given[places - 1 :], out[length * places :]
