"""From answers to a classifier, and an estimate of its accuracy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.annotation.calibration import CalibrationCurve
from ppl_pos.annotation.regression import Prior, regression_from
from ppl_pos.runs.learned.features import Classifier, TokenFeatures
from ppl_pos.runs.learned.tagger import Estimate

_FEWEST_FOR_INTERVAL = 20  # for an interval; with fewer it would show only its prior


class Learned(NamedTuple):
    """A classifier, its probabilities for the run's text, and its estimated accuracy."""

    classifier: Classifier
    probabilities: NDArray[np.float32]  # [tokens, tags + 1] of the run's text
    estimate: Estimate


class Examples(NamedTuple):
    """The answers as training data."""

    rows: sparse.csr_array  # [answers, COLUMNS]
    tags: Sequence[str]
    is_chosen: NDArray[np.bool_]  # rather than drawn at random, or tagged with its whole sentence


def learn(
    examples: Examples,
    text: TokenFeatures,
    answered: NDArray,
    is_untagged: NDArray[np.bool_],
    prior: Prior | None,
    offered: Sequence[str],
) -> Learned:
    """Learn from the examples, starting from what the guess and the dictionary have taught.

    answered: the text's tokens that are among the examples. is_untagged: [tokens] which get no tag,
    and so are never right. offered: the tags that the prior may give, besides those of answers.
    """
    rows, tags, is_chosen = examples
    names = tuple(sorted({*tags, *offered}))
    if tags:
        numbers = np.array(list(map(names.index, tags)), int)
        regression, learned = regression_from(prior, names, rows, np.eye(len(names) + 1)[numbers])
        curve = CalibrationCurve.of_answers(regression, numbers, is_chosen)
    else:
        assert prior
        learned, curve = prior, CalibrationCurve.fit(np.zeros((0, 3)), np.zeros(0, bool))
    classifier = Classifier(names, learned.columns, learned.weights_for(names), curve.mean)
    probabilities, is_open = classifier.probabilities(text), ~is_untagged
    is_open[answered] = False
    shares = curve.accuracy(probabilities[is_open])
    right = ((len(answered) + share * int(is_open.sum())) / text.num_tokens for share in shares)
    estimate = Estimate(len(tags), *right)
    if len(tags) < _FEWEST_FOR_INTERVAL:
        estimate = estimate._replace(low=0.0, high=1.0)
    probabilities[is_untagged] = np.eye(len(names) + 1)[-1]  # so that no question goes to them
    return Learned(classifier, probabilities, estimate)
