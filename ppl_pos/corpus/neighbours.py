"""What stands on either side of each word, and which words are unlike a dictionary's by that."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import shape_of

_NEIGHBOURS = 300  # the most frequent words; all others count as one
_LEAST_SHARE, _FEWEST_TOKENS = 0.003, 5  # for a word's neighbours to tell its kind
_LEAST_SIMILARITY = 0.3  # the cosine from which two words' neighbours are of one kind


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


def neighbour_profiles(corpus: Corpus) -> sparse.csr_array:
    """Return [words, neighbours] the root of each one's share, to the left and to the right."""
    bigrams, size = corpus._bigrams(), len(corpus.vocabulary)
    columns = np.append(np.minimum(np.arange(size), _NEIGHBOURS), _NEIGHBOURS + 1)
    merging = sparse.csr_array((np.ones(size + 1), (np.arange(size + 1), columns)))
    counts = sparse.hstack([bigrams.T @ merging, bigrams @ merging], "csr")[:size]
    return sparse.csr_array(counts / np.maximum(counts.sum(axis=1), 1)[:, None]).sqrt()


def uncovered_words(corpus: Corpus, seeds: NDArray) -> list[int]:
    """List a frequent word of each kind that the classes of the [words, classes] seeds lack.

    Punctuation and numbers are such kinds unless a seed is one. So is any frequent word whose
    neighbours are unlike those of each class, and of the words before it in the list.
    """
    is_free, frequencies = ~seeds.any(axis=1), corpus.frequencies
    shapes = np.array(list(map(shape_of, corpus.vocabulary)))
    lacking = sorted({*shapes.tolist()} - {*shapes[~is_free].tolist(), "word"})
    found = [int(np.argmax(frequencies * (shapes == shape))) for shape in lacking]
    is_frequent = frequencies >= max(_FEWEST_TOKENS, _LEAST_SHARE * frequencies.sum())
    words = np.flatnonzero(is_free & is_frequent & (shapes == "word"))
    # The neighbours of a class's tokens and of a word's, as they differ from those of any token.
    shares = neighbour_profiles(corpus).power(2)
    weights = np.column_stack([seeds, np.ones(len(seeds))]) * frequencies[:, None]
    *classes, usual = np.sqrt(shares.T @ weights / (weights.sum(axis=0) + 1e-12)).T
    rows = np.vstack([classes, np.sqrt(shares[words].toarray())])
    rows -= np.outer(rows @ usual, usual)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
    kinds = list(range(len(classes)))
    for row, word in enumerate(words.tolist(), start=len(classes)):
        if (rows[kinds] @ rows[row]).max() < _LEAST_SIMILARITY:
            kinds.append(row)
            found.append(word)
    return found
