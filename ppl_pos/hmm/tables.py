"""The probabilities of a hidden Markov model, or the counts of its events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus

TRACE = 1e-30  # a probability that changes no ranking, but is not zero


class Tables(NamedTuple):
    """An HMM's transitions and emissions, as probabilities or as counts.

    Tag K is the boundary, which comes before and after each sentence and emits nothing.
    """

    transitions: NDArray[np.float64]  # [K + 1] on each axis: the earliest tag first, the next last
    emissions: sparse.csr_array  # [word types, K] a word can have only the tags that are stored

    def normalized(self) -> "Tables":
        """Return the maximum-likelihood probabilities for these counts."""
        totals = self.transitions.sum(axis=-1, keepdims=True)
        unvisited = np.full_like(self.transitions, 1 / self.transitions.shape[-1])
        transitions = np.divide(self.transitions, totals, out=unvisited, where=totals > 0)
        return Tables(transitions, column_shares(self.emissions))

    def without_dead_ends(self) -> "Tables":
        """Give every transition a trace of probability, so that any sentence has a path."""
        return self._replace(transitions=np.maximum(self.transitions, TRACE))


def count_events(corpus: Corpus, tags: NDArray, num_tags: int, reach: int = 1) -> Tables:
    """Count the transitions and emissions of a corpus with these [tokens] tags.

    reach: how many earlier tags a tag depends on.
    """
    sentence = np.repeat(np.arange(len(corpus.lengths)), corpus.lengths)
    positions = np.arange(len(tags)) + reach * (sentence + 1)
    padded = np.full(positions[-1] + 2, num_tags)
    padded[positions] = tags
    events = np.concatenate([positions, positions[np.cumsum(corpus.lengths) - 1] + 1])
    shape = (num_tags + 1,) * (reach + 1)
    ngrams = np.ravel_multi_index([padded[events - lag] for lag in range(reach, -1, -1)], shape)
    transitions = np.bincount(ngrams, minlength=np.prod(shape)).reshape(shape).astype(float)
    emissions = (corpus._weights.astype(float), (corpus.words, tags))
    return Tables(transitions, sparse.csr_array(emissions, (len(corpus.vocabulary), num_tags)))


def column_shares(counts: sparse.csr_array) -> sparse.csr_array:
    """Normalize each column to sum to 1. An empty column stays empty."""
    sizes = counts.sum(axis=0)
    return with_values(counts, counts.data / np.where(sizes > 0, sizes, 1)[counts.indices])


def with_values(pattern: sparse.csr_array, values: NDArray) -> sparse.csr_array:
    """Return a sparse matrix with the structure of `pattern` and these values."""
    return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


def all_stored(dense: NDArray) -> sparse.csr_array:
    """Return a sparse matrix that stores every entry, so that its `data` is `dense.ravel()`."""
    rows, columns = dense.shape
    indices = np.tile(np.arange(columns, dtype=np.int32), rows)
    return sparse.csr_array((dense.ravel(), indices, np.arange(rows + 1) * columns), dense.shape)
