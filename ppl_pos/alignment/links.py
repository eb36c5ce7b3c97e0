"""Summing over the ways to link each word of a sentence to a word of its translation, or to none.

Under the HMM aligner (Vogel et al. 1996) a link jumps from the one before. Jumps of `REACH` or more
share one outcome, and the first and the last jump have tables of their own. A jump off the sentence
loses its probability. Under IBM Model 1 all links are equally likely.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import compiled, entry_point, inlined

REACH = 5
FIRST, LATER, LAST = range(3)
UNLINKED = 0.1  # the probability that a word has no link


class _Work(NamedTuple):
    """A state is the last linked position, from 0 before the first word to I."""

    jumps: NDArray  # [3, 2 REACH + 1] probabilities; none for Model 1
    jump_counts: NDArray
    moves: NDArray  # [state, next position] with the end of the sentence as position I + 1
    forward: NDArray  # [J + 1, state] scaled to sum to 1
    scales: NDArray  # [J]
    backward: NDArray  # [2, state]
    linked: NDArray  # [state]


def link_posteriors(
    shapes: NDArray, logs: tuple[NDArray, ...], pairs: NDArray
) -> tuple[float, NDArray, NDArray]:
    """The log likelihood, [cells] p(link | sentences), and the expected counts of the jumps.

    shapes: [sentences, 2] J words to explain, and I that they can come from. logs: of each pair,
    and for the HMM of the jumps. pairs: [cells] for each sentence [J, 1 + I], with no link first.
    """
    jumps = np.exp(logs[1], dtype=np.float64) if len(logs) > 1 else np.empty((0, 0))
    words, places = shapes.max(axis=0, initial=0) + 2
    rooms = [(places, places), (words, places), (words,), (2, places), (places,)]
    work = _Work(jumps, np.zeros_like(jumps), *map(np.empty, rooms))
    cells = np.exp(logs[0], dtype=np.float64)[pairs]
    return _link_all(work, shapes.astype(np.int64), cells), cells, work.jump_counts


def expect_links(
    shapes: NDArray, logs: tuple[NDArray, ...], pairs: NDArray
) -> tuple[float, tuple[NDArray, ...]]:
    total, posteriors, jumps = link_posteriors(shapes, logs, pairs)
    return total, (np.bincount(pairs, posteriors, len(logs[0])), jumps)[: len(logs)]


@entry_point
def _link_all(work: _Work, shapes: NDArray, cells: NDArray) -> float:
    """The cells come as probabilities of words, and leave as posteriors."""
    total, first = 0.0, 0
    for sentence in range(len(shapes)):
        words, sources = shapes[sentence, 0], shapes[sentence, 1]
        own = cells[first : first + words * (sources + 1)]
        _set_moves(work, sources)
        total += _forward(work, own, words, sources)
        _backward(work, own, words, sources)
        first += len(own)
    return total


@inlined
def _jump(state: int, position: int, sources: int) -> tuple[int, int]:
    kind = LAST if position > sources else FIRST if state == 0 else LATER
    return kind, min(max(position - state, -REACH), REACH) + REACH


@compiled
def _set_moves(work: _Work, sources: int) -> None:
    for state in range(sources + 1):
        for position in range(1, sources + 2):
            if len(work.jumps) == 0:
                move = 1 / sources if position <= sources else 1.0
            else:
                kind, outcome = _jump(state, position, sources)
                move = work.jumps[kind, outcome]
                if outcome == 0:
                    move /= state - REACH
                elif outcome == 2 * REACH:
                    move /= sources + 1 - (state + REACH) + (kind == LAST)
            work.moves[state, position] = move * (1 - UNLINKED if position <= sources else 1.0)


@compiled
def _forward(work: _Work, cells: NDArray, words: int, sources: int) -> float:
    forward, total = work.forward, 0.0
    forward[0, :], forward[0, 0] = 0.0, 1.0
    for word in range(words):
        row, scale = cells[word * (sources + 1) :], 0.0
        forward[word + 1, :] = 0.0
        for state in range(sources + 1):
            for position in range(1, sources + 1):
                forward[word + 1, position] += forward[word, state] * work.moves[state, position]
        for state in range(sources + 1):
            forward[word + 1, state] *= row[state]
            forward[word + 1, state] += forward[word, state] * UNLINKED * row[0]
            scale += forward[word + 1, state]
        for state in range(sources + 1):
            forward[word + 1, state] /= scale
        work.scales[word], total = scale, total + np.log(scale)
    work.scales[words] = 0.0
    for state in range(sources + 1):
        work.scales[words] += forward[words, state] * work.moves[state, sources + 1]
    return total + np.log(work.scales[words])


@compiled
def _backward(work: _Work, cells: NDArray, words: int, sources: int) -> None:
    later, earlier = work.backward[0], work.backward[1]
    for state in range(sources + 1):
        later[state] = work.moves[state, sources + 1] / work.scales[words]
        _count(work, state, sources + 1, sources, work.forward[words, state] * later[state])
    for word in range(words - 1, -1, -1):
        row, before = cells[word * (sources + 1) :], work.forward[word]
        for position in range(sources + 1):
            work.linked[position] = row[position] * later[position] / work.scales[word]
        unlinked = UNLINKED * row[0] / work.scales[word]
        row[: sources + 1] = 0.0
        for state in range(sources + 1):
            earlier[state] = unlinked * later[state]
            row[0] += before[state] * earlier[state]
            for position in range(1, sources + 1):
                onward = work.moves[state, position] * work.linked[position]
                earlier[state] += onward
                row[position] += before[state] * onward
                _count(work, state, position, sources, before[state] * onward)
        later, earlier = earlier, later


@inlined
def _count(work: _Work, state: int, position: int, sources: int, share: float) -> None:
    if len(work.jumps):
        kind, outcome = _jump(state, position, sources)
        work.jump_counts[kind, outcome] += share
