"""A fitted multinomial that scores new outcomes too, and its form on disk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.templates import Template
from ppl_pos.hmm.unseen_words import TemplateWeights, WordFeatures, template_weights
from ppl_pos.measures.multinomials import LogLinear
from ppl_pos.runs.fitted.unseen_file import describe_unseen, rebuild_templates
from ppl_pos.runtime.checks import ROUNDING, Finite, checked_array, checked_entry, require
from ppl_pos.runtime.packed import packed

FLOOR = -50.0  # the least log probability, so that nothing is impossible in new data
LEAST_COUNT = 1e-100  # in an exact M-step, so that an unused outcome keeps a finite weight
_NEGLIGIBLE = 1e-3  # a smaller weight is not saved: most are, and their names would fill the run


class Solved(NamedTuple):
    """A measure as its program declares it, and its numbers at the end of a fit."""

    measure: LogLinear  # its first template stands for the outcome itself
    weights: NDArray
    scores: NDArray
    log_probs: NDArray


@dataclass(frozen=True, eq=False)
class FittedMultinomial:
    """The probabilities of the outcomes in training, and features by which to score others."""

    outcomes: Sequence[str]
    log_probs: NDArray  # [outcomes]
    log_normalizers: dict[str, float]  # by context
    features: WordFeatures | None  # with one "tag"

    @classmethod
    def of(cls, solved: Solved, contexts: Sequence[str] | None = None) -> "FittedMultinomial":
        """Keep what scoring needs of a fitted measure.

        contexts: [outcomes], if it has groups. Any other axes are laid end to end.
        """
        measure, log_probs = solved.measure, solved.log_probs.ravel()
        copies = log_probs.size // len(measure.outcomes)
        names = packed(str(outcome) for _ in range(copies) for outcome in measure.outcomes)
        labels = contexts or [""] * len(names)
        shifts = map(float, solved.scores.ravel() - log_probs)
        indicators, *shared = measure.blocks  # nothing unseen can match a feature of its own
        weights, everything = solved.weights[len(indicators.categories) :, None], slice(None)
        templates = template_weights(tuple(shared), weights, everything) if shared else []
        features = WordFeatures(tuple(map(pruned, templates)), np.zeros(1)) if templates else None
        return cls(names, log_probs, dict(zip(labels, shifts, strict=True)), features)

    def score(
        self,
        outcomes: Sequence[Any],
        contexts: Sequence[str] | None = None,
        offset: Any = 0.0,
    ) -> NDArray[np.float64]:
        """Return [outcomes] log probabilities, whether or not training saw them."""
        ids = np.array([self._ids.get(str(outcome), -1) for outcome in outcomes], np.int64)
        scores, new = np.maximum(self.log_probs[ids], FLOOR, dtype=float), ids < 0
        scores[new] = self.score_unseen(
            list(compress(outcomes, new)),
            contexts and list(compress(contexts, new)),
            np.broadcast_to(offset, scores.shape)[new],
        )
        return scores

    def score_unseen(
        self,
        outcomes: Sequence[Any],
        contexts: Sequence[str] | None,
        offset: NDArray,
        log_normalizer: float | None = None,
    ) -> NDArray[np.float64]:
        """Return [outcomes] log probabilities by their features, or else the floor.

        log_normalizer: of a context that training never saw. By default, that of these outcomes.
        """
        if self.features is None or not outcomes:
            return np.full(len(outcomes), FLOOR)
        scores = self.features.log_probabilities(outcomes)[:, 0] + offset
        labels, groups = np.unique(contexts or [""] * len(outcomes), return_inverse=True)
        fallback = np.full(len(labels), -np.inf if log_normalizer is None else log_normalizer)
        if log_normalizer is None:
            np.logaddexp.at(fallback, groups, scores)
        scores -= np.array(list(map(self.log_normalizers.get, labels, fallback)))[groups]
        return np.maximum(scores, FLOOR)

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Describe the table as JSON, and add its numbers to `arrays`."""
        arrays["log_probs"] = self.log_probs
        described = {"outcomes": tuple(self.outcomes), "log_normalizers": self.log_normalizers}
        return described | describe_unseen(self.features, arrays)

    @classmethod
    def rebuild(
        cls, description: dict[str, Any], arrays: dict[str, Any], code: Mapping[str, Template]
    ) -> "FittedMultinomial":
        """Check and rebuild a saved table. code: the templates that are at hand, by name."""
        outcomes = checked_entry(description, "outcomes", tuple[str, ...])
        log_probs = checked_array(arrays, "log_probs", float, (len(outcomes),), -np.inf, ROUNDING)
        features = rebuild_templates(description, arrays, 1, lambda entry: code.get(entry["name"]))
        number: Any = Finite if features else float  # without features they are never used
        normalizers = checked_entry(description, "log_normalizers", dict[str, number])
        distributions = outcomes and len(normalizers) * (len(outcomes) // len(set(outcomes)))
        require(
            distributions and np.isclose(np.exp(log_probs).sum(), distributions, ROUNDING),
            "'log_probs' do not sum to 1 in each context",
        )
        return cls(outcomes, log_probs, normalizers, features)

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.outcomes)}


def pruned(template: TemplateWeights) -> TemplateWeights:
    """Drop the features whose weights are negligible."""
    kept = abs(template.weights[:, 0]) > _NEGLIGIBLE
    categories = packed(compress(template.categories, kept))
    return template._replace(categories=categories, weights=template.weights[kept])
