"""Tagging and scoring a corpus with fitted tables, whether it is a text or n-gram counts."""

from functools import singledispatch

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.hmm import forward_backward
from ppl_pos.hmm.tables import TRACE, Tables
from ppl_pos.runtime.arrays import gather

_CELLS_AT_ONCE = 2**22


@singledispatch
def classes_of(corpus: Corpus, tables: Tables) -> NDArray[np.int32]:
    """Return [tokens] the most probable class of each token."""
    if _is_clustering(tables):
        return gather(tables.emissions.indices.astype(np.int32), corpus.words)
    return forward_backward.decode(tables.without_dead_ends(), corpus.words, corpus.lengths)


@classes_of.register
def _(corpus: Counted, tables: Tables) -> NDArray[np.int32]:
    return tags_given_words(tables).argmax(axis=1).astype(np.int32)


@singledispatch
def log_likelihood_of(corpus: Corpus, tables: Tables) -> float:
    if _is_clustering(tables) and tables.transitions.ndim == 2:
        classes, num_tags = classes_of(corpus, tables), tables.emissions.shape[1]
        bigrams = class_bigrams_of(corpus, classes, num_tags).toarray()
        of_tags = np.sum(bigrams * np.log(tables.without_dead_ends().transitions))
        return float(of_tags + corpus.frequencies @ np.log(tables.emissions.data))
    return forward_backward.log_likelihood(tables.without_dead_ends(), corpus.words, corpus.lengths)


@log_likelihood_of.register
def _(corpus: Counted, tables: Tables) -> float:
    """Return sum_xy B_xy log p(y | x), the text's log likelihood if each word has one class."""
    bigrams, edge = corpus._bigrams().tocoo(), sparse.eye_array(1)
    first = sparse.block_diag([tags_given_words(tables), edge], format="csr")
    second = sparse.block_diag([tables.emissions, edge], format="csr")
    transitions, total = tables.without_dead_ends().transitions, 0.0
    size = _CELLS_AT_ONCE // len(transitions) + 1
    for part in (slice(start, start + size) for start in range(0, bigrams.nnz, size)):
        pairs = second[bigrams.col[part]] * (first[bigrams.row[part]] @ transitions)
        total += bigrams.data[part] @ np.log(pairs.sum(axis=1))
    return float(total)


def class_bigrams_of(corpus: Corpus, classes: NDArray, num_tags: int) -> sparse.csr_array:
    """Count the [K + 1, K + 1] class bigrams of a text with these [tokens] classes."""
    return Corpus(("",) * num_tags, classes, corpus.lengths)._bigrams()


def tag_bigrams(tables: Tables) -> NDArray[np.float64]:
    """Return [K + 1, K + 1] the expected count of each tag bigram in a bigram HMM's sentence."""
    transitions = tables.without_dead_ends().normalized().transitions
    inner = np.eye(len(transitions) - 1) - transitions[:-1, :-1]
    visits = np.linalg.solve(inner.T, transitions[-1, :-1])
    return np.append(np.maximum(visits, TRACE), 1.0)[:, None] * transitions


def tags_given_words(tables: Tables) -> sparse.csr_array:
    """Return [word types, K] p(tag | word)."""
    joint = tables.emissions @ sparse.diags_array(tag_bigrams(tables).sum(axis=1)[:-1])
    return sparse.csr_array(sparse.diags_array(1 / joint.sum(axis=1)) @ joint)


def _is_clustering(tables: Tables) -> bool:
    """Tell whether each word has one class, so that a text has only one tagging."""
    return bool(np.all(np.diff(tables.emissions.indptr) == 1) and tables.emissions.data.all())
