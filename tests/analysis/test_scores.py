"""Scores against gold tags."""

import itertools

import numpy as np
import pytest
from sklearn import metrics

from ppl_pos.analysis import score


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
