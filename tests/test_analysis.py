"""Scores and the verdict on convergence."""

import itertools
import re

import arviz_base
import numpy as np
import pytest
from sklearn import metrics

from ppl_pos.analysis import score
from ppl_pos.analysis.convergence import verdict


@pytest.mark.parametrize("seed", range(3))
def test_scores_agree_with_scikit_learn_and_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    gold = rng.integers(3, size=200)
    classes = (gold + rng.poisson(0.7, size=200)) % 4
    scores = score(classes, np.array(["x", "y", "z"])[gold])

    def best(mappings):
        return max(np.mean(np.array(mapping)[classes] == gold) for mapping in mappings)

    information = metrics.mutual_info_score
    nats = information(gold, gold) + information(classes, classes) - 2 * information(gold, classes)
    assert scores.many_to_one == pytest.approx(best(itertools.product(range(3), repeat=4)))
    assert scores.one_to_one == pytest.approx(best(itertools.permutations(range(4))))
    assert scores.v_measure == pytest.approx(metrics.v_measure_score(gold, classes))
    assert scores.variation_of_information == pytest.approx(nats / np.log(2))


def test_a_single_class_against_a_single_tag():
    assert score([3, 3], ["a", "a"]) == (1, 1, 1, 0)


NOISE = np.random.default_rng(0).normal(size=(2, 200))


@pytest.mark.parametrize(
    ("log_joint", "discount", "expected"),
    [
        (NOISE, NOISE[::-1], "^Converged.*agree on 75%"),
        (NOISE, 0 * NOISE, "^Converged"),
        (NOISE + np.array([[0], [9]]), NOISE, "^Not converged.*differ.*for the log joint"),
        (NOISE, NOISE + np.array([[0], [9]]), "^Not converged.*differ.*for discount"),
        (NOISE + np.arange(200) / 10, NOISE, "^Not converged.*still climbing"),
        (NOISE[:1], NOISE[:1], "one chain cannot show convergence"),
        (NOISE[:, :3], NOISE[:, :3], "^Too short"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_verdict(log_joint, discount, expected):
    groups = {"posterior": {"discount": discount}, "sample_stats": {"lp": log_joint}}
    taggings = [np.array([0, 0, 1, 1]), np.array([1, 1, 0, 1])][: len(log_joint)]
    assert re.search(expected, verdict(arviz_base.from_dict(groups), taggings, best=0))
