"""Aligning any text with a fitted aligner: the posteriors in both directions, then the links."""

from collections.abc import Mapping, Sequence
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.alignment.bitext import LONGEST, Link
from ppl_pos.alignment.forward_backward import REACH, LinkTables, link_posteriors
from ppl_pos.alignment.pairs import DIRECTIONS, Direction, Pair, Sides, directions_of
from ppl_pos.errors import InputError
from ppl_pos.runtime.jit import entry_point, inlined
from ppl_pos.tasks.fitted import FLOOR, FittedMultinomial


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


_THRESHOLD = 0.25  # the default for the mean of a link's two posteriors


def check_decoding(direction: str, threshold: float | None) -> float:
    """Check the direction and the threshold, and return the threshold to use."""
    if direction not in ("both", *DIRECTIONS):
        raise InputError(f"direction must be both, forward or reverse, not {direction!r}")
    if threshold is not None and direction != "both":
        raise InputError(f"a threshold is for both directions, and not for the {direction} alone")
    if threshold is not None and not 0 < threshold <= 1:
        raise InputError(f"a threshold lies above 0 and at most at 1, and not at {threshold}")
    return _THRESHOLD if threshold is None else threshold


def links_of(posteriors: Posteriors, direction: str, threshold: float) -> list[list[Link]]:
    """Decode each sentence's links, in order.

    Equal links are one object, since there are millions.
    """
    shapes, forward, reverse = posteriors
    sizes = shapes.prod(axis=1)
    votes = np.zeros(sizes.sum(), np.uint8)  # for each sentence [source words, target words]
    if direction == "both":
        _compete(shapes, forward, reverse, threshold, np.empty(sizes.max()), votes)
    elif direction == "forward":
        _choose_best(shapes, forward, False, votes)
    else:
        _choose_best(shapes, reverse, True, votes)
    cells, starts = np.flatnonzero(votes == 2), np.append(0, sizes.cumsum())
    owners = starts.searchsorted(cells, "right") - 1
    sources, targets = np.divmod(cells - starts[owners], shapes[owners, 0])
    codes, ids = np.unique(sources * LONGEST + targets, return_inverse=True)
    distinct = [divmod(code, LONGEST) for code in codes.tolist()]
    links = list(map(distinct.__getitem__, ids.tolist()))
    return [links[start:end] for start, end in pairwise(cells.searchsorted(starts).tolist())]


@entry_point
def _choose_best(shapes: NDArray, posteriors: NDArray, reverse: bool, votes: NDArray) -> None:
    """Give two votes to each word's likeliest link, unless having none is likelier."""
    for sentence in range(len(shapes)):
        targets, sources = shapes[sentence, 0], shapes[sentence, 1]
        words, given = (sources, targets) if reverse else (targets, sources)
        for word in range(words):
            best = _best(posteriors[word * (given + 1) :], given + 1, 1)
            if best > 0:
                votes[word * targets + best - 1 if reverse else (best - 1) * targets + word] = 2
        posteriors, votes = posteriors[words * (given + 1) :], votes[sources * targets :]


@entry_point
def _compete(
    shapes: NDArray,
    forward: NDArray,
    reverse: NDArray,
    threshold: float,
    means: NDArray,
    votes: NDArray,
) -> None:
    """Vote for links by competitive thresholding of the mean posteriors (DeNero and Klein 2007).

    A link is kept if it passes the threshold, and if along its row and along its column such links
    lead from it to the best one there. Each of the two gives it a vote.
    """
    for sentence in range(len(shapes)):
        targets, sources = shapes[sentence, 0], shapes[sentence, 1]
        for i in range(sources):
            for j in range(targets):
                both = forward[j * (sources + 1) + i + 1] + reverse[i * (targets + 1) + j + 1]
                means[i * targets + j] = both / 2
            _vote(means[i * targets :], targets, 1, threshold, votes[i * targets :])
        for j in range(targets):
            _vote(means[j:], sources, targets, threshold, votes[j:])
        forward, reverse = forward[targets * (sources + 1) :], reverse[sources * (targets + 1) :]
        votes = votes[sources * targets :]


@inlined
def _vote(means: NDArray, length: int, stride: int, threshold: float, votes: NDArray) -> None:
    """Vote for the run of links above the threshold around the best of a row or a column."""
    place = _best(means, length, stride)
    while place > 0 and means[(place - 1) * stride] >= threshold:
        place -= 1
    while place < length and means[place * stride] >= threshold:
        votes[place * stride] += 1
        place += 1


@inlined
def _best(values: NDArray, length: int, stride: int) -> int:
    best = 0
    for place in range(1, length):
        if values[place * stride] > values[best * stride]:
            best = place
    return best
