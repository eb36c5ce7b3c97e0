"""Counting a chain's tags as it runs, so that memory does not grow with the number of draws."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus


class Marginals:
    """How often each token had each tag. Words share a row for as long as their tokens agree."""

    def __init__(self, corpus: Corpus, num_tags: int, draws: int) -> None:
        self._row_of_token: NDArray | None = corpus.words
        self._token_of_row = np.empty(len(corpus.vocabulary), np.int64)
        self._token_of_row[corpus.words] = np.arange(len(corpus.words))
        self._counts = np.zeros((len(corpus.vocabulary), num_tags), np.min_scalar_type(draws))

    def add(self, tags: NDArray) -> None:
        """tags: [tokens]."""
        if self._row_of_token is not None:
            word_tags = tags[self._token_of_row]
            if np.array_equal(word_tags.take(self._row_of_token), tags):
                tags = word_tags
            else:
                self._counts, self._row_of_token = self._counts[self._row_of_token], None
        rows, num_tags = self._counts.shape
        np.add.at(
            self._counts.ravel(),
            np.arange(0, rows * num_tags, num_tags) + tags,
            self._counts.dtype.type(1),
        )

    def decode(self) -> NDArray[np.int32]:
        """[tokens] the tag with the highest marginal probability."""
        best = self._counts.argmax(axis=1).astype(np.int32)
        return best if self._row_of_token is None else best[self._row_of_token]
