"""Fitting under Pyro: the same runs as under NumPyro, the feature HMM, and networks."""

import zipfile
from functools import partial

import jax
import numpy as np
import pyro
import pytest
import torch
from helpers import GOLD_IDS, ROOT, SENTENCES, TYPE_CASE, assert_same_draws, in_matrix, run_python
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from torch import nn

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.inference.marginalized.numpyro_program import NumPyroMarginalized
from ppl_pos.measures import HiddenMarkov, log_linear, sample
from ppl_pos.models import feature_hmm
from ppl_pos.pyro import minibatch, neural_hmm
from ppl_pos.pyro.marginalized_program import PyroMarginalized, isolated

CORPUS = Corpus.from_sentences(SENTENCES)
fit = partial(ppl_pos.fit, SENTENCES, 4, progress=False)
UNSEEN = [["the", "zzful", "zzs", "zzed", "a", "zzs"]]
SEEN = [["the", "useful", "cats", "liked", "a", "cats"]]


def accuracy(run):
    return score(run.classes, GOLD_IDS).many_to_one


def layout(run):
    return {
        (group, name): (draws.dims, draws.shape)
        for group, tree in run.posterior.children.items()
        for name, draws in tree.data_vars.items()
    }


def test_a_run_is_the_same_as_under_numpyro(toy_run, toy_folder, tmp_path):
    run = fit(sweeps=60, backend="pyro", out=tmp_path)
    assert (run.settings["backend"], toy_run.settings["backend"]) == ("pyro", "numpyro")
    assert layout(ppl_pos.load(tmp_path)) == layout(toy_run) and accuracy(run) == 1
    assert {p.name for p in tmp_path.iterdir()} >= {"arrays.npz", "classes.tsv", "checkpoint"}
    ours, theirs = (r.posterior["sample_stats"]["lp"].mean() for r in (run, toy_run))
    assert float(ours) == pytest.approx(float(theirs), rel=0.02)


def test_a_pyro_file_picks_its_backend_and_resumes(tmp_path, monkeypatch):
    options = {"model": str(ROOT / "models" / "rising_discounts.py"), "sweeps": 30, "chains": 1}
    whole = fit(**options)
    discounts = whole.posterior["posterior"]["discounts"]
    assert whole.settings["backend"] == "pyro" and (np.diff(discounts) > 0).all()
    monkeypatch.setattr("ppl_pos.runtime.checkpointer.CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr("ppl_pos.runtime.checkpointer.SWEEPING_PER_WRITING", 0)
    assert_same_draws(fit(**options, out=tmp_path), whole)
    with pytest.raises(InputError, match="'lowest' is Pyro's"):
        fit(**options, backend="numpyro")


def grouped(corpus, num_tags):
    pairs = [(a, b) for a in range(num_tags + 1) for b in range(num_tags + 1)]
    stays = lambda pair: float(pair[0] == pair[1])  # noqa: E731
    moves = log_linear("moves", pairs, features=[str, stays], groups=[a for a, _ in pairs])
    emission = log_linear(
        "emission", corpus.vocabulary, num_tags, offset=np.log(corpus.frequencies)
    )
    transitions = moves.log_probs.reshape(num_tags + 1, -1)
    sample("words", HiddenMarkov(transitions, emission, corpus.lengths), obs=corpus.words)


@pytest.mark.parametrize("model", [feature_hmm, partial(feature_hmm, order=3), grouped])
def test_density_and_gradient_agree_between_the_libraries(model):
    rng = np.random.default_rng(0)
    allowed = rng.random((len(CORPUS.vocabulary), 3)) < [1, 0.7, 0.7]
    with isolated(0, torch.float64):
        ours = PyroMarginalized(model, CORPUS, 3, allowed)
        values = {name: rng.normal(size=leaf.shape) for name, leaf in ours.leaves.items()}
        density, gradient = ours.log_joint(ours.ravel(values))
    with jax.enable_x64():
        theirs = NumPyroMarginalized(model, CORPUS, 3, allowed)
        expected, slope = theirs.log_joint(jax.flatten_util.ravel_pytree(values)[0])
        assert density == pytest.approx(float(expected), rel=1e-10)
        assert gradient == pytest.approx(ours.ravel(theirs.unravel(slope)), abs=1e-8)


@pytest.mark.parametrize(("kernel", "sweeps"), [("lbfgs", 15), in_matrix("em", 3), ("svi", 60)])
def test_the_feature_hmm(kernel, sweeps):
    options = {"model": "feature-hmm", "init": "brown", "chains": 1}
    run = fit(**options, backend="pyro", kernel=kernel, sweeps=sweeps)
    assert accuracy(run) == 1 and run.tag(UNSEEN) == run.tag(SEEN)
    assert "ngrams=ful" in run.posterior["posterior"]["emission_weights_feature"]


@pytest.mark.matrix
def test_nuts_recovers_a_prior_that_the_words_do_not_touch():
    def model(corpus, num_tags):
        pyro.sample("scale", pyro.distributions.LogNormal(1.0, 0.5))
        uniform = torch.zeros(2, 2).log_softmax(-1), torch.zeros(1, 4).log_softmax(-1)
        pyro.sample("words", HiddenMarkov(*uniform, corpus.lengths), obs=corpus.words)

    run = ppl_pos.fit(
        TYPE_CASE, 1, model=model, kernel="nuts", sweeps=300, chains=1, progress=False
    )
    logs = np.log(run.posterior["posterior"]["scale"].to_numpy())
    assert (logs.mean(), logs.std()) == pytest.approx((1.0, 0.5), abs=0.2)
    assert run.posterior["log_likelihood"]["words"].shape == (1, 150, 3)


def test_minibatches_are_unbiased():
    with isolated(0, torch.float64):
        whole = poutine.trace(neural_hmm).get_trace(CORPUS, 4).log_prob_sum().item()
        traces = [poutine.trace(minibatch(neural_hmm, 300)).get_trace(CORPUS, 4) for _ in range(60)]
        parts = np.array([trace.log_prob_sum().item() for trace in traces])
    assert all(250 < len(trace.nodes["words"]["value"]) < 350 for trace in traces)
    assert abs(parts.mean() - whole) < 3 * parts.std() / np.sqrt(len(parts)) < 0.01 * abs(whole)


def test_the_neural_hmm_trains_in_a_users_own_loop():
    with isolated(0, torch.float32):
        svi = SVI(neural_hmm, lambda *_: None, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
        losses = [svi.step(CORPUS, 4) for _ in range(60)]
    assert losses[-1] < 0.9 * losses[0]


@pytest.fixture(scope="module")
def neural_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("neural")
    fit(model="neural-hmm", init="anchor", sweeps=30, device="cpu", out=folder)
    return folder


def test_the_neural_hmm_reads_unseen_words_after_loading(neural_folder):
    run = ppl_pos.load(neural_folder)
    assert accuracy(run) == 1 and list(run.posterior["posterior"]) == ["transition_scores"]
    network, words = run._model.unseen, run.corpus.vocabulary
    emissions = run._model.tables.emissions.toarray()
    rebuilt = np.exp(network.log_probabilities(words)) * run.corpus.frequencies[:, None]
    assert rebuilt == pytest.approx(emissions, abs=1e-4)
    # After so few steps, a word as strange as those of UNSEEN gets its tag by chance.
    assert run.tag([["the", "playeful", "bats", "licked", "a", "bats"]]) == run.tag(SEEN)
    long, cut = network.log_probabilities(["語" * 99, "語" * 16])  # a long word loses its middle
    assert np.isfinite(long).all() and long == pytest.approx(cut)
    with zipfile.ZipFile(neural_folder / "arrays.npz") as arrays:
        assert "network.parts.weight.npy" in arrays.namelist()


class Bag(nn.Module):
    def __init__(self, num_characters=40, num_tags=4):
        super().__init__()
        bag = nn.EmbeddingBag(num_characters, 16, mode="sum", padding_idx=0)
        self.layers = nn.Sequential(
            bag, nn.BatchNorm1d(16), nn.Dropout(0.1), nn.Linear(16, num_tags)
        )

    def forward(self, characters):
        return self.layers(characters)


@pytest.mark.matrix
def test_a_model_whose_signature_a_handler_hides():
    model = minibatch(partial(feature_hmm, order=2), tokens=20)
    assert fit(model=model, kernel="svi", sweeps=2, chains=1).settings["kernel"] == "svi"


def test_a_users_module_is_fitted_saved_and_left_alone(tmp_path):
    module = Bag()
    model, before = partial(neural_hmm, network=module), str(module.state_dict())
    options = {"model": model, "init": "brown", "sweeps": 40, "chains": 1}
    run = fit(**options, dictionary={"the": "DET"}, out=tmp_path)
    assert run.settings["kernel"] == "svi" and accuracy(run) == 1
    assert str(module.state_dict()) == before and not pyro.get_param_store().keys()
    assert_same_draws(run, fit(**options, dictionary={"the": "DET"}))
    scores = [
        r._model.unseen.log_probabilities(UNSEEN[0])
        for r in (run, ppl_pos.load(tmp_path, model=model))
    ]
    assert np.array_equal(*scores)
    with pytest.warns(UserWarning, match="without the network"):
        assert ppl_pos.load(tmp_path).tag(UNSEEN)[0][0] == 0
    with pytest.raises(InputError, match="does not have the features or the network"):
        ppl_pos.load(tmp_path, model="neural-hmm")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "stan"}, "backend must be numpyro or pyro"),
        ({"model": "brown", "backend": "pyro"}, "brown takes no backend"),
        ({"model": "dp-hmm", "backend": "pyro", "device": "cuda"}, "only a Pyro program with"),
        ({"model": "neural-hmm", "device": "abacus"}, "cannot use the device 'abacus'"),
        ({"model": "neural-hmm", "device": "cuda:99"}, "cannot use the device"),
        ({"model": "neural-hmm", "backend": "numpyro"}, "is Pyro's"),
        ({"model": "neural-hmm", "kernel": "nuts"}, "is a param"),
        ({"model": "neural-hmm", "kernel": "type"}, "is a param"),
        ({"model": partial(neural_hmm, network=Bag(40, 5))}, r"must give \[words, tags\]"),
        ({"backend": "pyro", "kernel": f"{ROOT}/inference/best_of_starts.py"}, "takes only a Type"),
    ],
)
def test_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


@pytest.mark.system
def test_without_the_extra(neural_folder):
    script = f"""
import sys, warnings, ppl_pos
ppl_pos.fit({TYPE_CASE}, 2, model="feature-hmm", sweeps=1, progress=False)
print("torch" in sys.modules)
sys.modules["pyro"] = sys.modules["torch"] = None
for model in ["dp-hmm", "neural-hmm", "models/rising_discounts.py"]:
    try:
        ppl_pos.fit({TYPE_CASE}, 2, model=model, backend="pyro")
    except ppl_pos.InputError as error:
        print(error)
warnings.showwarning = lambda message, *_: print(message)
ppl_pos.load({str(neural_folder)!r}).tag([["new"]])
"""
    imported, *lines = run_python("-c", script, cwd=ROOT).splitlines()
    assert imported == "False" and len(lines) == 4
    assert all(line.endswith("pip install '.[pyro]'") for line in lines)
