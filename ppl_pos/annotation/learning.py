"""From answers to a classifier, an estimate of its accuracy, and the gain from more answers.

The accuracy is judged by answers that were chosen for being hard. Cross-validation gives each a
forecast from the others. A curve from their confidence to their success then applies to all
tokens, most of which are far surer than the questions. Even at one confidence, a chosen token
can differ from others, so the curve has an offset for chosen ones. Only answers that were drawn
at random show its size, and the interval is wide until there are enough.

That estimate is uncertain by several points, so its ups and downs hide a real gain. Two taggers
differ on few tokens, though, and their difference is known far better than the accuracy of
either. So the trend sets taggers from fewer answers against the present one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit, softmax

from ppl_pos.annotation.regression import Prior, Regression, regression_from
from ppl_pos.runs.learned.features import (
    Classifier,
    SharedFeatures,
    TokenFeatures,
    best_tags,
    predictors,
)
from ppl_pos.runs.learned.tagger import Estimate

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


Trend = dict[int, float]
"""The estimated accuracy after some numbers of answers, in rising order."""

_FEWEST_FOR_TREND, _HALVINGS, _TREND_TOKENS = 50, 3, 5000
_GAIN_OF_DOUBLING = 0.2  # the share of the errors that twice as many answers remove, on treebanks


def trend_of(
    lesson: Learned, examples: Examples, answered: NDArray, text: TokenFeatures, prior: Prior | None
) -> Trend:
    """Estimate the accuracy after an eighth, a quarter, half and all of the answers.

    answered: the tokens of the first examples, in the order of answering. The other examples are
    from other texts, and count as older.
    """
    tags, count = lesson.classifier.tags, len(examples.tags)
    if count < _FEWEST_FOR_TREND:
        return {}
    numbers = np.array(list(map(tags.index, examples.tags)))
    targets, others = np.eye(len(tags) + 1)[numbers], count - len(answered)
    tokens = np.random.default_rng(0).permutation(text.num_tokens)[:_TREND_TOKENS]
    is_open = ~np.isin(tokens, answered)
    tokens = np.append(answered, tokens[is_open])
    weights = np.ones(len(tokens))
    weights[len(answered) :] = (text.num_tokens - len(answered)) / max(is_open.sum(), 1)
    sample = TokenFeatures([SharedFeatures(text.rows(tokens), rows := np.arange(len(tokens)))])
    truth = lesson.probabilities[tokens]  # as far as it is known
    truth[: len(answered)] = targets[: len(answered)]
    trend = {count: lesson.estimate.accuracy}
    for fewer in (count >> halvings for halvings in range(1, _HALVINGS + 1)):
        if 2 * fewer >= _FEWEST_FOR_TREND:
            first = np.roll(np.arange(count), others)[:fewer]
            learned = regression_from(prior, tags, examples.rows[first], targets[first])[1]
            earlier = best_tags(sample.times(learned.columns, learned.weights))
            known = first[first < len(answered)]
            earlier[known] = numbers[known]
            gain = weights @ (truth[rows, best_tags(truth)] - truth[rows, earlier])
            trend[fewer] = max(lesson.estimate.accuracy - float(gain) / text.num_tokens, 0)
    return dict(sorted(trend.items()))


def next_gain(estimate: Estimate) -> float:
    """Predict how much accuracy twice as many answers would add."""
    return _GAIN_OF_DOUBLING * (1 - estimate.accuracy)


def advice(estimate: Estimate) -> str:
    """Say what more answers would gain, or nothing if it is too early to tell."""
    if estimate.answers < _FEWEST_FOR_TREND or not (points := round(100 * next_gain(estimate), 1)):
        return ""
    gain = "under one point" if points < 1 else f"about {points:.0f} point{'s' * (points >= 1.5)}"
    return f"Another {estimate.answers:,} answers would add {gain}."
