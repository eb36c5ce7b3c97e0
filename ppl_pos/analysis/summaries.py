"""Summaries of one draw of the tags that do not depend on how its classes are numbered."""

from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from ppl_pos.corpus.corpus import Corpus

_PAIRED_WORDS = 15  # the commonest words, for each pair of which `co_clustering` has an entry

SCALARS = ("classes_in_use", "class_entropy")
DIMENSIONS = {"class_size": ["size_rank"], "co_clustering": ["word_pair"]}


class Summarizer:
    """Computes the classes' sizes and entropy, and which frequent words share a class."""

    def __init__(self, corpus: Corpus, num_tags: int) -> None:
        self._corpus, self._num_tags = corpus, num_tags
        self._paired = min(_PAIRED_WORDS, len(corpus.vocabulary))

    @cached_property
    def _paired_tokens(self) -> NDArray:
        return np.flatnonzero(self._corpus.words < self._paired)

    @property
    def coordinates(self) -> dict[str, list]:
        pairs = combinations(self._corpus.vocabulary[: self._paired], 2)
        return {
            "size_rank": list(range(1, self._num_tags + 1)),
            "word_pair": [f"{first} ~ {second}" for first, second in pairs],
        }

    def __call__(self, tags: NDArray) -> dict[str, NDArray]:
        """Summarize a draw. tags: [tokens], or [word types] if each word has one."""
        corpus, shape = self._corpus, (self._paired, self._num_tags)
        if len(tags) == len(corpus.vocabulary):
            sizes = np.bincount(tags, corpus.frequencies, self._num_tags)
            shares = (tags[: self._paired, None] == np.arange(self._num_tags)).astype(float)
        else:
            sizes = np.bincount(tags, minlength=self._num_tags)
            cells = corpus.words[self._paired_tokens] * self._num_tags + tags[self._paired_tokens]
            counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
            shares = counts / corpus.frequencies[: self._paired, None]
        sizes = np.sort(sizes)[::-1].astype(np.int32 if sizes.sum() < 2**31 else np.int64)
        together = shares @ shares.T  # p(a token of one word and one of the other share a class)
        return {
            "classes_in_use": np.array(np.count_nonzero(sizes), np.int32),
            "class_entropy": entr(sizes / sizes.sum()).sum() / np.log(2),
            "class_size": sizes,
            "co_clustering": together[np.triu_indices(self._paired, 1)].astype(np.float32),
        }
