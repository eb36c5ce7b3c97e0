"""From answers to a classifier, and an estimate of its accuracy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.annotation.calibration import Curve
from ppl_pos.annotation.regression import Regression
from ppl_pos.runs.learned.classifier import Classifier
from ppl_pos.runs.learned.columns import Features
from ppl_pos.runs.learned.tagger import Estimate

_FEWEST_ANSWERS = 20  # for an interval; with fewer it would show only its prior


class Lesson(NamedTuple):
    classifier: Classifier
    probabilities: NDArray[np.float32]  # [tokens, tags + 1] of the run's text
    estimate: Estimate


class Examples(NamedTuple):
    rows: sparse.csr_array  # [answers, COLUMNS]
    tags: Sequence[str]
    is_chosen: NDArray[np.bool_]  # rather than drawn by lot, or tagged with its whole sentence


def learn(examples: Examples, text: Features, answered: NDArray) -> Lesson:
    """answered: the text's tokens that are among the examples."""
    rows, tags, is_chosen = examples
    names, numbers = np.unique(np.array(tags, object), return_inverse=True)
    regression = Regression(rows, numbers, len(names) + 1)
    curve = Curve.of_answers(regression, numbers, is_chosen)
    classifier = Classifier(tuple(names), regression.columns, regression.weights(), curve.mean)
    probabilities, known = classifier.probabilities(text), len(answered) / text.num_tokens
    shares = curve.accuracy(np.delete(probabilities, answered, axis=0))
    estimate = Estimate(len(tags), *(known + (1 - known) * share for share in shares))
    if len(tags) < _FEWEST_ANSWERS:
        estimate = estimate._replace(low=0.0, high=1.0)
    return Lesson(classifier, probabilities, estimate)
