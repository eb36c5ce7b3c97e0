"""How sure a run is of its classes: by token, by word, and as whole clusterings."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Chains, Marginals, one_hot
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.scoring import tags_given_words
from ppl_pos.runs.tagging.classes import ClassConfusion
from ppl_pos.runtime.arrays import counting, first_of_each

if TYPE_CHECKING:
    from ppl_pos.analysis.clusterings import ClusteringDraws
    from ppl_pos.runs.run import Run


class Uncertainty:
    """The probabilities of the classes for a run's training tokens and words."""

    def __init__(self, run: "Run") -> None:
        self._run, self._tagger = run, run._tagger

    @cached_property
    def marginals(self) -> Marginals:
        """[tokens, K] p(class) in the training text: from the draws, or else from the model."""
        if self._run._chains.marginals is not None:
            return self._run._chains.marginals
        if not self._run.corpus._has_context:
            return tags_given_words(self._tagger.known)
        return self.confusion.marginals(self._tagger.training_text())

    def of_words(self) -> dict[str, NDArray]:
        """Return the [word types] columns of `Run.words`."""
        corpus = self._run.corpus
        shares = _mean_by_group(self.marginals, corpus.words, len(corpus.vocabulary))
        classes = self._run._words_by_class.argmax(axis=1)
        in_class = shares * one_hot(classes, self._run._spec.num_tags)
        others = shares - in_class
        rival = others.max(axis=1).toarray().ravel()
        return {
            "tokens": corpus.frequencies,
            "class": classes,
            "confidence": np.minimum(in_class.sum(axis=1), 1.0),
            "rival": np.where(rival > 0, others.argmax(axis=1), -1),
            "rival_probability": rival,
        }

    @cached_property
    def confusion(self) -> ClassConfusion:
        """How all chains classed the tokens that the chosen one put in each class."""
        run, num_tags = self._run, self._run._spec.num_tags
        classes, corpus, pooled = run.classes, run.corpus, run._chains.marginals
        if pooled is None:
            votes = [one_hot(tags, num_tags) for tags in run._chains.classes]
            pooled = sum(votes[1:], votes[0]) / len(votes)
        keys, pair = np.unique(corpus.words * np.int64(num_tags) + classes, return_inverse=True)
        frequency = corpus.frequencies[corpus.words]
        least = np.full(num_tags, frequency.max())
        np.minimum.at(least, classes, frequency)
        rarest = np.flatnonzero(frequency == least[classes])
        by_class = _mean_by_group(pooled[rarest], classes[rarest], num_tags)
        by_class += sparse.diags_array((by_class.sum(axis=1) == 0).astype(float))  # unused classes
        return ClassConfusion(
            keys, sparse.vstack([_mean_by_group(pooled, pair, len(keys)), by_class], "csr")
        )


def confidence(marginals: Marginals, classes: NDArray, names: Sequence[str] = ()) -> NDArray:
    """Return [tokens] the probability of each token's class, or of any with the same name."""
    group = np.arange(marginals.shape[1])
    for tag, name in enumerate(names):
        group[tag] = names.index(name) if name else tag
    same = group[marginals.indices] == np.repeat(group[classes], np.diff(marginals.indptr))
    kept = sparse.csr_array((marginals.data * same, marginals.indices, marginals.indptr))
    return np.minimum(kept.sum(axis=1, dtype=float), 1.0)


def _mean_by_group(marginals: Marginals, groups: NDArray, count: int) -> sparse.csr_array:
    """Average the [tokens, K] marginals within [tokens] groups, giving [count, K]."""
    weights = 1 / np.bincount(groups, minlength=count)[groups]
    entries = (weights, groups, np.arange(len(groups) + 1))
    return sparse.csr_array(sparse.csr_array(entries, (len(groups), count)).T @ marginals)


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
