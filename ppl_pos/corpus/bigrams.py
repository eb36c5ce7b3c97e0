"""Counting which words stand side by side."""

import numpy as np
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus


def count_bigrams(corpus: Corpus) -> sparse.csr_array:
    """[V + 1, V + 1] how often the column follows the row. Index V is the sentence boundary."""
    boundary = len(corpus.vocabulary)
    stream = np.insert(corpus.words, [0, *np.cumsum(corpus.lengths)], boundary)
    pairs = (stream[:-1], stream[1:])
    return sparse.csr_array((np.ones(len(stream) - 1, np.int64), pairs), (boundary + 1,) * 2)
