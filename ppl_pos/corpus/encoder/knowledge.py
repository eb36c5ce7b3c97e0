"""Inferring from a text alone whether an encoder knows its language.

An encoder that knows a word can tell how it is used without seeing any sentence. For other words
it has only their letters to go by. So the usage of the frequent words is modelled as

    usage ~ Normal(0, noise * (I + scale * ((1 - share) * K_letters + share * K_encoder)))

where each K holds the cosines between the words, and `share` has a uniform prior. This is inferred
apart from the classes. Inferred with them, it would always be high, since classes can be made to
follow any vectors.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.vectors import vectors_by_svd

_MOST_WORDS, _USAGE_DIMENSIONS, _LONGEST_NGRAM = 1000, 20, 4
_SHARES, _SCALES = np.linspace(0, 1, 11), np.geomspace(0.01, 3, 20)
# With XLM-R, languages that it was not trained on have shares below the first, and most others
# above the second.
_UNKNOWN, _KNOWN = 0.2, 0.3


def usage_of(text: NumberedText) -> tuple[list[str], NDArray[np.float32]]:
    """Return the most frequent words, and [words, dimensions] what their neighbours are like.

    Capitals, digits and marks say the same in any language, so such words are left out.
    """
    forms, ids, lengths = text.by_frequency()
    plain = [
        i for i, word in enumerate(forms) if word == word.lower() and any(map(str.isalpha, word))
    ]
    chosen = plain[:_MOST_WORDS] or [0]
    usage = vectors_by_svd(ids, lengths, _USAGE_DIMENSIONS, None)[chosen]
    return [forms[number] for number in chosen], usage


def explained_share(words: Sequence[str], usage: NDArray, vectors: NDArray) -> float:
    """Return the posterior mean of `share`. vectors: [words, dimensions] of each word alone."""
    usage = usage - usage.mean(axis=0)
    by_letters, by_encoder = _cosines(_ngram_products(words)), _cosines(vectors @ vectors.T)
    logs = []
    for share in _SHARES:  # with the best scale and noise for each
        eigenvalues, axes = np.linalg.eigh((1 - share) * by_letters + share * by_encoder)
        squares, variances = (
            np.sum((axes.T @ usage) ** 2, axis=1),
            1 + np.outer(_SCALES, eigenvalues),
        )
        noise = np.sum(squares / variances, axis=1) + 1e-9
        misfit = np.log(variances).sum(axis=1) + len(words) * np.log(noise)
        logs.append(-usage.shape[1] / 2 * misfit.min())
    return float(softmax(logs) @ _SHARES)


def weight_of(share: float) -> float:
    """Return how much the vectors count, from 0 to 1."""
    return round(float(np.clip((share - _UNKNOWN) / (_KNOWN - _UNKNOWN), 0, 1)), 2)


def _ngram_products(words: Sequence[str]) -> NDArray[np.float64]:
    """Return [words, words] the dot products of their counts of letter n-grams."""
    numbers, rows, columns = defaultdict[str, int](count().__next__), [], []
    for row, word in enumerate(f"<{word}>" for word in words):
        for size in range(1, _LONGEST_NGRAM + 1):
            for start in range(len(word) - size + 1):
                rows.append(row)
                columns.append(numbers[word[start : start + size]])
    counts = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    return (counts @ counts.T).toarray()


def _cosines(products: NDArray) -> NDArray[np.float64]:
    """Turn the dot products of some vectors into their cosines, once they are centred."""
    products = products.astype(float)
    centred = products - products.mean(axis=0) - products.mean(axis=1)[:, None] + products.mean()
    lengths = np.sqrt(np.maximum(centred.diagonal(), 1e-4))
    return centred / np.outer(lengths, lengths)
