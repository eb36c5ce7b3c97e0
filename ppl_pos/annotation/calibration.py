"""How often the tagger is right, judged by answers that were chosen for being hard.

Cross-validation gives each answer a forecast from the others. A curve from their confidence to
their success then applies to all tokens, most of which are far surer than the questions. Even at
one confidence, a chosen token can differ from others, so the curve has an offset for chosen ones.
Only answers that were drawn by lot show its size, and the interval is wide until there are enough.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ppl_pos.annotation.regression import Regression
from ppl_pos.runs.learned.classifier import best_tags, predictors

_FOLDS, _ENOUGH_FORECASTS = 5, 2000
# Of a, b and the offset. From one treebank to the next, a and b vary about this much.
_PRIOR_MEAN, _PRIOR_SCALE = np.array([0.0, 1.05, 0.0]), np.array([0.35, 0.1, 0.45])
_DRAWS, _MOST_TOKENS = 1000, 2000


class Curve(NamedTuple):
    """A normal approximation to the posterior of a and b in p(right) = expit(a + b logit p)."""

    mean: NDArray[np.float64]  # [2]
    covariance: NDArray[np.float64]  # [2, 2]

    @classmethod
    def of_answers(cls, regression: Regression, tags: NDArray, is_chosen: NDArray) -> "Curve":
        """tags, is_chosen: [answers]."""
        order, inputs, right = np.random.default_rng(0).permutation(len(tags)), [], []
        for fold in np.array_split(order, _FOLDS):
            forecasts = regression.predict(fold, np.setdiff1d(order, fold))
            inputs.append(np.column_stack([predictors(forecasts), is_chosen[fold]]))
            right.append(best_tags(forecasts) == tags[fold])
            if sum(map(len, right)) >= _ENOUGH_FORECASTS:
                break
        return cls.fit(np.vstack(inputs), np.concatenate(right))

    @classmethod
    def fit(cls, inputs: NDArray, right: NDArray) -> "Curve":
        """inputs: [answers, 3] what a, b and the offset multiply.

        It is Newton's method, with the curvature's bound of 1/4 so that no step overshoots.
        """
        mean, prior = _PRIOR_MEAN, np.diag(_PRIOR_SCALE**-2)
        step = np.linalg.inv(inputs.T @ inputs / 4 + prior)
        for _ in range(200):
            chances = expit(inputs @ mean)
            mean = mean + step @ (inputs.T @ (right - chances) - prior @ (mean - _PRIOR_MEAN))
        covariance = np.linalg.inv(inputs.T * (chances * (1 - chances)) @ inputs + prior)
        return cls(mean[:2], covariance[:2, :2])

    def accuracy(self, probabilities: NDArray) -> tuple[float, float, float]:
        """The share of these [tokens, tags + 1] that are right, and its 95% interval."""
        if not len(probabilities):
            return 1.0, 1.0, 1.0
        inputs, rng = predictors(probabilities), np.random.default_rng(0)
        odds = np.sort(inputs[:, 1])
        odds = odds[np.linspace(0, len(odds) - 1, min(len(odds), _MOST_TOKENS)).astype(int)]
        intercepts, slopes = rng.multivariate_normal(self.mean, self.covariance, _DRAWS).T
        shares = expit(intercepts + slopes * odds[:, None]).mean(axis=0)
        low, high = np.quantile(rng.binomial(len(inputs), shares) / len(inputs), [0.025, 0.975])
        share = float(expit(inputs @ self.mean).mean())
        return share, min(float(low), share), max(float(high), share)
