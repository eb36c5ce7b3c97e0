"""From answers to a classifier, and an estimate of its accuracy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.annotation.calibration import Curve
from ppl_pos.annotation.guessing import Guess
from ppl_pos.annotation.regression import Regression
from ppl_pos.runs.learned.classifier import Classifier
from ppl_pos.runs.learned.columns import Features, Part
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


def learn(
    examples: Examples,
    text: Features,
    answered: NDArray,
    guess: Guess | None,
    offered: Sequence[str],
) -> Lesson:
    """Learn from the examples, with the guess as the mean of the weights' prior.

    answered: the text's tokens that are among the examples. offered: the tags that the guess may
    give, besides those that answers have.
    """
    rows, tags, is_chosen = examples
    names = tuple(sorted({*tags, *(offered if guess else ())}))
    numbers = np.array(list(map(names.index, tags)), int)
    weights = [(guess.columns, guess.weights_for(names))] if guess else []
    curve = Curve.fit(np.zeros((0, 3)), np.zeros(0, bool))
    if tags:
        offsets = Features([Part(rows, np.arange(len(tags)))]).times(*weights[0]) if guess else None
        regression = Regression(rows, np.eye(len(names) + 1)[numbers], offsets)
        curve = Curve.of_answers(regression, numbers, is_chosen)
        weights.append((regression.columns, regression.weights()))
    classifier = Classifier(names, *_sum(weights), curve.mean)
    probabilities, known = classifier.probabilities(text), len(answered) / text.num_tokens
    shares = curve.accuracy(np.delete(probabilities, answered, axis=0))
    estimate = Estimate(len(tags), *(known + (1 - known) * share for share in shares))
    if len(tags) < _FEWEST_ANSWERS:
        estimate = estimate._replace(low=0.0, high=1.0)
    return Lesson(classifier, probabilities, estimate)


def _sum(terms: Sequence[tuple[NDArray, NDArray]]) -> tuple[NDArray, NDArray[np.float32]]:
    """Add weights that are given for different columns."""
    columns = np.unique(np.concatenate([own for own, _ in terms]))
    total = np.zeros((len(columns), terms[0][1].shape[1]), np.float32)
    for own, weights in terms:
        total[np.searchsorted(columns, own)] += weights
    return columns, total
