"""Leave-one-out on draws whose autocorrelation is known."""

from unittest import mock

import arviz_base
import arviz_stats
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from ppl_pos.analysis.ranking import Comparison, leave_one_out, rank


@pytest.mark.parametrize("level", [-3, -60, -1000])
def test_the_relative_efficiency_is_that_of_the_chains_for_sentences_of_any_length(level):
    """The likelihoods are a constant plus an AR(1) process, whose efficiency is (1-r) / (1+r)."""
    r, noise = 0.8, np.random.default_rng(0).normal(size=(2, 2000, 9))
    wander = signal.lfilter([1], [1, -r], noise, axis=1)
    logs = level * np.linspace(1, 2, 9) + np.log(20 + wander)
    groups = {"posterior": {"x": noise[..., 0]}, "log_likelihood": {"words": logs}}
    with mock.patch.object(arviz_stats, "loo", wraps=arviz_stats.loo) as loo:
        densities, _ = leave_one_out({"run": arviz_base.from_dict(groups)})
    assert loo.call_args.kwargs["reff"] == pytest.approx((1 - r) / (1 + r), rel=0.15)
    harmonic_means = level * np.linspace(1, 2, 9) - np.log(np.mean(1 / (20 + wander), axis=(0, 1)))
    assert densities["run"] == pytest.approx(harmonic_means, abs=0.01)


@pytest.mark.parametrize(("lead", "reading"), [(0.2, "too little to matter"), (20, "standard err")])
def test_a_steady_lead_must_also_be_large(lead, reading):
    best = -np.random.default_rng(0).uniform(10, 11, 50)
    table = rank({"a": best, "b": best * (1 + lead / 525)}, 500).assign(chain_range=np.nan)
    assert reading in Comparison(table, pd.DataFrame(), pd.DataFrame(), "")._reading()
