"""Summing over the ways to cut utterances into words."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import entry_point
from ppl_pos.tasks.semiring import combine, portion

LONGEST = 10
_PENALTIES = -(np.arange(1.0, LONGEST + 1) ** 1.6)  # of Liang and Klein (2009)


def expect_segments(
    lengths: NDArray, logs: tuple[NDArray, ...], spans: NDArray
) -> tuple[float, tuple[NDArray, ...]]:
    """p(words) = p(stop) prod_i p(go on) p(word_i) exp(-length_i^1.6).

    logs: [segments] and [go on, stop]. spans: [symbols, LONGEST] the segment of each length that
    ends at each symbol, or -1.
    """
    total, shares = _cut(lengths, logs, spans, best=False)
    words = np.bincount(spans.ravel() + 1, shares.ravel(), len(logs[0]) + 1)[1:]
    return total + len(lengths) * logs[1][1], (words, np.array([words.sum(), len(lengths)]))


def best_ends(lengths: NDArray, logs: tuple[NDArray, ...], spans: NDArray) -> NDArray:
    """[symbols] whether a word of the most probable segmentation ends there."""
    return _cut(lengths, logs, spans, best=True)[1].sum(axis=1) > 0


def _cut(lengths: NDArray, logs: tuple, spans: NDArray, best: bool) -> tuple[float, NDArray]:
    scores = np.where(spans >= 0, logs[0][spans] + logs[1][0] + _PENALTIES, -np.inf)
    shares, room = np.zeros(spans.shape), np.empty((2, lengths.max(initial=0) + 1))
    return _forward_backward(scores, lengths.astype(np.int64), best, shares, *room), shares


@entry_point
def _forward_backward(
    scores: NDArray, lengths: NDArray, best: bool, shares: NDArray, prefix: NDArray, flow: NDArray
) -> float:
    total, first = 0.0, 0
    for length in lengths:
        prefix[0] = 0.0
        for end in range(1, length + 1):
            prefix[end], flow[end] = -np.inf, 0.0
            for size in range(1, min(end, LONGEST) + 1):
                derivation = prefix[end - size] + scores[first + end - 1, size - 1]
                prefix[end] = combine(prefix[end], derivation, best)
        flow[length] = 1.0
        for end in range(length, 0, -1):
            for size in range(1, min(end, LONGEST) + 1):
                derivation = prefix[end - size] + scores[first + end - 1, size - 1]
                part = portion(derivation, prefix[end], best)
                shares[first + end - 1, size - 1] = part * flow[end]
                flow[end - size] += part * flow[end]
                if best and part:
                    break
        total, first = total + prefix[length], first + length
    return total
