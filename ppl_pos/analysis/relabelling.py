"""Giving all chains one numbering of the classes, and measuring how far they then agree."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.runtime.arrays import best_columns

Marginals: TypeAlias = sparse.csr_array
"""[tokens, classes] p(class | token) within a chain.

Where a function takes [rows] weights, a row stands for that many tokens, such as all of a word's.
"""

_LEAST_GAP = 0.01  # of the tokens, by which two chains in different modes disagree at least
GAP_FROM_NOISE = 0.15
"""How much more two chains may disagree by chance, as a share of the disagreement within one.

With n independent draws a chain, noise alone gives 1 / n.
"""


class Chains(NamedTuple):
    """The classes from all of a run's chains, numbered as in the chosen one."""

    classes: NDArray[np.int32]  # [chains, tokens] of highest marginal probability in each
    chosen: int
    marginals: Marginals | None = None  # the mean over chains, if the tags were sampled
    draws: NDArray[np.int16] | None = None  # [chains, some draws, tokens or word types], if so

    def agreement(self, weights: NDArray | None = None) -> NDArray[np.float64]:
        """Return [chains, chains] the share of tokens that agree, under the best matching."""
        return pairwise_agreement(list(self.classes), weights)


def pairwise_agreement(
    taggings: Sequence[NDArray], weights: NDArray | None = None
) -> NDArray[np.float64]:
    """Return [taggings, taggings] the share of tokens that agree under the best matching."""
    num_tags, result = max(tags.max() for tags in taggings) + 1, np.eye(len(taggings))
    for i, j in combinations(range(len(taggings)), 2):
        first, second = (one_hot(taggings[k], num_tags) for k in (i, j))
        numbers = matching(second, weighted(first, weights))
        result[i, j] = result[j, i] = np.average(numbers[taggings[j]] == taggings[i], None, weights)
    return result


def one_hot(tags: NDArray, num_tags: int) -> Marginals:
    """Return [tokens, classes] marginals that put all of each token's weight on its tag."""
    entries = (np.ones(len(tags), np.float32), tags, np.arange(len(tags) + 1))
    return sparse.csr_array(entries, (len(tags), num_tags))


def weighted(marginals: Marginals, weights: NDArray | None) -> Marginals:
    return marginals if weights is None else sparse.diags_array(weights, dtype=float) @ marginals


def matching(marginals: Marginals, reference: Marginals, named: int = 0) -> NDArray[np.int32]:
    """Return [classes] the reference's number for each. The first `named` keep their own."""
    shared = (marginals.T.astype(float) @ reference).toarray()[named:, named:]
    return np.concatenate([np.arange(named), named + best_columns(shared)]).astype(np.int32)


def numbering(
    marginals: Sequence[Marginals],
    chain: int,
    chosen: int,
    named: int,
    weights: NDArray | None = None,
) -> NDArray:
    """Return [classes] the chosen chain's number for each class of a chain."""
    if chain == chosen:
        return np.arange(marginals[chain].shape[1], dtype=np.int32)
    return matching(marginals[chain], weighted(marginals[chosen], weights), named)


def align(
    taggings: Sequence[NDArray], marginals: Sequence[Marginals], chosen: int, named: int = 0
) -> tuple[NDArray[np.int32], list[Marginals]]:
    """Renumber each chain's [tokens] classes and its marginals to match the chosen chain."""
    classes, aligned = np.array(taggings, np.int32), list(marginals)
    for chain, shares in enumerate(marginals):
        if chain != chosen:
            numbers = numbering(marginals, chain, chosen, named)
            classes[chain], aligned[chain] = numbers[classes[chain]], shares[:, np.argsort(numbers)]
    return classes, aligned


def in_different_modes(aligned: Sequence[Marginals], weights: NDArray | None = None) -> bool:
    """Tell whether draws from two chains agree clearly less than two from one chain do.

    Two draws give a token the same class with probability sum_k p(k) q(k). A posterior that is
    merely vague lowers that within a chain as much as between chains.
    """

    def overlap(first: Marginals, second: Marginals) -> float:
        return float(np.average((first * second).sum(axis=1, dtype=float), weights=weights))

    for first, second in combinations(aligned, 2):
        within = (overlap(first, first) + overlap(second, second)) / 2
        if within - overlap(first, second) > _LEAST_GAP + GAP_FROM_NOISE * (1 - within):
            return True
    return False
