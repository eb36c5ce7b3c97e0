"""What Brown and exchange clustering share: their objective, and the HMM of a clustering.

With one class for each word, the highest log likelihood of a bigram HMM is

    sum_cd f(n_cd) - 2 sum_c f(n_c) + a constant,  f(n) = n log n,

where n_cd counts the bigrams of classes c and d, and n_c the tokens of class c.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import xlogy

from ppl_pos.hmm.tables import Tables
from ppl_pos.runtime.jit import inlined

_LONGEST_TABLE = 2.0**25  # entries of the table of n log n, which then takes 268 MB


class Neighbours(NamedTuple):
    """The words on one side of each word. Word V is the boundary."""

    first: NDArray[np.int64]  # [V + 2]
    words: NDArray[np.int32]  # [distinct bigrams]
    counts: NDArray[np.int64]  # [distinct bigrams]


class BigramGraph(NamedTuple):
    """The bigram counts of a corpus, as each word's neighbours on either side."""

    right: Neighbours
    left: Neighbours
    frequencies: NDArray[np.int64]  # [V + 1]
    n_log_n: NDArray[np.float64]  # f(n), for all but the largest counts


class NeighbourCounts(NamedTuple):
    """How often one word has each class on one side. Only the listed classes are not zero."""

    counts: NDArray[np.int64]  # [classes]
    classes: NDArray[np.int64]  # [classes] room for the list


def build_graph(bigrams: sparse.csr_array) -> BigramGraph:
    sides = (
        Neighbours(side.indptr.astype(np.int64), side.indices.astype(np.int32), side.data)
        for side in (bigrams, bigrams.T.tocsr())
    )
    n = np.arange(min(2 * bigrams.sum() + 1.0, _LONGEST_TABLE))
    return BigramGraph(next(sides), next(sides), bigrams.sum(axis=1), xlogy(n, n))


def no_neighbours(classes: int) -> NeighbourCounts:
    return NeighbourCounts(np.zeros(classes, np.int64), np.zeros(classes, np.int64))


def hmm_of_clusters(bigrams: sparse.csr_array, word_classes: NDArray, num_classes: int) -> Tables:
    """Return the maximum-likelihood tables for these [word types] classes."""
    classes = np.append(word_classes, num_classes)
    members = sparse.csr_array((np.ones(len(classes)), (np.arange(len(classes)), classes)))
    emissions = (sparse.diags_array(bigrams.sum(axis=1), dtype=float) @ members).tocsr()[:-1, :-1]
    return Tables((members.T @ bigrams @ members).toarray(), emissions).normalized()


@inlined
def n_log_n(table: NDArray, n: int) -> float:
    """Return n log n, from the table if it reaches that far.

    The first test holds for a whole fit, so a loop is compiled without a branch for it.
    """
    if len(table) < _LONGEST_TABLE:
        return table[np.uint64(n)]
    return table[np.uint64(n)] if n < len(table) else n * np.log(n)


@inlined
def tally_neighbours(side: Neighbours, word: int, class_of: NDArray, tally: NeighbourCounts) -> int:
    """Count a word's neighbours by class, into a tally of zeros. Returns how many classes.

    Neighbours of class -1 are skipped.
    """
    length = 0
    for index in range(side.first[word], side.first[word + 1]):
        neighbour = class_of[side.words[index]]
        if neighbour >= 0:
            if tally.counts[neighbour] == 0:
                tally.classes[length] = neighbour
                length += 1
            tally.counts[neighbour] += side.counts[index]
    return length
