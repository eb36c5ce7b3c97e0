"""An MCMC that the user has run, as a run."""

from functools import partial

import arviz_stats
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import GOLD_IDS, ROOT, SENTENCES, fixed, toy_text
from numpyro.infer import MCMC, NUTS

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.catalogue import find_model
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.measures import HiddenMarkov
from ppl_pos.models import dp_hmm, pyp_hmm

CORPUS, KEY = Corpus.from_sentences(SENTENCES), jax.random.key(0)
HELD_OUT = toy_text(20, seed=1)[0]
SMALL = partial(pyp_hmm, spelling=False, order=2)

# tests/inference/test_kernels.py has the quick test, on an MCMC that it runs anyway.
pytestmark = pytest.mark.matrix


def run(kernel, *args, lengths=(30, 20), options=(), **kwargs):
    warmup, samples = lengths
    options = {"chain_method": "sequential", "progress_bar": False, **dict(options)}
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=samples, **options)
    mcmc.run(KEY, *args, **kwargs)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    kernel = TypeGibbs(pyp_hmm, dictionary={"the": [2], "absent": [0]})
    options = {"num_chains": 2, "thinning": 2}
    return run(
        kernel, CORPUS, num_tags=4, spelling=False, order=2, lengths=(40, 40), options=options
    )


@pytest.fixture(scope="module")
def made(mcmc):
    return ppl_pos.from_mcmc(mcmc)


def test_the_run_has_the_draws(mcmc, made):
    draws, posterior = mcmc.get_samples(True), made.posterior
    for site in draws.keys() - {"tags"}:
        assert np.array_equal(posterior["posterior"][site], draws[site])
    assert np.array_equal(posterior["sample_stats"]["lp"], mcmc.get_extra_fields(True)["log_joint"])
    for classes, tags in zip(made.chain_classes, np.asarray(draws["tags"]), strict=True):
        commonest = [np.bincount(column).argmax() for column in tags.T]
        assert score(classes, commonest).one_to_one == 1
    pairs = made._model.final.hyperparameters["emission"]
    np.testing.assert_allclose(pairs[:, :, 0, 0], draws["emission_discount"], rtol=1e-5)
    assert made.settings["kernel"] == "type" and made.settings["sweeps"] == 80


def test_it_tags_and_is_saved_like_any_run(made, toy_file, tmp_path):
    assert made.evaluate(toy_file)["upos"].many_to_one == 1 and made.tag([["the"]]) == [[2]]
    made.save(tmp_path / "run")
    loaded = ppl_pos.load(tmp_path / "run", model=SMALL)
    assert loaded.tag(HELD_OUT) == made.tag(HELD_OUT) and loaded.verdict == made.verdict
    assert np.array_equal(loaded.log_predictive(HELD_OUT), made.log_predictive(HELD_OUT))
    assert "--resume" not in made.verdict


def test_it_is_reported(made, tmp_path):
    made.report(tmp_path / "report.html")
    assert "cats" in (tmp_path / "report.html").read_text("utf-8")


def test_refitting_runs_the_mcmc_on_the_other_sentences():
    kernel, arguments = TokenGibbs(fixed(dp_hmm), approximate=True), {"num_tags": 4, "order": 2}
    training = Corpus.from_sentences(s for number, s in enumerate(SENTENCES) if number % 10 != 9)
    whole, part = (
        ppl_pos.from_mcmc(run(kernel, corpus=c, **arguments)) for c in (CORPUS, training)
    )
    found = ppl_pos.compare([whole], refit=True).pointwise.to_numpy().ravel()
    assert np.array_equal(found, part.log_predictive(SENTENCES[9::10]))


def unigrams(corpus, num_tags):
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(2)))
    hmm = HiddenMarkov(np.log(np.full((2, 2), 0.5)), jax.numpy.log(shares)[None], corpus.lengths)
    numpyro.sample("words", hmm, obs=corpus.words)


def test_nuts_with_the_tags_summed_out():
    corpus = Corpus.from_sentences([["a"], ["a"], ["b"]] * 10)
    made = ppl_pos.from_mcmc(run(NUTS(unigrams), corpus, 1, lengths=(100, 400)))
    # Without one of its sentences, the rest predict it by Laplace's rule.
    expected = 20 * np.log(20 / 31) + 10 * np.log(10 / 31) + 60 * np.log(0.5)
    assert arviz_stats.loo(made.posterior).elpd == pytest.approx(expected, abs=0.4)
    assert made.settings["kernel"] == "nuts" and made.tag([["a", "b"]]) == [[0, 0]]
    assert len(ppl_pos.compare([made], refit=True).pointwise) == 3


def test_the_order_that_the_model_was_given_is_saved(tmp_path):
    ppl_pos.from_mcmc(run(TypeGibbs(dp_hmm), CORPUS, 4, order=2)).save(tmp_path)
    assert ppl_pos.load(tmp_path, model=dp_hmm).settings["order"] == 2


@pytest.mark.parametrize("arguments", [(7, 1), ()])
def test_the_number_of_tags_is_that_of_the_site_and_not_of_an_argument(arguments):
    def model(corpus, width=0, classes=1):
        unigrams(corpus, classes)

    corpus = Corpus.from_sentences([["a"], ["a"], ["b"]])
    assert ppl_pos.from_mcmc(run(NUTS(model), corpus, *arguments)).settings["num_tags"] == 1


@pytest.mark.parametrize("name", ["lexicon_hmm", "gaussian_vectors", "stem_and_suffix"])
def test_other_programs_give_what_fit_would(name):
    model = find_model(str(ROOT / "models" / f"{name}.py")).load()
    made = ppl_pos.from_mcmc(run(TypeGibbs(model), CORPUS, 6, lengths=(60, 10)))
    fitted = ppl_pos.fit(SENTENCES, 6, model=model, sweeps=2, chains=1, progress=False)
    assert set(made.posterior["posterior"]) == set(fitted.posterior["posterior"])
    assert score(made.classes, GOLD_IDS).many_to_one > 0.8
    assert len(made.tag([["the", "zzful", "zzs"]])[0]) == 3


def test_what_is_no_run_is_refused(mcmc):
    with pytest.raises(InputError, match=r"takes a numpyro\.infer\.MCMC.*not a dict"):
        ppl_pos.from_mcmc(mcmc.get_samples())
    with pytest.raises(InputError, match="no draws yet"):
        ppl_pos.from_mcmc(MCMC(mcmc.sampler, num_warmup=1, num_samples=1))


def test_missing_draws_are_named():
    kernel = TypeGibbs(SMALL)
    for site in ("tags", "bigram_discount"):
        with pytest.raises(InputError, match=f"did not keep '{site}'"):
            ppl_pos.from_mcmc(run(kernel, CORPUS, 4, extra_fields=(f"~z.{site}",)))
    with pytest.raises(InputError, match="postprocess_fn"):
        ppl_pos.from_mcmc(run(kernel, CORPUS, 4, options={"postprocess_fn": lambda z: z}))
    warmed = MCMC(kernel, num_warmup=3, num_samples=3, progress_bar=False)
    warmed.warmup(KEY, CORPUS, 4, collect_warmup=True)
    with pytest.raises(InputError, match="only warmed up"):
        ppl_pos.from_mcmc(warmed)
    with pytest.raises(InputError, match="takes its text as an argument"):
        ppl_pos.from_mcmc(run(TypeGibbs(lambda: SMALL(CORPUS, 4))))

    def plain(corpus, num_tags):
        numpyro.sample("x", dist.Normal())

    with pytest.raises(InputError, match="NUTS does not sample tags"):
        ppl_pos.from_mcmc(run(NUTS(plain), CORPUS, 4))
