"""The aligner's E-step: summing over the ways to link each word to one of its translation, or none.

Under the HMM aligner (Vogel et al. 1996) a link jumps from the one before. Jumps of `REACH` or
more share one outcome, and the first and the last jump have tables of their own. A jump off the
sentence loses its probability. Under IBM Model 1 all links are equally likely. The two
directions can be made to agree (Liang et al. 2006).

The far jumps are running sums, so a sentence costs J I steps, and not J I^2.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.alignment.pairs import Cells, Direction
from ppl_pos.runtime.jit import compiled, entry_point, inlined, vectorized

REACH = 5  # words; all jumps this long or longer share an outcome
FIRST, LATER, LAST = range(3)  # the rows of a table of jumps
FAR_BACK, FAR_AHEAD = 0, 2 * REACH  # the outcomes that stand for several jumps
UNLINKED = 0.1  # the probability that a word has no link


class _Trellis(NamedTuple):
    """The work arrays of the forward-backward algorithm, for one sentence at a time.

    A state is the last linked position, from 0 before the first word to I.
    """

    jumps: NDArray  # [3, 2 REACH + 1] probabilities
    jump_counts: NDArray
    first: NDArray  # [position] the probability of the first jump
    last: NDArray  # [state] that of the jump to the end of the sentence
    back: NDArray  # [state] that of each position far before it
    ahead: NDArray  # [state] that of each position far after it
    forward: NDArray  # [J + 1, state] scaled to sum to 1
    scales: NDArray  # [J + 1]
    backward: NDArray  # [2, state]
    linked: NDArray  # [position] p(this word and the later ones | a jump to there), scaled


def link_posteriors(
    shapes: NDArray, cells: NDArray, jumps: NDArray | None
) -> tuple[float, NDArray]:
    """Compute the links' posteriors in place, and return the log likelihood and the jumps' counts.

    shapes: [sentences, 2] J words to explain, and I that they can come from. cells: for each
    sentence [J, 1 + I], with no link first. They come as p(word | link), and leave as
    p(link | sentences).
    """
    if jumps is None:
        return _link_by_model1(shapes, cells), np.zeros((3, 2 * REACH + 1))
    words, places = shapes.max(axis=0, initial=0) + 1
    rooms = [*[(places,)] * 4, (words, places), (words,), (2, places), (places,)]
    work = _Trellis(jumps, np.zeros_like(jumps), *map(np.zeros, rooms))
    return _link_by_hmm(work, shapes, cells), work.jump_counts


@entry_point
def _link_by_model1(shapes: NDArray, cells: NDArray) -> float:
    total, start = 0.0, 0
    for sentence in range(len(shapes)):
        sources = shapes[sentence, 1]
        for _ in range(shapes[sentence, 0]):
            row, evidence = cells[start : start + sources + 1], 0.0
            for position in range(sources + 1):
                row[position] *= (1 - UNLINKED) / sources if position else UNLINKED
                evidence += row[position]
            for position in range(sources + 1):
                row[position] /= evidence
            total, start = total + np.log(evidence), start + sources + 1
    return total


@entry_point
def _link_by_hmm(work: _Trellis, shapes: NDArray, cells: NDArray) -> float:
    total, start = 0.0, 0
    for sentence in range(len(shapes)):
        words, sources = shapes[sentence, 0], shapes[sentence, 1]
        sentence_cells = cells[start : start + words * (sources + 1)]
        _set_jumps(work, sources)
        total += _forward(work, sentence_cells, words, sources)
        _backward(work, sentence_cells, words, sources)
        start += len(sentence_cells)
    return total


@inlined
def _outcome(jump: int) -> int:
    """Return the column of a jump that is not far back, in a table of jumps."""
    return min(jump, REACH) + REACH


@compiled
def _set_jumps(work: _Trellis, sources: int) -> None:
    """Fill in the probabilities of the jumps that depend on the sentence's length.

    An outcome's probability is shared among the positions that it leads to.
    """
    for place in range(sources + 1):
        behind, beyond = place - REACH, sources + 1 - (place + REACH)
        work.first[place] = work.jumps[FIRST, _outcome(place)]
        if place >= REACH:
            work.first[place] /= sources + 1 - REACH
        work.last[place] = work.jumps[LAST, _outcome(sources + 1 - place)] / max(beyond + 1, 1)
        work.back[place] = work.jumps[LATER, FAR_BACK] / max(behind, 1)
        work.ahead[place] = work.jumps[LATER, FAR_AHEAD] / max(beyond, 1)


@compiled
def _forward(work: _Trellis, cells: NDArray, words: int, sources: int) -> float:
    """Run the scaled forward pass, and return the sentence's log likelihood."""
    total = 0.0
    work.forward[0, :], work.forward[0, 0] = 0.0, 1.0
    for word in range(words):
        row, before, after = (
            cells[word * (sources + 1) :],
            work.forward[word],
            work.forward[word + 1],
        )
        _step_forward(work, before, after, sources)
        scale = 0.0
        for state in range(sources + 1):
            after[state] *= (1 - UNLINKED) * row[state]
            after[state] += before[state] * UNLINKED * row[0]
            scale += after[state]
        for state in range(sources + 1):
            after[state] /= scale
        work.scales[word], total = scale, total + np.log(scale)
    work.scales[words] = _dot(work.forward[words, : sources + 1], work.last)
    return total + np.log(work.scales[words])


@inlined
def _step_forward(work: _Trellis, before: NDArray, after: NDArray, sources: int) -> None:
    """Set after[position] = sum over states of before[state] p(position | state)."""
    after[0] = 0.0
    for position in range(1, sources + 1):
        after[position] = before[0] * work.first[position]
    from_left = from_right = 0.0
    for left in range(1, sources + 1 - REACH):
        right = sources + 1 - left
        from_left += before[left] * work.ahead[left]
        from_right += before[right] * work.back[right]
        after[left + REACH] += from_left
        after[right - REACH] += from_right
    for jump in range(1 - REACH, REACH):
        low, high = _states_of(jump, sources)
        _add(after[low + jump :], work.jumps[LATER, jump + REACH], before[low:high])


@compiled
def _backward(work: _Trellis, cells: NDArray, words: int, sources: int) -> None:
    """Run the backward pass, which turns the cells into posteriors and counts the jumps."""
    later, earlier, linked = work.backward[0], work.backward[1], work.linked
    for state in range(sources + 1):
        later[state] = work.last[state] / work.scales[words]
        share = work.forward[words, state] * later[state]
        work.jump_counts[LAST, _outcome(sources + 1 - state)] += share
    for word in range(words - 1, -1, -1):
        row, before, after = (
            cells[word * (sources + 1) :],
            work.forward[word],
            work.forward[word + 1],
        )
        unlinked, to_link = (
            UNLINKED * row[0] / work.scales[word],
            (1 - UNLINKED) / work.scales[word],
        )
        for state in range(sources + 1):
            linked[state], earlier[state] = (
                to_link * row[state] * later[state],
                unlinked * later[state],
            )
            # A word is in a state by a link, unless it stayed there from the word before.
            row[state] = max(after[state] * later[state] - before[state] * earlier[state], 0.0)
        row[0] = _dot(before[: sources + 1], earlier)
        _step_back(work, before, earlier, sources)
        later, earlier = earlier, later


@inlined
def _step_back(work: _Trellis, before: NDArray, earlier: NDArray, sources: int) -> None:
    """Take one step of the backward pass, and count its jumps.

    earlier[state] += sum over positions of p(position | state) linked[position].
    """
    linked, counts = work.linked, work.jump_counts
    for position in range(1, sources + 1):
        onward = work.first[position] * linked[position]
        earlier[0] += onward
        counts[FIRST, _outcome(position)] += before[0] * onward
    to_left = to_right = 0.0
    for step in range(1, sources + 1 - REACH):
        to_left, to_right = to_left + linked[step], to_right + linked[sources + 1 - step]
        right, left = step + REACH, sources + 1 - step - REACH
        earlier[right] += work.back[right] * to_left
        earlier[left] += work.ahead[left] * to_right
        counts[LATER, FAR_BACK] += before[right] * work.back[right] * to_left
        counts[LATER, FAR_AHEAD] += before[left] * work.ahead[left] * to_right
    for jump in range(1 - REACH, REACH):
        low, high = _states_of(jump, sources)
        probability, reached = work.jumps[LATER, jump + REACH], linked[low + jump : high + jump]
        _add(earlier[low:], probability, reached)
        counts[LATER, jump + REACH] += probability * _dot(reached, before[low:])


@inlined
def _states_of(jump: int, sources: int) -> tuple[int, int]:
    """Return the range of states from which this jump stays inside the sentence."""
    low = max(1, 1 - jump)
    return low, max(low, sources + 1 - max(jump, 0))


@vectorized
def _add(totals: NDArray, factor: float, values: NDArray) -> None:
    for index in range(len(values)):
        totals[index] += factor * values[index]


@vectorized
def _dot(values: NDArray, others: NDArray) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index] * others[index]
    return total


class LinkCounts(NamedTuple):
    """The expected counts in one direction."""

    translations: NDArray  # [outcomes]
    jumps: NDArray  # [3, 2 REACH + 1]


class LinkTables(NamedTuple):
    """The probabilities in one direction."""

    translations: NDArray  # [outcomes]
    jumps: NDArray | None  # [3, 2 REACH + 1]; None for Model 1

    @classmethod
    def of(cls, direction: Direction, logs: Sequence[NDArray]) -> "LinkTables":
        """Make the tables from the log probabilities of translations and of any jumps.

        A word's frequency is the same for each of its links, so it is divided out. One ratio,
        p(word | given) / frequency(word), then serves for all the words of a rest (see
        `Direction`).
        """
        jumps = np.exp(logs[1], dtype=np.float64) if len(logs) > 1 else None
        return cls(np.exp(logs[0] - direction.log_frequencies), jumps)

    def of_cells(self, cells: Cells) -> NDArray:
        """Return [cells] p(word | given) / frequency(word) for each possible link."""
        _take(self.translations, cells.outcomes, ratios := np.empty(len(cells.outcomes)))
        return ratios


def expect_links(
    tables: Sequence[LinkTables], parts: Iterable[Sequence[Cells]], agreement: bool = False
) -> tuple[float, list[LinkCounts]]:
    """Return the log likelihood, and the expected counts in each of one or two directions."""
    total = 0.0
    counts = [
        LinkCounts(np.zeros(len(table.translations)), np.zeros((3, 2 * REACH + 1)))
        for table in tables
    ]
    for part in parts:
        posteriors = [table.of_cells(cells) for table, cells in zip(tables, part, strict=True)]
        for probs, cells, values, (_, jumps) in zip(tables, part, posteriors, counts, strict=True):
            log_likelihood, jump_counts = link_posteriors(cells.shapes, values, probs.jumps)
            total += log_likelihood
            jumps += jump_counts
        if agreement:
            _agree(part[0].shapes, *posteriors)
        for cells, values, (translations, _) in zip(part, posteriors, counts, strict=True):
            _add_at(translations, cells.outcomes, values)
    return total, counts


def expect_direction(
    direction: Direction, logs: tuple[NDArray, ...], _: NDArray
) -> tuple[float, tuple]:
    """Return one direction's log likelihood and expected counts, for the program's site."""
    parts = ([direction.cells(part)] for part in direction.parts)
    total, (counts,) = expect_links([LinkTables.of(direction, logs)], parts)
    return total + direction.log_unigrams, counts[: len(logs)]


@entry_point
def _take(table: NDArray, indices: NDArray, values: NDArray) -> None:
    for cell in range(len(indices)):
        values[cell] = table[indices[cell]]


@entry_point
def _add_at(totals: NDArray, indices: NDArray, values: NDArray) -> None:
    for cell in range(len(indices)):
        totals[indices[cell]] += values[cell]


@entry_point
def _agree(shapes: NDArray, forward: NDArray, reverse: NDArray) -> None:
    """Replace each link's posterior by its product over both directions, in place.

    What a word loses goes to its having no link.
    """
    for sentence in range(len(shapes)):
        targets, sources = shapes[sentence, 0], shapes[sentence, 1]
        for source in range(sources):
            reverse[source * (targets + 1)] = 1.0
        for target in range(targets):
            row = forward[target * (sources + 1) :]
            row[0] = 1.0
            for source in range(sources):
                mirrored = source * (targets + 1) + target + 1
                reverse[mirrored] = row[source + 1] = both = row[source + 1] * reverse[mirrored]
                row[0] -= both
                reverse[source * (targets + 1)] -= both
        forward, reverse = forward[targets * (sources + 1) :], reverse[sources * (targets + 1) :]
