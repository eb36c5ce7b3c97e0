"""How often the tagger is right, judged by answers that were chosen for being hard.

Cross-validation gives each answer a forecast from the others. A curve from their confidence to
their success then applies to all tokens, most of which are far surer than the questions. Even at
one confidence, a chosen token can differ from others, so the curve has an offset for chosen ones.
Only answers drawn at random show its size, and the interval is wide until there are enough.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax

from ppl_pos.annotation.regression import Regression
from ppl_pos.runs.learned.features import best_tags, predictors

_FOLDS, _ENOUGH_FORECASTS = 5, 2000
_PRIOR_MEAN = np.array([0.0, 1.05, 0.0])  # of a, b and the offset
# The prior is a mixture, as weight: scales. The first fits treebanks, the second careless answers.
_PRIOR_SCALES = {0.995: np.array([0.35, 0.1, 0.45]), 0.005: np.array([1.2, 0.4, 0.45])}
_DRAWS, _INTERVAL_TOKENS = 1000, 2000


class CalibrationCurve(NamedTuple):
    """A normal approximation to the posterior of a and b in p(right) = expit(a + b logit p)."""

    mean: NDArray[np.float64]  # [2]
    covariance: NDArray[np.float64]  # [2, 2]

    @classmethod
    def of_answers(
        cls, regression: Regression, tags: NDArray, is_chosen: NDArray
    ) -> "CalibrationCurve":
        """Fit the curve to cross-validated forecasts of the answers. tags, is_chosen: [answers]."""
        order, inputs, right = np.random.default_rng(0).permutation(len(tags)), [], []
        for fold in np.array_split(order, _FOLDS):
            forecasts = regression.predict(fold, np.setdiff1d(order, fold))
            inputs.append(np.column_stack([predictors(forecasts), is_chosen[fold]]))
            right.append(best_tags(forecasts) == tags[fold])
            if sum(map(len, right)) >= _ENOUGH_FORECASTS:
                break
        return cls.fit(np.vstack(inputs), np.concatenate(right))

    @classmethod
    def fit(cls, inputs: NDArray, right: NDArray) -> "CalibrationCurve":
        """Fit the curve to the forecasts' successes. inputs: [answers, 3] 1, logit p, chosen."""
        fits = (_laplace(inputs, right, scales) for scales in _PRIOR_SCALES.values())
        means, covariances, evidence = map(np.array, zip(*fits, strict=True))
        weights = softmax(evidence + np.log(list(_PRIOR_SCALES)))
        mean = weights @ means
        covariance = np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (
            means - mean
        )
        return cls(mean[:2], covariance[:2, :2])

    def accuracy(self, probabilities: NDArray) -> tuple[float, float, float]:
        """Estimate the accuracy of [tokens, tags + 1] forecasts, with its 95% interval."""
        if not len(probabilities):
            return 1.0, 1.0, 1.0
        inputs, rng = predictors(probabilities), np.random.default_rng(0)
        odds = np.sort(inputs[:, 1])
        odds = odds[np.linspace(0, len(odds) - 1, min(len(odds), _INTERVAL_TOKENS)).astype(int)]
        intercepts, slopes = rng.multivariate_normal(self.mean, self.covariance, _DRAWS).T
        shares = expit(intercepts + slopes * odds[:, None]).mean(axis=0)
        low, high = np.quantile(rng.binomial(len(inputs), shares) / len(inputs), [0.025, 0.975])
        share = float(expit(inputs @ self.mean).mean())
        return share, min(float(low), share), max(float(high), share)


def _laplace(inputs: NDArray, right: NDArray, scales: NDArray) -> tuple[NDArray, NDArray, float]:
    """Return the posterior's mode and covariance under one normal prior, and the log evidence.

    It is Newton's method, with the curvature's bound of 1/4 so that no step overshoots.
    """
    mode, prior = _PRIOR_MEAN, np.diag(scales**-2)
    step = np.linalg.inv(inputs.T @ inputs / 4 + prior)
    for _ in range(200):
        chances = expit(inputs @ mode)
        mode = mode + step @ (inputs.T @ (right - chances) - prior @ (mode - _PRIOR_MEAN))
    covariance = np.linalg.inv(inputs.T * (chances * (1 - chances)) @ inputs + prior)
    misfit = np.sum(((mode - _PRIOR_MEAN) / scales) ** 2) - np.linalg.slogdet(covariance @ prior)[1]
    return mode, covariance, np.log(np.where(right, chances, 1 - chances)).sum() - misfit / 2
