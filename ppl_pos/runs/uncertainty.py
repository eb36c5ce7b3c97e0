"""How sure a run is of each token and word, over all its chains."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Marginals, one_hot
from ppl_pos.hmm.scoring import tags_given_words
from ppl_pos.runs.tagging.classes import ClassConfusion

if TYPE_CHECKING:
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
