"""Label-free summaries, the alignment of chains, and the verdict."""

import itertools
import re
from unittest import mock

import arviz_base
import arviz_stats
import numpy as np
import pytest
import xarray as xr
from helpers import GOLD_IDS, SENTENCES, fixed
from scipy import sparse, stats

import ppl_pos
from ppl_pos import Corpus
from ppl_pos.analysis.convergence import is_unsettled, verdict
from ppl_pos.analysis.diagnostics import between_chains, diagnose, scalar_draws
from ppl_pos.analysis.relabelling import Chains, align, in_different_modes, one_hot
from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.models import dp_hmm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(2, 200))
APART = np.array([[0], [9]])
TAGS = RNG.integers(4, size=400)
RELABELLED = np.array([2, 0, 3, 1])[TAGS]
CORPUS = Corpus.from_sentences([[f"w{i}" for i in range(400)]])
OTHER_MODE = np.where(TAGS < 2, RNG.integers(2, size=400), TAGS)


def judge(log_joint, discount=NOISE[::-1], taggings=(TAGS, RELABELLED)):
    groups = {"posterior": {"discount": discount}, "sample_stats": {"lp": log_joint}}
    classes, aligned = align(taggings, [one_hot(tags, 4) for tags in taggings], chosen=0)
    posterior = arviz_base.from_dict(groups)
    return verdict(posterior, Chains(classes, 0), aligned, CORPUS)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((NOISE,), "^Converged.*both have settled.*agree on 100%.*found every class"),
        ((NOISE, 0 * NOISE), "^Converged"),
        ((0 * NOISE, 0 * NOISE), "^Converged.*nothing varies"),
        (
            (NOISE, NOISE, (TAGS, OTHER_MODE)),
            r"^Trust 2 of the 4 .*7\d%.*disagree on 2 of.*classes 0 and 1.*R-hat.*--chains",
        ),
        ((NOISE, NOISE + APART), "agree on the classes, but mix slowly.*for discount.*run longer"),
        ((NOISE, 0 * NOISE + APART), "mix slowly.*R-hat is inf, for discount"),
        (
            (NOISE + np.arange(200) * APART / 90,),
            "^Not converged.*chain 1 is still climbing; chain 0 has settled.*run longer",
        ),
        (
            (NOISE + np.arange(200) / 10, NOISE, (TAGS, OTHER_MODE)),
            "both are still climbing.*differ on classes 0 and 1",
        ),
        ((NOISE - np.arange(200) / 10,), "still falling"),
        (
            (NOISE, NOISE + np.arange(200) * APART / 90, (TAGS, OTHER_MODE)),
            "^Trust.* discount is still drifting.*chain 1 is still drifting in discount; "
            "chain 0 has settled.*For the hyperparameters, run longer",
        ),
        ((NOISE[:1], NOISE[:1], (TAGS,)), "one chain cannot show convergence"),
        ((NOISE[:, :3], NOISE[:, :3]), "^Too short"),
    ],
)
def test_verdict(arguments, expected):
    said = judge(*arguments)
    assert re.search(expected, said, re.DOTALL) and "nan" not in said


@pytest.mark.parametrize("rise", [0, 20])
def test_a_drifting_site_unsettles_a_chain_whose_log_joint_is_level(rise):
    discount = NOISE[::-1] + np.linspace(0, rise, 200)
    draws = arviz_base.from_dict(
        {"posterior": {"discount": discount}, "sample_stats": {"lp": NOISE}}
    )
    assert is_unsettled(draws, 4) == (rise > 0)


def share_flagged(draws, correlation_time, spoil=lambda x: x, runs=40):
    """Of runs with two chains of 15 stationary AR(1) scalars, of which the first can be spoiled."""
    rho = (np.broadcast_to(correlation_time, 15) - 1) / (np.asarray(correlation_time) + 1)
    values = np.random.default_rng(1).normal(size=(runs, 2, draws, 15))
    for draw in range(1, draws):
        values[:, :, draw] = rho * values[:, :, draw - 1] + np.sqrt(1 - rho**2) * values[:, :, draw]
    values[..., 0] = spoil(values[..., 0])
    names, dimensions = {"variable": list("abcdefghijklmno")}, ("chain", "draw", "variable")
    return np.mean([between_chains(xr.DataArray(x, names, dimensions)).is_slow for x in values])


def test_fifty_draws_of_sound_chains_pass_and_those_of_slow_or_stuck_ones_do_not():
    assert share_flagged(50, 2, runs=20) <= 0.05
    assert share_flagged(50, [100] + [1] * 14, runs=10) >= 0.8
    assert share_flagged(50, 1, lambda x: x + 2 * np.array([[0], [1]]), runs=5) == 1


@pytest.mark.matrix
def test_longer_chains_are_held_to_more_but_a_slow_one_passes_in_the_end():
    assert share_flagged(50, 3) <= 0.2 and share_flagged(50, 10) >= 0.9
    assert share_flagged(1000, 10) <= 0.1
    assert share_flagged(1000, 1, lambda x: x + np.array([[0], [1]])) == 1


def test_the_slow_wandering_of_a_level_chain_is_not_climbing():
    rising = NOISE + np.arange(200) - 350_000
    assert "mix slowly" in judge(rising) and "still climbing" in judge(rising + 9 * np.arange(200))


def test_a_vague_posterior_is_not_taken_for_two_modes():
    def shares(probabilities):
        return sparse.csr_array(RNG.multinomial(50, probabilities) / 50)

    vague = RNG.dirichlet(np.ones(4), size=400)
    assert not in_different_modes([shares(vague), shares(vague)])
    assert in_different_modes([shares(vague), shares(vague[::-1])])


def test_alignment_is_the_best_of_all_permutations_and_spares_named_classes():
    noisy = np.where(RNG.random(400) < 0.6, RNG.integers(4, size=400), RELABELLED)
    marginals = [one_hot(tags, 4) for tags in (TAGS, noisy)]
    best = max(np.mean(np.array(p)[noisy] == TAGS) for p in itertools.permutations(range(4)))
    classes, aligned = align([TAGS, noisy], marginals, chosen=0)
    assert np.mean(classes[1] == TAGS) == best == Chains(classes, 0).agreement()[0, 1]
    assert np.array_equal(aligned[1].argmax(axis=1), classes[1])
    classes, _ = align([TAGS, noisy], marginals, chosen=0, named=1)
    assert np.array_equal(classes[1] == 0, noisy == 0)


def test_summaries_by_hand_and_under_relabelling():
    summarize = Summarizer(Corpus.from_sentences([list("aaaabbc")]), 4)
    assert summarize.coordinates["word_pair"] == ["a ~ b", "a ~ c", "b ~ c"]
    for labels in ([0, 1, 2], [3, 0, 1]):
        found = summarize(np.array(labels)[[0, 0, 0, 1, 1, 1, 2]])
        assert found["classes_in_use"] == 3 and found["class_size"].tolist() == [3, 3, 1, 0]
        assert found["class_entropy"] == pytest.approx(stats.entropy([3, 3, 1], base=2))
        assert found["co_clustering"].tolist() == [0.25, 0, 0]
    by_word, by_token = summarize(np.array([1, 2, 1])), summarize(np.array([1, 1, 1, 1, 2, 2, 1]))
    assert all(np.array_equal(by_word[name], by_token[name]) for name in by_word)


def test_diagnostics_are_those_of_arviz_without_the_constants():
    groups = {"posterior": {"x": NOISE + APART / 9, "c": 0 * NOISE}, "sample_stats": {"lp": NOISE}}
    posterior = arviz_base.from_dict(groups)
    table = diagnose(scalar_draws(posterior, 40))
    assert list(table.index) == ["log joint", "x"]
    for column, function in (("r_hat", "rhat"), ("ess_bulk", "ess"), ("mcse_mean", "mcse")):
        expected = getattr(arviz_stats, function)(posterior, var_names=["x"])["x"].item()
        assert table.loc["x", column] == pytest.approx(expected)


def fit_from(text, num_tags, starts):
    def init(corpus, num_tags, rng):
        return np.array(starts.pop())

    options = {"order": 2, "anneal": False, "sweeps": 400, "progress": False}
    with mock.patch("ppl_pos.fitting.driver.cores", lambda: 1):  # or threads race for the starts
        return ppl_pos.fit(text, num_tags, model=fixed(dp_hmm), init=init, **options)


def test_sampled_chains_that_differ_by_a_relabelling_agree():
    run = fit_from(SENTENCES, 4, [GOLD_IDS, 3 - GOLD_IDS])
    assert "agree on 100%" in run.verdict and "Not converged" not in run.verdict
    assert np.array_equal(*run.chain_classes) and run.confidence.min() > 0.99
    assert not run.diagnostics().isna().any(axis=None)


def test_sampled_chains_in_two_modes_are_flagged_with_the_words_that_they_differ_on():
    text = [list("abcd")] * 200  # one class too few, and either a and c or b and d share one
    run = fit_from(text, 3, [[0, 1, 0, 2] * 200, [0, 1, 2, 1] * 200])
    assert "but disagree on" in run.verdict and run.agreement[0, 1] < 0.8
    words = run.words()
    assert words["confidence"].min() == pytest.approx(0.5, abs=0.05)
    assert words["confidence"].max() > 0.95 and (words["rival"] != words["class"]).all()
    assert run.confidence[:4] == pytest.approx(words.loc[list("abcd"), "confidence"])


def test_a_sampled_chain_that_is_still_climbing_is_flagged():
    options = {"model": "dirichlet-hmm", "order": 2, "sweeps": 40, "chains": 1, "progress": False}
    assert "still climbing" in ppl_pos.fit("demo", 10, init="random", **options).verdict


def test_the_posterior_has_named_dimensions(toy_run):
    draws = toy_run.posterior["posterior"]
    assert draws["class_size"].dims == ("chain", "draw", "size_rank")
    assert draws["class_size"][0, -1].to_numpy().tolist() == sorted(np.bincount(GOLD_IDS))[::-1]
    together = draws["co_clustering"].mean(("chain", "draw")).to_series()
    classes = toy_run.words()["class"]
    for pair, share in together.items():
        assert round(share) == (classes[pair.split(" ~ ")].nunique() == 1)
    assert set(toy_run.posterior["sample_stats"].data_vars) == {"lp", "acceptance_rate"}
