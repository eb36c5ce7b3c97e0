"""Log-linear emissions for words that training never saw."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.templates import Template, extract


class TemplateWeights(NamedTuple):
    name: str
    template: Template | None  # a saved run has no code, so it lacks the user's own
    categories: tuple[str, ...]
    weights: NDArray[np.float64]  # [categories, tags]
    typical: NDArray[np.float64]  # [tags] its mean score among the rarest words of training


class WordFeatures(NamedTuple):
    """log p(word | tag) = the sum of the templates' scores - log Z(tag)."""

    templates: tuple[TemplateWeights, ...]
    log_normalizers: NDArray[np.float64]  # [tags]

    def log_probabilities(self, words: Sequence[str]) -> NDArray[np.float64]:
        """[words, tags]."""
        scores = np.tile(-self.log_normalizers, (len(words), 1))
        for _, template, categories, weights, typical in self.templates:
            scores += extract(words, template, categories).values @ weights if template else typical
        if missing := [entry.name for entry in self.templates if entry.template is None]:
            warnings.warn(
                f"unseen words are tagged without the features {', '.join(missing)}, since a run "
                "stores no code. To use them, name the program again: --model FILE.py, or "
                "load(folder, model=...)",
                stacklevel=4,
            )
        return scores
