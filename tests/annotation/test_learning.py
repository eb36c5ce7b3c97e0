"""The regression, the choice of questions and the calibration, each against a plainer way."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

from ppl_pos.annotation import regression
from ppl_pos.annotation.choosing import conditional_covariance, most_informative
from ppl_pos.annotation.learning import CalibrationCurve
from ppl_pos.annotation.regression import Regression, gram
from ppl_pos.runs.learned.features import SharedFeatures, TokenFeatures, bags, placed
from ppl_pos.runs.learned.templates import TEMPLATES


def examples():
    rng = np.random.default_rng(0)
    rows = (rng.random((90, 200)) < np.geomspace(0.5, 0.005, 200)).astype(np.float32)
    return sparse.csr_array(rows), (rows @ rng.normal(size=(200, 4))).argmax(axis=1)


@pytest.mark.parametrize("most_dual", [0, 1000])
def test_the_regression_is_that_of_scikit_learn(most_dual, monkeypatch):
    monkeypatch.setattr(regression, "_MOST_DUAL", most_dual)
    rows, tags = examples()
    ours, dense = Regression(rows, np.eye(4)[tags]), rows.toarray()
    peer = LogisticRegression(fit_intercept=False, tol=1e-8, max_iter=1000)
    probabilities = softmax(dense[:, ours.columns] @ ours.weights(), axis=1)
    assert np.allclose(probabilities, peer.fit(dense, tags).predict_proba(dense), atol=0.02)
    wanted, given = np.arange(20), np.arange(20, 90)
    expected = peer.fit(dense[given], tags[given]).predict_proba(dense[wanted])
    assert np.allclose(ours.predict(wanted, given), expected, atol=0.02)


def test_the_gram_matrix_has_common_and_rare_columns():
    rows = examples()[0]
    assert np.array_equal(gram(rows), rows.toarray() @ rows.toarray().T)


def test_all_tokens_are_scored_as_their_rows_would_be():
    words = placed(TEMPLATES[0], bags(np.array([0, 1, 1, 2, 2]), np.array([2, 3, 0])))
    others = placed(TEMPLATES[1], bags(np.array([0, 2]), np.array([1, 1])))
    features = TokenFeatures(
        [
            SharedFeatures(words, np.array([0, 1, 2, 1])),
            SharedFeatures(others, np.array([1, 1, 0, 0])),
        ]
    )
    rows = features.rows(np.arange(4))
    columns = np.unique(rows.indices)[1:]
    weights = np.random.default_rng(0).normal(size=(len(columns), 3)).astype(np.float32)
    assert np.allclose(features.times(columns, weights), rows[:, columns] @ weights, atol=1e-6)


def test_each_question_most_reduces_the_variance_of_the_others():
    points, noise = np.random.default_rng(0).normal(size=(30, 8)), 0.7
    prior, seen = points @ points.T, [0, 1, 2]

    def variances(seen):
        precision = np.eye(8) + points[seen].T @ points[seen] / noise
        return np.diag(points @ np.linalg.inv(precision) @ points.T)

    def gain(token):
        return np.delete(variances(seen) - variances([*seen, token]), [0, 1, 2, token]).sum()

    for _ in range(6):
        seen.append(max(sorted(set(range(30)) - set(seen)), key=gain))
    assert [
        3 + index for index in most_informative(conditional_covariance(prior, 3, noise), noise, 6)
    ] == seen[3:]


def forecasts(rng, count, chosen_share):
    """They are overconfident, and chosen tokens are harder than their confidence says."""
    odds, is_chosen = rng.normal(2, 1.5, count), rng.random(count) < chosen_share
    right = rng.random(count) < expit(-0.3 + 0.85 * odds - 0.4 * is_chosen)
    return np.column_stack([np.ones(count), odds, is_chosen]), right


def test_the_curve_is_that_of_tokens_that_were_not_chosen():
    curve = CalibrationCurve.fit(*forecasts(np.random.default_rng(0), 40_000, 0.7))
    assert curve.mean == pytest.approx([-0.3, 0.85], abs=0.06)


def test_the_interval_covers_the_accuracy_although_the_answers_are_harder():
    rng, covered, widths = np.random.default_rng(0), [], []
    for _ in range(60):
        inputs, right = forecasts(rng, 300, 0)
        best = expit(inputs[:, 1])
        _, low, high = CalibrationCurve.fit(*forecasts(rng, 400, 0.9)).accuracy(
            np.c_[best, 0 * best, 0 * best]
        )
        covered.append(low <= right.mean() <= high)
        widths.append(high - low)
    assert np.mean(covered) > 0.85 and np.mean(widths) < 0.2
