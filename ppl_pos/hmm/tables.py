"""The probabilities of a hidden Markov model, or the counts of its events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus


class Tables(NamedTuple):
    """Tag K is the boundary, which comes before and after each sentence and emits nothing."""

    transitions: NDArray[np.float64]  # [K + 1] on each axis: the earliest tag first, the next last
    emissions: sparse.csr_array  # [word types, K] a word can have only the tags that are stored

    def normalized(self) -> "Tables":
        """The probabilities of highest likelihood, given these counts."""
        totals = self.transitions.sum(axis=-1, keepdims=True)
        unvisited = np.full_like(self.transitions, 1 / self.transitions.shape[-1])
        transitions = np.divide(self.transitions, totals, out=unvisited, where=totals > 0)
        return Tables(transitions, column_shares(self.emissions))

    def without_dead_ends(self) -> "Tables":
        """With a trace of probability on every transition, so that any sentence has a path."""
        return self._replace(transitions=np.maximum(self.transitions, 1e-30))


def count_events(corpus: Corpus, tags: NDArray, num_tags: int, reach: int = 1) -> Tables:
    """The counts in a corpus with these [tokens] tags. A tag depends on `reach` earlier ones."""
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
    sizes = counts.sum(axis=0)
    return with_values(counts, counts.data / np.where(sizes > 0, sizes, 1)[counts.indices])


def with_values(pattern: sparse.csr_array, values: NDArray) -> sparse.csr_array:
    """A matrix with the stored entries of `pattern`, and these values in them."""
    return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


def all_stored(dense: NDArray) -> sparse.csr_array:
    """The matrix with every entry stored, zeros too. Its `data` is `dense.ravel()`."""
    rows, columns = dense.shape
    indices = np.tile(np.arange(columns, dtype=np.int32), rows)
    return sparse.csr_array((dense.ravel(), indices, np.arange(rows + 1) * columns), dense.shape)
