"""Inside-outside and Viterbi for the dependency model with valence, over split heads (Eisner 2000).

A head takes its dependents on each side from the inside out. Its half towards `end` is open
while it may take more, and sealed once it has stopped:

    arc[h, d]    = sum_e open[h, e] go(h, e) attach(h, d) sealed[d, e + step]
    open[h, end] = sum_d arc[h, d] sealed[d, end]
    sealed[h, e] = open[h, e] stop(h, e)

One dynamic program, in log space, gives both the sum over trees and the best one. An item's
score is combined from its derivations, bottom up. A share of 1 then flows down from the root,
and what passes through each choice is its expected count, or 1 if the best tree has it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import compiled, entry_point, inlined

_LOST_IN_ROUNDING = 40  # nats; a term this far below a sum does not change it in float64


@inlined
def combine(first: float, second: float, best: bool) -> float:
    """Add two scores in log space, or take the larger if `best`."""
    high, low = max(first, second), min(first, second)
    if best or low < high - _LOST_IN_ROUNDING or low == -np.inf:
        return high
    return high + np.log1p(np.exp(low - high))


@inlined
def portion(derivation: float, item: float, best: bool) -> float:
    """Return the part of an item's share that goes to one of its derivations.

    If `best`, the caller stops at the first that gets it.
    """
    if best:
        return 1.0 if derivation >= item - 1e-9 else 0.0
    return np.exp(derivation - item) if derivation > item - _LOST_IN_ROUNDING else 0.0


GO_ON, STOP = 0, 1


class ValenceTables(NamedTuple):
    """The model's log probabilities or expected counts, for T tags. Side 0 is the left."""

    root: NDArray  # [T]
    attach: NDArray  # [head, side, dependent]
    stop: NDArray  # [head, side, whether it has no dependent there yet, GO_ON or STOP]

    @classmethod
    def of(cls, flat: tuple[NDArray, ...]) -> "ValenceTables":
        root, attach, stop = (np.array(table, np.float64) for table in flat)
        return cls(root, attach.reshape(len(root), 2, -1), stop.reshape(-1, 2, 2, 2))


class TreePrior(NamedTuple):
    """Log weights that multiply a tree's probability."""

    root: NDArray | float = 0.0  # [T]
    attach: NDArray | float = 0.0  # [head, side, dependent]
    per_word: float = 0.0  # of an arc, for each word that it passes over


FLAT = TreePrior()


class _Chart(NamedTuple):
    """The inside scores of all items, or their posterior shares. Each is [words, words]."""

    arc: NDArray
    open: NDArray


class _ParseState(NamedTuple):
    logs: ValenceTables
    counts: ValenceTables
    inside: _Chart
    shares: _Chart
    per_word: float
    best: bool


def expect_trees(
    lengths: NDArray, logs: tuple[NDArray, ...], tags: NDArray, prior: TreePrior = FLAT
) -> tuple[float, tuple[NDArray, ...]]:
    """Return the log likelihood and the expected counts. logs: the `ValenceTables`, each flat."""
    total, counts, _ = _parse(lengths, ValenceTables.of(logs), tags, prior, best=False)
    return total, tuple(table.ravel() for table in counts)


def best_heads(
    lengths: NDArray, logs: tuple[NDArray, ...], tags: NDArray, prior: TreePrior = FLAT
) -> NDArray[np.int64]:
    """Return [words] each one's head in the likeliest tree, from 1, with 0 for the root."""
    return _parse(lengths, ValenceTables.of(logs), tags, prior, best=True)[2]


def _parse(
    lengths: NDArray, logs: ValenceTables, tags: NDArray, prior: TreePrior, best: bool
) -> tuple[float, ValenceTables, NDArray]:
    logs = ValenceTables(logs.root + prior.root, logs.attach + prior.attach, logs.stop)
    longest, heads = lengths.max(initial=1), np.zeros(len(tags), np.int64)
    inside, shares = (_Chart(*np.empty((2, longest, longest))) for _ in range(2))
    work = _ParseState(
        logs, ValenceTables(*map(np.zeros_like, logs)), inside, shares, prior.per_word, best
    )
    total = _parse_all(work, lengths.astype(np.int64), tags.astype(np.int64), heads)
    return total, work.counts, heads


@entry_point
def _parse_all(work: _ParseState, lengths: NDArray, all_tags: NDArray, heads: NDArray) -> float:
    total, first = 0.0, 0
    for length in lengths:
        tags = all_tags[first : first + length]
        _inside(work, tags)
        sentence = -np.inf
        for root in range(length):
            sentence = combine(sentence, _as_root(work, tags, root), work.best)
        for root in range(length):
            share = portion(_as_root(work, tags, root), sentence, work.best)
            work.counts.root[tags[root]] += share
            _unseal(work, tags, root, 0, 0, share)
            _unseal(work, tags, root, length - 1, 1, share)
            if work.best and share:
                break
        _outside(work, tags, heads[first : first + length])
        total, first = total + sentence, first + length
    return total


@compiled
def _inside(work: _ParseState, tags: NDArray) -> None:
    inside = work.inside
    for head in range(len(tags)):
        inside.open[head, head], work.shares.open[head, head] = 0.0, 0.0
    for width in range(1, len(tags)):
        for left in range(len(tags) - width):
            for side in range(2):
                step, head = 2 * side - 1, left + width * (1 - side)
                end, arc, half = head + step * width, -np.inf, -np.inf
                for edge in range(head, end, step):
                    arc = combine(arc, _by_arc(work, tags, head, edge, end, side), work.best)
                inside.arc[head, end] = arc
                for last in range(head + step, end + step, step):
                    half = combine(half, _by_half(work, tags, head, last, end, side), work.best)
                inside.open[head, end] = half
                work.shares.arc[head, end], work.shares.open[head, end] = 0.0, 0.0


@compiled
def _outside(work: _ParseState, tags: NDArray, heads: NDArray) -> None:
    """Pass each item's share down to its parts, counting the choices and noting the heads."""
    inside, shares, best = work.inside, work.shares, work.best
    for width in range(len(tags) - 1, 0, -1):
        for left in range(len(tags) - width):
            for side in range(2):
                step, head = 2 * side - 1, left + width * (1 - side)
                end = head + step * width
                for last in range(head + step, end + step, step):
                    score = _by_half(work, tags, head, last, end, side)
                    part = portion(score, inside.open[head, end], best)
                    shares.arc[head, last] += part * shares.open[head, end]
                    _unseal(work, tags, last, end, side, part * shares.open[head, end])
                    if best and part:
                        break
                work.counts.attach[tags[head], side, tags[end]] += shares.arc[head, end]
                if shares.arc[head, end] > 0.5:
                    heads[end] = head + 1
                for edge in range(head, end, step):
                    score = _by_arc(work, tags, head, edge, end, side)
                    part = portion(score, inside.arc[head, end], best)
                    share = part * shares.arc[head, end]
                    shares.open[head, edge] += share
                    work.counts.stop[tags[head], side, int(edge == head), GO_ON] += share
                    _unseal(work, tags, end, edge + step, 1 - side, share)
                    if best and part:
                        break


@inlined
def _sealed(work: _ParseState, tags: NDArray, head: int, end: int, side: int) -> float:
    return work.inside.open[head, end] + work.logs.stop[tags[head], side, int(end == head), STOP]


@inlined
def _unseal(work: _ParseState, tags: NDArray, head: int, end: int, side: int, share: float) -> None:
    """Pass a share from a sealed half to the open one, and count its stop."""
    work.shares.open[head, end] += share
    work.counts.stop[tags[head], side, int(end == head), STOP] += share


@inlined
def _as_root(work: _ParseState, tags: NDArray, root: int) -> float:
    halves = _sealed(work, tags, root, 0, 0) + _sealed(work, tags, root, len(tags) - 1, 1)
    return work.logs.root[tags[root]] + halves


@inlined
def _by_arc(
    work: _ParseState, tags: NDArray, head: int, edge: int, dependent: int, side: int
) -> float:
    """Score an arc from the head's open half up to `edge`, and the dependent's inner half."""
    score = (
        work.inside.open[head, edge] + work.logs.stop[tags[head], side, int(edge == head), GO_ON]
    )
    score += work.logs.attach[tags[head], side, tags[dependent]]
    score += work.per_word * (abs(head - dependent) - 1)
    return score + _sealed(work, tags, dependent, edge + 2 * side - 1, 1 - side)


@inlined
def _by_half(work: _ParseState, tags: NDArray, head: int, last: int, end: int, side: int) -> float:
    """Score an open half from the arc to its last dependent, and that one's outer half."""
    return work.inside.arc[head, last] + _sealed(work, tags, last, end, side)


def harmonic_counts(tags: NDArray, lengths: NDArray, num_tags: int) -> tuple[NDArray, ...]:
    """Return the expected counts of the harmonic start (Klein and Manning 2004), as flat tables.

    Each word chooses a head in proportion to 1 / distance, or the root with probability 1 / n.
    """
    root, attach = np.zeros(num_tags), np.zeros((num_tags, 2, num_tags))
    stop, starts = np.zeros((num_tags, 2, 2, 2)), np.cumsum(lengths) - lengths
    for n in np.unique(lengths):
        words = tags[starts[lengths == n, None] + np.arange(n)]  # [sentences, n]
        offsets = np.arange(n) - np.arange(n)[:, None]  # [head, dependent]
        arcs = (offsets != 0) / np.maximum(abs(offsets), 1)
        arcs *= (n - 1) / n / np.maximum(arcs.sum(axis=0), 1)
        np.add.at(root, words, 1 / n)
        for side, side_arcs in enumerate((arcs * (offsets < 0), arcs * (offsets > 0))):
            np.add.at(attach[:, side], (words[:, :, None], words[:, None, :]), side_arcs)
            some = 1 - (1 - side_arcs).prod(axis=1)  # [head] p(it has a dependent on this side)
            choices = {(1, STOP): 1 - some, (1, GO_ON): some, (0, STOP): some}
            choices[0, GO_ON] = np.maximum(side_arcs.sum(axis=1) - some, 0)
            for (adjacent, choice), counts in choices.items():
                np.add.at(stop[:, side, adjacent, choice], words, np.tile(counts, (len(words), 1)))
    return root, attach.ravel(), stop.ravel()
