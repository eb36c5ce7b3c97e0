"""What stands on either side of each token, as counts for each word."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus


def neighbours(corpus: Corpus, values: NDArray, edge: int) -> tuple[NDArray, NDArray]:
    """Return [tokens] the value before and the value after each, or `edge` beyond a sentence."""
    before, after, ends = np.roll(values, 1), np.roll(values, -1), np.cumsum(corpus.lengths)
    before[ends - corpus.lengths], after[ends - 1] = edge, edge
    return before, after


def counts_by_word(
    corpus: Corpus, values: NDArray, size: int, weights: NDArray | None = None
) -> sparse.csr_array:
    """Return [word types, size] the total weight of each word's tokens with each value."""
    weights = np.ones(len(values)) if weights is None else weights.astype(float)
    return sparse.csr_array((weights, (corpus.words, values)), (len(corpus.vocabulary), size))
