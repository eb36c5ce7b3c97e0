"""The outcomes of the translation tables: pairs of words, as one side explains the other."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.alignment.bitext import SentencePair
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.runtime.arrays import Indices, blocks_of, count_each
from ppl_pos.runtime.jit import entry_point

DIRECTIONS = ("forward", "reverse")

_CELLS_IN_PART = 4_000_000  # possible links, few enough to hold at once
_CELLS_IN_CACHE = 500_000  # in one step of the E-step, to stay in the processor's cache


class Pair(NamedTuple):
    """A word and what it is a translation of. In the direction "reverse", it is a source word."""

    given: str | None  # None if the word has no link
    word: str | None  # None stands for all the words that have no pair with the given one
    reverse: bool

    def __str__(self) -> str:
        return f"{self.given or ''} {self.word or ''}"


class Pairs(Sequence[Pair]):
    """The outcomes of a direction. Each is made when it is asked for, since there are millions."""

    def __init__(self, given: list[str], words: list[str], ids: Sequence[NDArray], reverse: bool):
        """ids: [2, outcomes] of the given word and the word, from 1. 0 is None."""
        self._forms = [np.array([None, *forms], object) for forms in (given, words)]
        self._ids, self._reverse = ids, reverse

    def __len__(self) -> int:
        return len(self._ids[0])

    def __getitem__(self, index: Any) -> Any:
        return Pair(*self.columns(index), self._reverse)

    def __iter__(self) -> Iterator[Pair]:
        blocks = map(self.columns, blocks_of(len(self)))
        return chain.from_iterable(map(Pair, *block, repeat(self._reverse)) for block in blocks)

    def columns(self, index: Any) -> tuple[Any, Any]:
        """Return the given words and the words of some outcomes."""
        return self._forms[0][self._ids[0][index]], self._forms[1][self._ids[1][index]]


class Sides(NamedTuple):
    """A parallel text as numbers. Every sentence has words."""

    source: NumberedText
    target: NumberedText

    @classmethod
    def of(cls, bitext: Iterable[SentencePair]) -> "Sides":
        """Number the words of a stream of pairs, leaving out any pair with an empty side."""
        sides = [
            (defaultdict[str, int](count().__next__), array("i"), array("i")) for _ in DIRECTIONS
        ]
        for pair in filter(all, bitext):
            for words, (numbers, ids, lengths) in zip(pair, sides, strict=True):
                ids.extend(map(numbers.__getitem__, words))
                lengths.append(len(words))
        return cls(*(NumberedText(list(forms), *map(np.asarray, rest)) for forms, *rest in sides))

    def sentences(self) -> Iterator[tuple[list[str], list[str]]]:
        return zip(self.source.sentences(), self.target.sentences(), strict=True)

    def frequencies(self) -> list[dict[str, int]]:
        """Return the word counts of the side that each direction explains: target, then source."""
        return [dict(zip(s.forms, count_each(s.ids).tolist(), strict=True)) for s in self[::-1]]

    def cells(self) -> NDArray[np.int64]:
        """Return [sentences] the number of possible links, the product of the two lengths."""
        return self.source.lengths.astype(np.int64) * self.target.lengths

    def parts(self, most: int | None = None) -> list[slice]:
        """Cut the text into runs of sentences with about equal numbers of possible links."""
        ends = np.cumsum(self.cells())
        total = int(ends.max(initial=0))
        cuts = np.linspace(0, total, -(-total // (most or _CELLS_IN_PART)) + 1)
        return [slice(*run) for run in pairwise(np.unique(ends.searchsorted(cuts, "right")))]

    def part(self, sentences: slice) -> tuple["Sides", list[Indices]]:
        """Return some sentences with a vocabulary of their own, and its ids in the whole text."""
        texts, numbers = [], []
        for side in self:
            start, lengths = side.lengths[: sentences.start].sum(), side.lengths[sentences]
            used, ids = np.unique(side.ids[start : start + lengths.sum()], return_inverse=True)
            forms = [side.forms[number] for number in used.tolist()]
            texts.append(NumberedText(forms, ids.astype(np.int32), lengths))
            numbers.append(used)
        return Sides(*texts), numbers

    def cooccurrences(self) -> sparse.csr_array:
        """Return [source types, target types] whether the two words share a line."""
        source, target = (
            sparse.csr_array(
                (np.ones(len(side.ids), bool), side.ids, _starts(side)),
                (len(side.lengths), len(side.forms)),
            )
            for side in self
        )
        return (source.T @ target).tocsr().sorted_indices()

    def table_of(self, pairs: Iterable[Sequence[str]]) -> sparse.csr_array:
        """Return [source types, target types] whether two words are among these pairs."""
        source, target = ({form: n for n, form in enumerate(side.forms)} for side in self)
        ids = [(source[s], target[t]) for s, t in pairs if s in source and t in target]
        entries = np.ones(len(ids), bool), tuple(np.array(ids, np.int32).reshape(-1, 2).T)
        return sparse.csr_array(entries, (len(source), len(target)))


class Cells(NamedTuple):
    """Every way to link each word of some sentences."""

    shapes: NDArray[np.int64]  # [sentences, 2] the words to explain, and the given ones
    outcomes: Indices  # for each sentence [words, 1 + given words], with no link first


class Direction:
    """One direction of translation, in which the given side explains the words of the other.

    Its outcomes are a sparse table with a row for each given word, and a column for each word. Row
    0 is for having no link, and has every word. Column 0 is for the rest: all the words that a row
    lacks, which share one outcome by their frequencies. Were a rare word's translations normalized
    among its own pairs, it would explain them all.
    """

    def __init__(
        self, sides: Sides, paired: sparse.sparray, frequencies: Mapping[str, int], reverse: bool
    ) -> None:
        """paired: [source types, target types] which have an outcome of their own."""
        self.name, self.reverse, self.parts = (
            DIRECTIONS[reverse],
            reverse,
            sides.parts(_CELLS_IN_CACHE),
        )
        self.given, self.words = reversed(sides) if reverse else sides
        self._starts = _starts(self.words), _starts(self.given)
        rows, columns = len(self.given.forms), len(self.words.forms)
        oriented = paired.T if reverse else paired
        blocks = [[np.ones((1, 1)), np.ones((1, columns))], [np.ones((rows, 1)), oriented]]
        table = sparse.block_array(blocks, format="csr", dtype=bool).sorted_indices()
        self._row_starts, self.columns = (
            table.indptr.astype(np.int32),
            table.indices.astype(np.int32),
        )
        self.groups = np.repeat(np.arange(rows + 1), np.diff(table.indptr))  # [outcomes] their rows

        counts = np.array([0, *(frequencies.get(form, 1) for form in self.words.forms)])
        self.log_unigrams = float(np.log(counts[1:]) @ count_each(self.words.ids))  # unnormalized
        counts = counts[self.columns]
        rest = sum(frequencies.values()) - np.bincount(self.groups, counts)
        counts[self.columns == 0] = np.maximum(rest, 1)
        self.log_frequencies = np.log(counts)  # [outcomes]
        self.pairs = Pairs(self.given.forms, self.words.forms, (self.groups, self.columns), reverse)

    def cells(self, sentences: slice) -> Cells:
        """Return the outcome of every possible link in these sentences."""
        first, last, _ = sentences.indices(len(self.words.lengths))
        word_starts, given_starts = (starts[first : last + 1] for starts in self._starts)
        shapes = np.stack([np.diff(word_starts), np.diff(given_starts)], axis=1, dtype=np.int64)
        cell_starts = np.append(0, np.cumsum(shapes[:, 0] * (shapes[:, 1] + 1)))
        order = np.argsort(self.given.ids[given_starts[0] : given_starts[-1]])
        owners = np.repeat(np.arange(len(shapes)), shapes[:, 1])[order]
        outcomes = np.empty(cell_starts[-1], np.int32)
        _find_outcomes(
            (self.words.ids, word_starts, self.given.ids, given_starts, cell_starts),
            (self._row_starts, self.columns, np.zeros(len(self.words.forms) + 1, np.int32)),
            order + given_starts[0],
            owners,
            outcomes,
        )
        return Cells(shapes, outcomes)


def directions_of(
    sides: Sides, paired: sparse.sparray, frequencies: Sequence[Mapping[str, int]]
) -> list[Direction]:
    return [Direction(sides, paired, frequencies[reverse], reverse) for reverse in (False, True)]


def _starts(side: NumberedText) -> NDArray:
    return np.concatenate([[0], np.cumsum(side.lengths)])


@entry_point
def _find_outcomes(
    text: tuple, table: tuple, tokens: NDArray, sentences: NDArray, out: Indices
) -> None:
    """Write the outcome of every possible link to `out`.

    tokens: the given ones, sorted by their rows. sentences: [tokens] the sentence of each.

    Each row is spread out over `latest` once. What earlier rows left there lies before the row's
    first outcome, the rest, so no word needs a search or a branch.
    """
    words, word_starts, given, given_starts, cell_starts = text
    (row_starts, columns, latest), row = table, 0
    for index in range(len(tokens)):
        token, sentence = tokens[index], sentences[index]
        if row != given[token] + 1:
            row = given[token] + 1
            for outcome in range(row_starts[row], row_starts[row + 1]):
                latest[columns[outcome]] = outcome
        explained, rest = words[word_starts[sentence] : word_starts[sentence + 1]], row_starts[row]
        cells, place = out[cell_starts[sentence] :], token - given_starts[sentence] + 1
        places = given_starts[sentence + 1] - given_starts[sentence] + 1
        for word in range(len(explained)):
            cells[word * places + place] = max(latest[explained[word] + 1], rest)
        if place == 1:
            for word in range(len(explained)):
                cells[word * places] = explained[word] + 1
