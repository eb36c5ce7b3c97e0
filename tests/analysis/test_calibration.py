"""A little of benchmarks/calibration.py: fits of texts that the model itself generated."""

from itertools import islice

import numpy as np
import pytest
from calibration import RANKED_DRAWS, TAGS, ranks, texts, uniformity

import ppl_pos
from ppl_pos.analysis import score

pytestmark = pytest.mark.matrix


def fit(drawn, **options):
    return ppl_pos.fit(drawn.text, TAGS, progress=False, **options)


def test_the_default_fit_of_well_separated_classes_finds_them_and_converges():
    drawn = next(texts(seed=0))
    run = fit(drawn)
    assert run.verdict.startswith("Converged"), run.verdict
    assert score(run.classes, drawn.tags).one_to_one > 0.95


def test_true_hyperparameters_rank_uniformly_and_wrong_ones_do_not():
    def pooled(count, scale, kind):
        found = [
            ranks(fit(drawn, model="pyp-1hmm-lm"), drawn.truth)
            for drawn in islice(texts(seed=1, scale=scale), count)
        ]
        return np.array([rank for ranks in found for site, rank in ranks.items() if kind in site])

    assert uniformity(pooled(4, 1.0, "_")) > 0.01
    wrong = pooled(3, 0.4, "discount")
    assert uniformity(wrong) < 0.05 and wrong.mean() > 0.7 * RANKED_DRAWS
