"""The draws of the classes that a run keeps whole."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.runtime.arrays import counting, first_of_each

if TYPE_CHECKING:
    from ppl_pos.analysis.clusterings import ClusteringDraws


class ClassDraws:
    """The draws of the classes that a run keeps whole, for its consensus and co-clustering.

    A draw has a row for each word type if no draw splits a word, or else for each token.
    """

    def __init__(self, chains: Chains, corpus: Corpus, num_tags: int) -> None:
        self._draws = chains.classes[:, None] if chains.draws is None else chains.draws
        self._by_word = self._draws.shape[2] == len(corpus.vocabulary) != len(corpus.words)
        self._corpus, self._num_tags = corpus, num_tags
        self._classes = chains.classes[chains.chosen]
        self._word_of_row = counting(len(corpus.vocabulary)) if self._by_word else corpus.words

    @cached_property
    def clusterings(self) -> "ClusteringDraws":
        from ppl_pos.analysis.clusterings import ClusteringDraws  # which tagging does not need

        corpus, classes, weights = self._corpus, self._classes, self._corpus._weights
        if self._by_word:
            classes, weights = classes[first_of_each(corpus.words)], corpus.frequencies
        return ClusteringDraws(self._draws, weights, classes, self._num_tags)

    def by_token(self, classes: NDArray[np.int32]) -> NDArray[np.int32]:
        """Turn the [rows] classes of a clustering into [tokens] classes."""
        return classes[self._corpus.words] if self._by_word else classes

    def together(self, words: Sequence[int]) -> NDArray[np.float64]:
        """Return [words, words] p(a token of one and a token of the other share a class)."""
        draws, size = self._draws.reshape(-1, self._draws.shape[2]).astype(int), self._num_tags
        shares = np.zeros((len(words), len(draws) * size))
        for row, word in zip(shares, words, strict=True):
            cells = draws[:, self._word_of_row == word] + size * np.arange(len(draws))[:, None]
            row += np.bincount(cells.ravel(), minlength=len(row)) / cells.shape[1]
        return shares @ shares.T / len(draws)
