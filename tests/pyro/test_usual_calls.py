"""Pyro's and ArviZ's usual calls on a hand-run MCMC, and `from_mcmc`."""

from functools import partial

import arviz
import arviz_stats
import numpy as np
import numpyro
import pyro
import pytest
import torch
from helpers import GOLD_IDS, SENTENCES
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_mean, init_to_value
from pyro.infer.inspect import get_model_relations

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.measures import HiddenMarkov, dist, sample
from ppl_pos.models import dp_hmm, feature_hmm
from ppl_pos.pyro import TypeGibbs, to_arviz

CORPUS = Corpus.from_sentences(SENTENCES)
SITES = {f"{level}_concentration" for level in ("unigram", "bigram", "emission")}

pytestmark = pytest.mark.filterwarnings("ignore:num_chains=")


def model(corpus, num_tags, scale=2.0):
    dp_hmm(corpus, num_tags, order=2)
    pyro.deterministic("scaled", scale * pyro.sample("x", pyro.distributions.Exponential(0.25)))


def run(kernel, lengths=(20, 40), **options):
    pyro.set_rng_seed(0)
    mcmc = MCMC(kernel, *lengths, disable_progbar=True, **options)
    mcmc.run(CORPUS, num_tags=6, scale=3.0)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    return run(TypeGibbs(model))


def test_the_graph_has_its_edges():
    parents = get_model_relations(dp_hmm, (CORPUS, 2), {"order": 2})["sample_sample"]
    assert parents["tags"] == ["unigram_concentration", "bigram_concentration"]
    assert parents["words"] == ["emission_concentration", "tags"]
    summed = get_model_relations(feature_hmm, (CORPUS, 2))["sample_sample"]
    assert summed["words"] == ["bigram_weights", "emission_weights"]


def test_the_summary_has_no_line_for_a_token(mcmc, capsys):
    mcmc.summary()
    *table, note = capsys.readouterr().out.strip().splitlines()[1:]
    assert {row.split()[0] for row in table if row} == SITES | {"x", "log_joint"}
    assert "from_mcmc" in note and "tags" in mcmc.get_samples()


def test_arviz_gives_no_ranking(mcmc):
    with pytest.raises(InputError, match=r"ppl_pos\.compare"):
        arviz_stats.loo(to_arviz(mcmc))
    if hasattr(arviz, "from_pyro"):  # ArviZ 1 has none
        with pytest.warns(UserWarning) as caught:
            assert "log_likelihood" not in arviz.from_pyro(mcmc)
        assert any("ppl_pos.compare" in str(warning.message) for warning in caught)


def test_it_becomes_a_run(mcmc, tmp_path):
    made, draws = ppl_pos.from_mcmc(mcmc), mcmc.get_samples(group_by_chain=True)
    np.testing.assert_allclose(made.posterior["posterior"]["scaled"], 3 * draws["x"], rtol=1e-5)
    assert np.array_equal(made.posterior["sample_stats"]["lp"], draws["log_joint"])
    assert score(made.classes, GOLD_IDS).many_to_one == 1
    made.save(tmp_path / "run")
    assert ppl_pos.load(tmp_path / "run", model=model).tag(SENTENCES[:3]) == made.tag(SENTENCES[:3])


@pytest.mark.matrix
def test_two_chains_are_fitted_again():
    made = ppl_pos.from_mcmc(run(TypeGibbs(model), num_chains=2))
    assert np.isfinite(ppl_pos.compare([made], refit=True).table["chain_range"]).all()


@pytest.mark.matrix
def test_missing_draws_are_named():
    with pytest.raises(InputError, match="no draws yet"):
        ppl_pos.from_mcmc(MCMC(TypeGibbs(model), 1))
    with pytest.raises(InputError, match=r"add \['log_joint', 'accept_prob'\] to save_params"):
        ppl_pos.from_mcmc(run(TypeGibbs(model), (1, 0), save_params=["tags"]))
    with pytest.raises(InputError, match="did not keep 'tags'"):
        kept = [*SITES, "x", "log_joint", "accept_prob"]
        ppl_pos.from_mcmc(run(TypeGibbs(model), (1, 0), save_params=kept))


@pytest.mark.matrix
def test_nuts_with_the_tags_summed_out():
    def unigrams(corpus, num_tags):
        shares = sample("shares", dist.Dirichlet(torch.ones(2)))
        hmm = HiddenMarkov(np.log(np.full((2, 2), 0.5)), shares.log()[None], corpus.lengths)
        sample("words", hmm, obs=corpus.words)

    pyro.set_rng_seed(0)
    mcmc = MCMC(NUTS(unigrams), 20, 20, disable_progbar=True)
    mcmc.run(Corpus.from_sentences([["a"], ["a"], ["b"]] * 10), 1)
    found = ppl_pos.from_mcmc(mcmc).posterior["log_likelihood"]["words"][0, :, 0]
    np.testing.assert_allclose(np.exp(found), mcmc.get_samples()["shares"][:, 0] / 4, rtol=1e-4)


def test_an_init_strategy_sets_the_other_sites():
    first = partial(run, lengths=(1, 0))
    assert first(TypeGibbs(model, init_strategy=init_to_mean)).get_samples()["x"] == 4
    strategy = init_to_value(values={"x": torch.tensor(7.0)})
    options = {"model": model, "init": strategy, "sweeps": 1, "chains": 1, "progress": False}
    assert ppl_pos.fit(SENTENCES, 4, **options).posterior["posterior"]["x"].item() == pytest.approx(
        7
    )
    with pytest.raises(InputError, match="'x' a value inside its support"):
        first(TypeGibbs(model, init_strategy=init_to_value(values={"x": torch.tensor(-1.0)})))
    with pytest.raises(InputError, match="is from numpyro, but the kernel runs under pyro"):
        first(TypeGibbs(model, init_strategy=numpyro.infer.init_to_median))
    with pytest.raises(InputError, match="this fit starts from classes"):
        ppl_pos.fit(SENTENCES, 4, model="exchange", init=init_to_mean)
