"""How sure a run is of each token and word, over all its chains."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Marginals, certain
from ppl_pos.hmm.scoring import tags_given_words
from ppl_pos.runs.tagging.classes import Doubts

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run


class Uncertainty:
    def __init__(self, run: "Run") -> None:
        self._run, self._tagger = run, run._tagger

    @cached_property
    def marginals(self) -> Marginals:
        """Of the training text. Without draws of the tags, the model's own stand in for them."""
        if self._run._chains.marginals is not None:
            return self._run._chains.marginals
        if not self._run.corpus._has_context:
            return tags_given_words(self._tagger.known)
        return self.doubts.marginals(self._tagger.training_text())

    def of_words(self) -> dict[str, NDArray]:
        """Columns of [word types]."""
        corpus = self._run.corpus
        shares = _mean_by_group(self.marginals, corpus.words, len(corpus.vocabulary))
        classes = self._run._words_by_class.argmax(axis=1)
        own = shares * certain(classes, self._run._spec.num_tags)
        others = shares - own
        rival = others.max(axis=1).toarray().ravel()
        return {
            "tokens": corpus.frequencies,
            "class": classes,
            "confidence": np.minimum(own.sum(axis=1), 1.0),
            "rival": np.where(rival > 0, others.argmax(axis=1), -1),
            "rival_probability": rival,
        }

    @cached_property
    def doubts(self) -> Doubts:
        run, num_tags = self._run, self._run._spec.num_tags
        classes, corpus, pooled = run.classes, run.corpus, run._chains.marginals
        if pooled is None:
            votes = [certain(tags, num_tags) for tags in run._chains.classes]
            pooled = sum(votes[1:], votes[0]) / len(votes)
        keys, pair = np.unique(corpus.words * np.int64(num_tags) + classes, return_inverse=True)
        frequency = corpus.frequencies[corpus.words]
        least = np.full(num_tags, frequency.max())
        np.minimum.at(least, classes, frequency)
        rarest = np.flatnonzero(frequency == least[classes])
        by_class = _mean_by_group(pooled[rarest], classes[rarest], num_tags)
        by_class += sparse.diags_array((by_class.sum(axis=1) == 0).astype(float))  # unused classes
        return Doubts(
            keys, sparse.vstack([_mean_by_group(pooled, pair, len(keys)), by_class], "csr")
        )


def confidence(marginals: Marginals, classes: NDArray, names: Sequence[str] = ()) -> NDArray:
    """[tokens] the probability of each token's class, or of any class with the same name."""
    group = np.arange(marginals.shape[1])
    for tag, name in enumerate(names):
        group[tag] = names.index(name) if name else tag
    same = group[marginals.indices] == np.repeat(group[classes], np.diff(marginals.indptr))
    kept = sparse.csr_array((marginals.data * same, marginals.indices, marginals.indptr))
    return np.minimum(kept.sum(axis=1, dtype=float), 1.0)


def _mean_by_group(marginals: Marginals, groups: NDArray, count: int) -> sparse.csr_array:
    """[count, K] from [tokens] groups."""
    weights = 1 / np.bincount(groups, minlength=count)[groups]
    entries = (weights, groups, np.arange(len(groups) + 1))
    return sparse.csr_array(sparse.csr_array(entries, (len(groups), count)).T @ marginals)
