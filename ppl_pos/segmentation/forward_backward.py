"""Summing over the ways to cut utterances into words, and finding the best one."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import entry_point

LONGEST = 10  # symbols in a word
_PENALTIES = np.exp(-(np.arange(1.0, LONGEST + 1) ** 1.6))  # of Liang and Klein (2009)
_LEAST_PROBABILITY = 1e-140  # of a word, so that no ratio of probabilities overflows
_TIE = 1 - 1e-9  # a ratio to the best score that counts as equal to it


def expect_segments(
    lengths: NDArray, logs: tuple[NDArray, ...], spans: NDArray
) -> tuple[float, tuple[NDArray, ...]]:
    """Return the log likelihood, and the expected counts of logs: [segments] and [go on, stop]."""
    return count_words(lengths, np.exp(logs[0]), logs[1], spans)


def count_words(
    lengths: NDArray, words: NDArray, log_stop: NDArray, spans: NDArray
) -> tuple[float, tuple[NDArray, ...]]:
    """Return the log likelihood, and the expected counts of the segments and of [go on, stop].

    p(words) = p(stop) prod_i p(go on) p(word_i) exp(-length_i^1.6).

    words: [segments] probabilities. spans: [symbols, LONGEST] the segment of each length that ends
    at each symbol, or -1.
    """
    total, counts, _ = _cut(lengths, words, log_stop, spans, best=False)
    return total + len(lengths) * log_stop[1], (counts, np.array([counts.sum(), len(lengths)]))


def best_ends(lengths: NDArray, logs: tuple[NDArray, ...], spans: NDArray) -> NDArray:
    """Return [symbols] whether a word of the most probable segmentation ends at each."""
    return _cut(lengths, np.exp(logs[0]), logs[1], spans, best=True)[2]


def _cut(
    lengths: NDArray, words: NDArray, log_stop: NDArray, spans: NDArray, best: bool
) -> tuple[float, NDArray, NDArray]:
    counts, is_end = np.zeros(len(words)), np.zeros(len(spans), bool)
    factors, room = _PENALTIES * np.exp(log_stop[0]), np.ones((2, lengths.max(initial=0) + 1))
    total = _forward_backward(words, factors, spans, lengths, best, counts, is_end, *room)
    return total, counts, is_end


@entry_point
def _forward_backward(
    words: NDArray,
    factors: NDArray,
    spans: NDArray,
    lengths: NDArray,
    best: bool,
    counts: NDArray,
    is_end: NDArray,
    ratios: NDArray,
    flow: NDArray,
) -> float:
    """Sum over segmentations, or find the best one, and return the log probability.

    With a_t for the probability of the first t symbols, ratios[t] = a_(t-1) / a_t. Ratios cannot
    underflow, and need no logarithm for each segment. A share of 1 then flows back from the end,
    and what passes through a segment is its expected count.
    """
    total, first = 0.0, 0
    for length in lengths:
        for end in range(1, length + 1):
            gain, before = 0.0, 1.0  # before: a_(end-size) / a_(end-1)
            for k in range(min(end, LONGEST)):
                part = before * max(
                    words[spans[first + end - 1, k]] * factors[k], _LEAST_PROBABILITY
                )
                gain = max(gain, part) if best else gain + part
                before *= ratios[end - k - 1]
            ratios[end], flow[end] = 1 / gain, 0.0
            total += np.log(gain)
        flow[length] = 1.0
        for end in range(length, 0, -1):
            before, is_end[first + end - 1] = ratios[end], flow[end] > 0
            for k in range(min(end, LONGEST)):
                segment = spans[first + end - 1, k]
                part = before * max(words[segment] * factors[k], _LEAST_PROBABILITY)
                part = (1.0 if part >= _TIE else 0.0) if best else part
                counts[segment] += part * flow[end]
                flow[end - k - 1] += part * flow[end]
                if best and part:
                    break
                before *= ratios[end - k - 1]
        first += length
    return total
