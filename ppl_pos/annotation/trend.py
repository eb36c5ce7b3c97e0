"""What the answers have gained so far, and what more of them would gain.

The estimate of accuracy is uncertain by several points, so its ups and downs hide a real gain. Two
taggers differ on few tokens, though, and the difference between them is known far better than the
accuracy of either. So the trend sets taggers from fewer answers against the present one.
"""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.annotation.learning import Examples, Learned
from ppl_pos.annotation.regression import Prior, regression_from
from ppl_pos.runs.learned.features import SharedFeatures, TokenFeatures, best_tags
from ppl_pos.runs.learned.tagger import Estimate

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
