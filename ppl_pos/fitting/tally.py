"""Counting a chain's tags as it runs, so that memory does not grow with the number of draws."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Marginals
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.hmm.tables import with_values
from ppl_pos.runtime.arrays import first_of_each, is_gathered


class Tally:
    """How often each token had each tag. Words share a row for as long as their tokens agree."""

    def __init__(
        self, corpus: Corpus, num_tags: int, draws: int, counts: NDArray | None = None
    ) -> None:
        """counts: those of an earlier tally, to go on from."""
        self._words = corpus.words
        self._token_of_word = first_of_each(corpus.words)
        if counts is None:
            counts = np.zeros((len(corpus.vocabulary), num_tags), np.uint8)
        self.counts = np.require(counts, np.min_scalar_type(draws), ["C", "W"])

    def compact(self, tags: NDArray) -> NDArray:
        """The [tokens] tags as [word types], if each word has one."""
        word_tags = tags[self._token_of_word]
        return word_tags if is_gathered(tags, word_tags, self._words) else tags

    def add(self, tags: NDArray) -> None:
        """tags: as `compact` gives them."""
        if len(tags) > len(self.counts):
            self.counts = self.counts[self._words]
        elif len(tags) < len(self.counts):
            tags = tags[self._words]
        rows, num_tags = self.counts.shape
        cells = np.arange(0, rows * num_tags, num_tags) + tags
        np.add.at(self.counts.ravel(), cells, self.counts.dtype.type(1))


def decode(corpus: Corpus, tallies: Sequence[NDArray]) -> tuple[Corpus, NDArray, list[Marginals]]:
    """From each chain's counts: what the rows are, their [chains, rows] tags, and the marginals.

    The rows are word types, with their frequencies, if no chain has ever split a word.
    """
    marginals, best = list[Marginals](), [own.argmax(axis=1).astype(np.int32) for own in tallies]
    for counts in tallies:
        shares = sparse.csr_array(counts)
        marginals.append(with_values(shares, (shares.data / counts[0].sum()).astype(np.float32)))
    by_word = [len(counts) == len(corpus.vocabulary) for counts in tallies]
    if all(by_word):
        sizes = np.append(corpus.frequencies, len(corpus.lengths))
        return Counted.of(corpus.vocabulary, sizes), np.array(best), marginals
    for chain in np.flatnonzero(by_word):
        best[chain], marginals[chain] = best[chain][corpus.words], marginals[chain][corpus.words]
    return corpus, np.array(best), marginals
