"""From n-gram counts to a text that has those counts, for a fit that reads tokens.

If each word has one tag, a trigram model sees nothing of a text but its trigram counts. So every
text with these counts gives it the same posterior. One such text is an Euler tour of the graph
whose nodes are the bigrams, and whose edges are the trigrams.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.runtime.arrays import Indices, counting
from ppl_pos.runtime.jit import entry_point


def rebuilt_text(counted: Counted) -> Corpus:
    """Return a text with these counts, and with the same vocabulary."""
    bigrams, boundary = counted._bigrams(), len(counted.vocabulary)
    firsts, seconds = bigrams.tocoo().coords
    trigrams = counted._trigrams(firsts, seconds)
    trigrams += _other_trigrams(firsts, seconds, bigrams.data, trigrams)

    length = int(bigrams.sum())
    stack, stream = np.empty(length + 1, np.int32), np.empty(length + len(firsts), np.int32)
    starts = trigrams.indptr.astype(np.int64)
    edges = starts[:-1].copy(), starts[1:], trigrams.indices.astype(np.int32), trigrams.data
    stream = stream[: _tour(*edges, firsts.astype(np.int32), boundary, stack, stream)][::-1]
    lengths = np.diff(np.flatnonzero(stream == boundary), append=len(stream)) - 1
    words = stream[stream != boundary]
    text = Corpus(counted.vocabulary, words, lengths[lengths > 0].astype(np.int32))
    return text._with(_new_words=counted._new_words)


def _other_trigrams(
    firsts: NDArray, seconds: NDArray, counts: NDArray, trigrams: sparse.csr_array
) -> sparse.csr_array:
    """What is left of the bigrams into each word is paired at random with those out of it.

    That stands in for the trigrams that a cutoff dropped, and joins one sentence to the next.
    """
    into = np.argsort(seconds, stable=True).astype(np.int32)
    sources: Indices = np.repeat(into, (counts - trigrams.sum(axis=1))[into])
    targets = np.repeat(counting(len(counts)), counts - trigrams.sum(axis=0))
    # A checkpoint needs the same text again, and only the legacy generator's stream is frozen.
    np.random.RandomState(0).shuffle(targets)
    targets = targets[np.argsort(firsts[targets], stable=True)]
    return sparse.csr_array((np.ones(len(sources), np.int64), (sources, targets)), trigrams.shape)


@entry_point
def _tour(
    edge: NDArray[np.int64],
    end: NDArray[np.int64],
    targets: Indices,
    unused: NDArray[np.int64],
    words: Indices,
    boundary: int,
    stack: Indices,
    stream: Indices,
) -> int:
    """Write the first word of each bigram of Hierholzer's tours, backwards. Returns how many.

    edge, end: [bigrams] the edges of each that may be left. words: [bigrams] the first of each.
    """
    length = 0
    for start in range(len(words) - 1, -1, -1):  # those that start a sentence are listed last
        stack[0], depth, before = start, 0, length
        while depth >= 0:
            node = stack[depth]
            if edge[node] < end[node]:
                depth += 1
                stack[depth] = targets[edge[node]]
                unused[edge[node]] -= 1
                edge[node] += unused[edge[node]] == 0
            else:
                depth -= 1
                if depth >= 0:
                    stream[length] = words[stack[depth]]
                    length += 1
        if length > before and words[start] != boundary:  # a loop that the random pairs cut off
            stream[length] = boundary
            length += 1
    return length
