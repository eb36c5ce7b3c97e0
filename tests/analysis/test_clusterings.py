"""The consensus against a search over all clusterings, and what else a run says of its draws."""

from itertools import product

import arviz_plots
import arviz_stats
import numpy as np
import pytest
from helpers import SENTENCES
from scipy import stats

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.analysis.clusterings import ClusteringDraws
from ppl_pos.analysis.relabelling import Chains
from ppl_pos.fitting import pooling
from ppl_pos.runs.uncertainty import ClassDraws


def distance(first, second, weights):
    return score(np.repeat(first, weights), np.repeat(second, weights)).variation_of_information


@pytest.mark.parametrize("seed", range(3))
def test_the_consensus_is_the_best_of_all_clusterings(seed):
    rng = np.random.default_rng(seed)
    weights, centre = rng.integers(1, 5, 6), np.arange(6) % 3
    draws = np.where(rng.random((3, 2, 6)) < 0.3, rng.integers(3, size=(3, 2, 6)), centre)

    def risk(classes):
        return np.mean([distance(classes, draw, weights) for draw in draws.reshape(-1, 6)])

    clusterings = ClusteringDraws(draws, weights, centre, 3)
    least = min(risk((0, *rest)) for rest in product(range(3), repeat=5))
    found = clusterings.consensus
    assert risk(found) == pytest.approx(least)
    distances = sorted(distance(found, draw, weights) for draw in draws.reshape(-1, 6))
    ball = clusterings.ball(0.8)
    assert ball.radius == pytest.approx(distances[4])
    assert distance(found, ball.farthest, weights) == pytest.approx(ball.radius)
    assert len({*ball.coarsest}) <= len({*ball.finest})


def test_a_consensus_can_be_no_draw_and_has_the_numbers_of_the_reference():
    truth = np.arange(12) % 3
    draws = np.array([[(np.where(np.arange(12) == i, truth + 1, truth) + i) % 3] for i in range(5)])
    assert ClusteringDraws(draws, np.ones(12), truth, 3).consensus.tolist() == truth.tolist()


def test_modes_group_the_chains_and_words_share_a_class_by_their_share():
    corpus = Corpus.from_sentences([list("abcd")] * 2)
    draws = np.array([[0, 0, 1, 1], [0, 1, 0, 1], [1, 1, 0, 0]])[:, None]
    found = ClassDraws(Chains(draws[:, 0, corpus.words], 0, None, draws), corpus, 2)
    modes = found.clusterings.modes()
    assert list(modes) == [(0, 2), (1,)] and modes[0, 2].tolist() == [0, 0, 1, 1]
    assert found.together([0, 1, 2, 3])[0] == pytest.approx([1, 2 / 3, 1 / 3, 0])


def test_the_kept_draws_are_evenly_spread_and_bounded(monkeypatch):
    corpus = Corpus.from_sentences([list("aab")])
    for cells, expected in ((2**24, range(0, 100, 8)), (6, [0, 64])):
        monkeypatch.setattr(pooling, "_MOST_CELLS", cells)
        counted = pooling.Tally(corpus, 100, 100)
        for number in range(100):
            counted.add(np.full(3, number))
        assert [(n, draw[0]) for n, draw in counted.draws.items()] == [(n, n) for n in expected]


def test_a_saved_run_has_its_draws(toy_run, toy_folder):
    run = ppl_pos.load(toy_folder)
    assert run._chains.draws.shape[2] == len(run.corpus.vocabulary)
    assert np.array_equal(run._chains.draws, toy_run._chains.draws)
    assert np.array_equal(run.consensus(), run.classes) and list(run.modes()) == [(0, 1)]
    assert run.credible_ball().farthest.shape == run.classes.shape
    assert run.co_clustering(["the", "a", "cats"]).loc["the"].tolist() == [1, 1, 0]
    with pytest.raises(InputError, match="has no word 'zzz'"):
        run.co_clustering(["zzz"])


@pytest.mark.parametrize("backend", ["numpyro", pytest.param("pyro", marks=pytest.mark.matrix)])
def test_log_priors_have_their_closed_form_and_can_be_scaled(backend, toy_run):
    run = toy_run
    if backend == "pyro":
        run = ppl_pos.fit(SENTENCES, 4, backend=backend, sweeps=60, progress=False)
    drawn, priors = run.posterior["posterior"], run.posterior["log_prior"]
    expected = stats.gamma(10, scale=0.1).logpdf(drawn["emission_concentration"])
    assert priors["emission_concentration"].to_numpy() == pytest.approx(expected, abs=1e-3)
    names = ["emission_concentration", "emission_discount"]
    sensitivity = arviz_stats.psense(run.posterior, var_names=names, group="prior")
    assert all(0 < sensitivity[name] < 1 for name in names)


def test_arviz_plots_a_predictive_check(toy_folder):
    run = ppl_pos.load(toy_folder)
    check = run.predictive_check(draws=5)
    assert run.posterior["observed_data"]["new_words"].sum() == len(run.corpus.vocabulary)
    totals = run.posterior["posterior_predictive"]["repeated_bigrams"].sum("tokens")
    assert (
        totals[0].to_numpy().tolist()
        == check["replicated_repeated_bigrams"][:, -1].to_numpy().tolist()
    )
    assert arviz_plots.plot_ppc_tstat(run.posterior, t_stat="mean", kind="ecdf", backend="none")
