"""Choosing the tokens whose answers would teach most.

A pool is drawn from the text, with each token's chance rising with the tagger's doubt, so frequent
doubts fill most of it. From the pool, each question is the token whose answer would most reduce the
variance of the others' scores, under a linear model of the same features (Cohn et al. 1996). With
no answers, that picks typical members of large classes. And a token like one that is already
chosen has little left to teach, which keeps a batch varied.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ppl_pos.annotation.regression import gram
from ppl_pos.runs.learned.features import TokenFeatures, compacted

_POOL = 2500  # tokens, with the earlier questions
_MOST_DOUBTED = 1 / 6  # of the text; a pool that held all of a short one would not favour doubts
_MOST_REMEMBERED = 1000  # earlier questions; the tagger's doubt stands in for older ones
_MOST_AT_ONCE = 700
_NOISE = 0.3  # of an answer, as a share of a score's prior variance
_DOUBT_POWER = 1.5  # of a token's doubt, in its chance of entering the pool
_ALIKE_DOUBTS = 0.8  # how far a token teaches only those that waver between the same tags
_CHECK_EVERY, _FIRST_CHECK = 10, 100  # which questions are drawn at random


def choose(
    text: TokenFeatures, asked: NDArray, probabilities: NDArray | None, count: int
) -> NDArray:
    """Choose `count` new tokens, or all that are left. asked: those of earlier questions."""
    first, end = len(asked), min(len(asked) + count, text.num_tokens)
    while len(asked) < end:
        size = min(end - len(asked), _MOST_AT_ONCE)
        asked = np.append(asked, _batch(text, asked, probabilities, size))
    return asked[first:]


def are_checks(first: int, count: int) -> NDArray[np.bool_]:
    """Return [count] which questions after the `first` are drawn at random, for calibration."""
    numbers = first + np.arange(1, count + 1)
    return (numbers > _FIRST_CHECK) & (numbers % _CHECK_EVERY == 0)


def _batch(
    text: TokenFeatures, asked: NDArray, probabilities: NDArray | None, count: int
) -> NDArray:
    """Choose one batch of questions from one pool."""
    rng, is_check = np.random.default_rng(len(asked)), are_checks(len(asked), count)
    doubt, size = np.ones(text.num_tokens), _POOL
    if probabilities is not None:
        second, best = np.partition(probabilities, -2, axis=1)[:, -2:].T
        doubt = np.maximum(1.0 - best + second, 1e-4)
        size = max(2 * count, int(_MOST_DOUBTED * text.num_tokens))
    tokens = np.empty(count, np.int64)
    tokens[is_check] = _draw(np.sqrt(doubt), asked, is_check.sum(), rng)
    asked = np.append(asked, tokens[is_check])
    known = asked[-_MOST_REMEMBERED:]
    pool = _draw(doubt**_DOUBT_POWER, asked, min(size, _POOL - len(known)), rng)
    both = np.append(known, pool)
    covariance = gram(compacted(text.rows(both))[1])
    noise = _NOISE * float(covariance.diagonal().mean())
    if probabilities is not None:
        spreads = np.sqrt(probabilities[both] * (1 - probabilities[both])) + 1e-6
        spreads /= np.linalg.norm(spreads, axis=1, keepdims=True)
        covariance *= 1 - _ALIKE_DOUBTS + _ALIKE_DOUBTS * (spreads @ spreads.T)
    remaining = conditional_covariance(covariance, len(known), noise)
    tokens[~is_check] = pool[most_informative(remaining, noise, count - is_check.sum())]
    return tokens


def conditional_covariance(covariance: NDArray, count: int, noise: float) -> NDArray:
    """Return the covariance of the other scores, once the first `count` are seen with noise."""
    seen = covariance[:count, :count] + noise * np.eye(count, dtype=covariance.dtype)
    shared = linalg.solve_triangular(linalg.cholesky(seen), covariance[:count, count:], "T")
    return covariance[count:, count:] - shared.T @ shared


def most_informative(covariance: NDArray, noise: float, count: int) -> list[int]:
    """Pick greedily the j of highest sum_{i != j} S_ij^2 / (S_jj + noise), given those so far.

    S is the covariance less the outer products of the `updates`, and is never formed.
    """
    squares, variances = np.einsum("ij,ij->i", covariance, covariance), covariance.diagonal().copy()
    updates, chosen = np.zeros((count, len(covariance)), covariance.dtype), list[int]()
    for step in range(count):
        gains = (squares - variances**2) / (variances + noise)
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        earlier = updates[:step]
        update = (covariance[best] - earlier[:, best] @ earlier) / np.sqrt(variances[best] + noise)
        product = covariance @ update - (earlier @ update) @ earlier
        squares += update * (update * (update @ update) - 2 * product)
        variances -= update**2
        updates[step] = update
    return chosen


def _draw(weights: NDArray, asked: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Draw up to `count` tokens that were not asked, by weight and without replacement."""
    times = rng.exponential(size=len(weights)) / weights
    times[asked] = np.inf
    return np.argsort(times)[: min(count, len(weights) - len(asked))]
