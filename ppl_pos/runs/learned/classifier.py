"""From a token's features to a tag, with the probability that it is right."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit, softmax

from ppl_pos.runs.learned.columns import TokenFeatures


class Classifier(NamedTuple):
    """A multinomial logistic regression. Its last outcome is any tag that no answer has had."""

    tags: tuple[str, ...]
    columns: NDArray[np.int32]  # of the features that have weights
    weights: NDArray[np.float32]  # [columns, tags + 1]
    calibration: NDArray[np.float64]  # [2] a and b in p(right) = expit(a + b logit p(tag))

    def probabilities(self, features: TokenFeatures) -> NDArray[np.float32]:
        """Return [tokens, tags + 1] probabilities, before calibration."""
        return softmax(features.times(self.columns, self.weights), axis=1)


def best_tags(probabilities: NDArray) -> NDArray[np.int64]:
    """Return each token's likeliest tag, leaving out the last outcome."""
    return probabilities[:, :-1].argmax(axis=1)


def predictors(probabilities: NDArray) -> NDArray[np.float64]:
    """Return the calibration's [tokens, 2] inputs: 1, and the logit of the best tag."""
    best = probabilities[:, :-1].max(axis=1).astype(float).clip(1e-4, 1 - 1e-4)
    return np.column_stack([np.ones(len(best)), logit(best)])
