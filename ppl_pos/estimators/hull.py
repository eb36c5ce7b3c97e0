"""Words as points whose convex hull has a vertex for each tag (Stratos et al. 2016)."""

from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import norm, svds

from ppl_pos.errors import InputError

Hull: TypeAlias = Literal["brown", "cca", "best-fit", "random"]

_SMOOTHING = 10.0  # added to each word's and context's count, as in the authors' program
_SPELLING_WEIGHT = 0.1  # the length of a word's spelling features, relative to its contexts'
_LARGEST_DENSE = 400  # words, above which the SVD is sparse
_RANK_TOLERANCE = 1e-7


def context_counts(
    bigrams: sparse.csr_array, spelling: sparse.csr_array | None
) -> sparse.csr_array:
    """Return [V, contexts] counts of right and left neighbours, and any spelling features."""
    counts = sparse.hstack([bigrams[:-1], bigrams.T.tocsr()[:-1]], format="csr", dtype=float)
    if spelling is None:
        return counts
    weights = _SPELLING_WEIGHT * norm(counts, axis=1) / norm(spelling, axis=1)
    return sparse.hstack([counts, sparse.diags_array(weights) @ spelling], format="csr")


def build_hull(
    counts: sparse.csr_array, num_tags: int, method: Hull, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Return the [V, K] points Omega of the words, by the paper's Figure 3."""
    if method not in get_args(Hull):
        raise InputError(f"hull must be one of {', '.join(get_args(Hull))}, not {method!r}")
    words, contexts = counts.sum(axis=1), counts.sum(axis=0)
    if method == "brown":
        scaled = _scale(
            counts.sqrt(), (words + _SMOOTHING) ** -0.25, (contexts + _SMOOTHING) ** -0.25
        )
        points = _singular_vectors(scaled, num_tags)[0]
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        return points / np.maximum(lengths, _RANK_TOLERANCE)

    given_word = sparse.diags_array(1 / words) @ counts
    if method == "random":
        projection = rng.normal(0, num_tags**-0.5, (counts.shape[1], num_tags))
    elif method == "best-fit":
        projection = _singular_vectors(given_word, num_tags)[1]
    else:
        whitening = (contexts + _SMOOTHING) ** -0.5
        scaled = _scale(counts, (words + _SMOOTHING) ** -0.5, whitening)
        projection = whitening[:, None] * _singular_vectors(scaled, num_tags)[1]
    return given_word @ projection


def too_few_kinds(found: int, num_tags: int) -> InputError:
    return InputError(
        f"the contexts of the text's words have rank {found}, and the anchor method needs "
        f"{num_tags}, one for each tag: use at most {found} tags, or more text"
    )


def _scale(matrix: sparse.csr_array, rows: NDArray, columns: NDArray) -> sparse.csr_array:
    return sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)


def _singular_vectors(matrix: sparse.csr_array, rank: int) -> tuple[NDArray, NDArray]:
    """Return the leading left [rows, rank] and right [columns, rank] singular vectors."""
    if matrix.shape[0] <= max(_LARGEST_DENSE, 2 * rank + 1):
        left, values, right = linalg.svd(matrix.toarray(), full_matrices=False)
        left, values, right = left[:, :rank], values[:rank], right[:rank]
    else:
        start = np.random.default_rng(0).random(matrix.shape[0])  # the result is the same from any
        left, values, right = svds(matrix, rank, v0=start, tol=1e-4)
    if (found := np.sum(values > _RANK_TOLERANCE * values.max())) < rank:
        raise too_few_kinds(int(found), rank)
    return left, right.T
