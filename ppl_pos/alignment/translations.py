"""The posteriors of the links in any text, under a fitted aligner's tables."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.alignment.expecting import LinkTables
from ppl_pos.alignment.links import REACH, link_posteriors
from ppl_pos.alignment.pairs import DIRECTIONS, Direction, Pair, Sides, directions_of
from ppl_pos.errors import InputError
from ppl_pos.runtime.jit import entry_point
from ppl_pos.tasks.multinomial import FLOOR, FittedMultinomial


class Posteriors(NamedTuple):
    """The posterior probabilities of the links in some sentences, in both directions."""

    shapes: NDArray  # [sentences, 2] the target words and the source words
    forward: NDArray  # for each sentence [target words, 1 + source words], with no link first
    reverse: NDArray  # for each sentence [source words, 1 + target words]


class _OutcomeIndex(NamedTuple):
    """Finds a pair of words among the outcomes of one direction's fitted table.

    Words are numbered from 1, in the order of their frequencies' keys. 0 is no word, and one more
    number stands for any new word.
    """

    outcomes: sparse.csr_array  # [given words, words] 1 + the outcome's place, or 0
    log_rests: NDArray  # [given words] the log frequency of each one's rest
    log_total: float  # of all frequencies

    @classmethod
    def of(
        cls,
        table: FittedMultinomial,
        rows: Mapping[str, int],
        columns: Mapping[str, int],
        frequencies: Mapping[str, int],
    ) -> "_OutcomeIndex":
        """Index a table. rows, columns: the ids of the given words, and of the explained ones."""
        shape, names = (len(rows) + 1, len(columns) + 1), (n.partition(" ") for n in table.outcomes)
        pairs = ((rows.get(first, -1), columns.get(second, -1)) for first, _, second in names)
        ids: NDArray = np.fromiter(pairs, np.dtype((np.int32, 2)), len(table.outcomes))
        places = np.flatnonzero((ids >= 0).all(axis=1)).astype(np.int32)
        outcomes = sparse.csr_array((places + 1, ids[places].T), shape)
        if outcomes.nnz < len(places):
            raise InputError("the run is damaged: its table has a pair of words twice")
        counts = np.array([0, *frequencies.values(), 0], float)
        rests = counts.sum() - outcomes.astype(bool) @ counts
        return cls(outcomes, np.log(np.maximum(rests, 1)), np.log(counts.sum()))

    def places(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Return each pair's outcome, or -1. SciPy's indexing would scan a whole row for each."""
        table, places = self.outcomes, np.empty(len(rows), np.int64)
        _search(table.indptr, table.indices, table.data, rows, columns, places)
        return places - 1


class Translations:
    """A fitted aligner's tables, as they score any text.

    A pair that training lacks is scored by its features. After screening, that holds only if it has
    a new word or is in the dictionary. Any other belongs to its given word's rest, as it did in
    training.
    """

    def __init__(
        self, tables: Mapping[str, FittedMultinomial], known: Mapping[str, Any], screened: bool
    ) -> None:
        self._tables, self._screened = tables, screened
        self._frequencies, self._dictionary = known["frequencies"], known["dictionary"]
        target, source = (dict(zip(["", *words], count())) for words in self._frequencies)
        self._numbers = source, target
        self._trained = (
            _OutcomeIndex.of(tables[DIRECTIONS[0]], source, target, self._frequencies[0]),
            _OutcomeIndex.of(tables[DIRECTIONS[1]], target, source, self._frequencies[1]),
        )

    def posteriors(self, sides: Sides) -> Posteriors:
        """Return the links' posteriors for a text that is short enough to hold them all."""
        ids = [
            np.array([0, *(numbers.get(form, len(numbers)) for form in side.forms)])
            for side, numbers in zip(sides, self._numbers, strict=True)
        ]
        source, target = ids
        trained = self._trained[0].outcomes[source[1:]][:, target[1:]].astype(bool)
        forward, reverse = directions_of(sides, self._paired(sides, trained), self._frequencies)
        shapes, posteriors = self._posteriors_in(forward, source, target)
        return Posteriors(shapes, posteriors, self._posteriors_in(reverse, target, source)[1])

    def _paired(self, sides: Sides, trained: sparse.csr_array) -> sparse.csr_array:
        """Return [source types, target types] which pairs get an outcome of their own."""
        if not self._screened:
            return sides.cooccurrences()
        source, target = (
            np.array([form not in numbers for form in side.forms])
            for side, numbers in zip(sides, self._numbers, strict=True)
        )
        if not (self._dictionary or source.any() or target.any()):
            return trained
        met = sides.cooccurrences()
        listed = met * sides.table_of(self._dictionary)
        paired = (trained + listed + met * source[:, None] + met * target).tocsr()
        paired.eliminate_zeros()
        return paired

    def _posteriors_in(
        self, direction: Direction, given: NDArray, words: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the sentences' shapes and the links' posteriors in one direction.

        given, words: [1 + types] their ids in training.
        """
        table, trained = self._tables[direction.name], self._trained[direction.reverse]
        rows, offsets = given[direction.groups], direction.log_frequencies
        if self._screened:
            # A new given word is all rest, so the other lines do not change its probabilities.
            is_rest = direction.columns == 0
            offsets[is_rest] = trained.log_rests[rows[is_rest]]
        places = trained.places(rows, words[direction.columns])
        logs, new = [np.maximum(table.log_probs[places], FLOOR, dtype=float)], places < 0
        pairs = [
            Pair(*both, direction.reverse)
            for both in zip(*direction.pairs.columns(new), strict=True)
        ]
        log_total = trained.log_total if self._screened else None
        logs[0][new] = table.score_unseen(pairs, givens_of(pairs), offsets[new], log_total)
        if jumps := self._tables.get(f"{direction.name}_jump"):
            logs.append(np.maximum(jumps.log_probs, FLOOR).reshape(3, 2 * REACH + 1))
        tables, cells = LinkTables.of(direction, logs), direction.cells(slice(0, None))
        posteriors = tables.of_cells(cells)
        link_posteriors(cells.shapes, posteriors, tables.jumps)
        return cells.shapes, posteriors


@entry_point
def _search(
    starts: NDArray, known: NDArray, values: NDArray, rows: NDArray, columns: NDArray, out: NDArray
) -> None:
    """Look up entries of a sparse table by binary search, with 0 for an absent one."""
    for index in range(len(rows)):
        start, end = starts[rows[index]], starts[rows[index] + 1]
        found = start + np.searchsorted(known[start:end], columns[index])
        out[index] = values[found] if found < end and known[found] == columns[index] else 0


def givens_of(pairs: Sequence[Pair]) -> list[str]:
    return [pair.given or "" for pair in pairs]
