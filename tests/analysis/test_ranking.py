"""Rankings and their errors, on made-up densities."""

from unittest import mock

import arviz_base
import arviz_stats
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from ppl_pos.analysis.ranking import Comparison, by_chain, leave_one_out, rank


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


BEST = -np.random.default_rng(0).uniform(10, 11, (1, 1, 50))


def compared(first, second, **notes):
    draws = {"a": first, "b": second}
    chains = pd.concat({name: pd.DataFrame({"elpd": by_chain(x)}) for name, x in draws.items()})
    pointwise = pd.DataFrame(first[0, 0])
    return Comparison(rank(draws, 500).assign(**notes), pd.DataFrame(), pointwise, "", chains)


@pytest.mark.parametrize(("lead", "reading"), [(0.2, "too little to matter"), (20, "standard err")])
def test_a_steady_lead_must_also_be_large(lead, reading):
    assert reading in compared(BEST, BEST * (1 + lead / 525))._interpretation()


@pytest.mark.parametrize("count", [1, 9])
def test_few_sentences_tell_nothing(count):
    comparison = compared(BEST[..., :count], BEST[..., :count] - 5)
    assert comparison._interpretation().startswith("One cannot tell a and b apart")
    assert np.isnan(comparison.table["dse"]).all() == (count == 1)


@pytest.mark.parametrize("notes", [{"stand_in": ["", "it has no code"]}, {"given": ["Label", ""]}])
def test_no_lead_is_announced_between_scores_that_do_not_compare(notes):
    reading = compared(BEST, BEST * 2, **notes)._interpretation()
    assert "do not compare" in reading and "lead" not in reading


def test_errors_include_the_variation_between_chains():
    chains = BEST + np.array([0.0, 0.2, 0.4])[:, None, None]
    table = compared(chains, BEST - 1).table
    assert table["dse"].tolist() == pytest.approx([0, 10 / 3**0.5])  # totals 10 apart
    assert table["se"]["a"] ** 2 == pytest.approx(table["se"]["b"] ** 2 + 100 / 3)


def test_a_lead_that_comes_from_more_chains_is_called_so():
    turns = np.where(np.arange(50) % 2 == np.arange(2)[:, None, None], 2.0, -2.0)
    assert "only by averaging more chains" in compared(BEST + turns, BEST)._interpretation()


def test_the_monte_carlo_error_is_the_spread_of_repeats():
    repeats = BEST + np.random.default_rng(1).normal(0, 0.1, (200, 2, 8, 50))
    table = rank(dict(enumerate(repeats)), 500)
    assert table["mc_error"].mean() == pytest.approx(table["elpd"].std(), rel=0.15)
