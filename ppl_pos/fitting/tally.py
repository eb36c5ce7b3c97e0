"""Counting a chain's tags as it runs, so that memory does not grow with the number of draws."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Marginals
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.tables import with_values


class Tally:
    """How often each token had each tag. Words share a row for as long as their tokens agree."""

    def __init__(
        self, corpus: Corpus, num_tags: int, draws: int, counts: NDArray | None = None
    ) -> None:
        """counts: those of an earlier tally, to go on from."""
        self._words = corpus.words
        self._token_of_word = np.empty(len(corpus.vocabulary), np.int64)
        self._token_of_word[corpus.words] = np.arange(len(corpus.words))
        if counts is None:
            counts = np.zeros((len(corpus.vocabulary), num_tags), np.uint8)
        self.counts = np.require(counts, np.min_scalar_type(draws), ["C", "W"])

    def compact(self, tags: NDArray) -> NDArray:
        """The [tokens] tags as [word types], if each word has one."""
        word_tags = tags[self._token_of_word]
        return word_tags if np.array_equal(word_tags.take(self._words), tags) else tags

    def add(self, tags: NDArray) -> None:
        """tags: as `compact` gives them."""
        if len(tags) > len(self.counts):
            self.counts = self.counts[self._words]
        elif len(tags) < len(self.counts):
            tags = tags[self._words]
        rows, num_tags = self.counts.shape
        cells = np.arange(0, rows * num_tags, num_tags) + tags
        np.add.at(self.counts.ravel(), cells, self.counts.dtype.type(1))


def decode(corpus: Corpus, counts: NDArray) -> tuple[NDArray[np.int32], Marginals]:
    """From a tally's counts, each token's most probable tag, and the marginals."""
    best = counts.argmax(axis=1).astype(np.int32)
    shares = sparse.csr_array(counts)
    shares = with_values(shares, (shares.data / counts[0].sum()).astype(np.float32))
    if len(counts) == len(corpus.vocabulary):
        return best[corpus.words], shares[corpus.words]
    return best, shares
