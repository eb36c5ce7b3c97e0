"""The forward algorithm with a beam, for sentences in which every word can take every tag.

The full sum costs K**3 a token under tag trigrams. Few histories matter, so this takes nearer K**2.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import entry_point

NEGLIGIBLE = 1e-6  # p(history | the words so far), below which a history is dropped


def log_probabilities(
    transitions: NDArray, log_emissions: NDArray, words: NDArray, lengths: NDArray
) -> NDArray[np.float64]:
    """Return [sentences] a close lower bound on log p(sentence), including its end.

    transitions: as in `Tables`. log_emissions: [word types, K], or [word types, K + 1, K] by the
    previous tag. words: [tokens] its rows.
    """
    num_words, num_tags, ends = len(log_emissions), log_emissions.shape[-1], np.cumsum(lengths)
    log_emissions = log_emissions.reshape(num_words, -1, num_tags)
    largest = np.append(log_emissions.max(axis=(1, 2)), 0.0)  # or a long word would underflow
    emissions = np.zeros((num_words + 1, log_emissions.shape[1], num_tags + 1))
    emissions[:-1, :, :-1] = np.exp(log_emissions - largest[:-1, None, None])
    emissions[-1, :, -1] = 1.0
    padded = np.insert(words.astype(np.int64), ends, num_words)
    rows = np.require(transitions, np.float64, ["C", "W"]).reshape(-1, num_tags + 1)
    logs = np.empty(len(padded))
    _forward(rows, emissions, padded, NEGLIGIBLE, np.empty((2, len(rows))), logs)
    return np.add.reduceat(logs + largest[padded], ends - lengths + np.arange(len(lengths)))


@entry_point
def _forward(
    rows: NDArray, emissions: NDArray, words: NDArray, least: float, work: NDArray, logs: NDArray
) -> None:
    """Fill logs[t] = log sum_h,k p(h | earlier words) p(k | h) p(word t | h, k).

    rows: [histories, K + 1]. The last history, the last tag and the last word are the boundary.
    """
    (histories, symbols), current, following = rows.shape, work[0], work[1]
    for position, word in enumerate(words):
        if position == 0 or words[position - 1] == len(emissions) - 1:
            current[:] = 0.0
            current[-1] = total = 1.0
        following[:] = 0.0
        for history in range(histories):
            if current[history] > least * total:
                weight, first = current[history] / total, history * symbols % histories
                target, row = following[first : first + symbols], rows[history]
                emitted = emissions[word, history % emissions.shape[1]]
                for tag in range(symbols):
                    target[tag] += weight * row[tag] * emitted[tag]
        total = 0.0
        for history in range(histories):
            current[history] = following[history]
            total += current[history]
        logs[position] = math.log(total)
