"""Estimators, optimizers, SVI and NUTS go on from their checkpoints."""

import pickle
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pyro
import pytest
import torch
from helpers import SENTENCES, TYPE_CASE, assert_same_draws, in_matrix
from stopping import KilledError, cut_off, iterations
from torch import nn

import ppl_pos
from ppl_pos import InputError
from ppl_pos.estimators import brown
from ppl_pos.fitting.checkpoint import Checkpoint
from ppl_pos.measures import HiddenMarkov
from ppl_pos.pyro import neural_hmm
from ppl_pos.runtime import checkpointer

# Words at random have no classes to find, so no fit settles soon.
NOISE = [[f"w{n}" for n in row] for row in np.random.default_rng(0).zipf(1.3, (80, 6)) % 60]
fit = partial(ppl_pos.fit, text=NOISE, num_tags=5, chains=1, progress=False)


def assert_same_fit(run, other):
    assert_same_draws(run, other)
    unseen = [*NOISE[:5], ["w1", "w999"]]
    assert np.array_equal(run.log_predictive(unseen), other.log_predictive(unseen))
    assert run.words().equals(other.words())


def objectives(run):
    return run.posterior["warmup_sample_stats"]["objective"].to_numpy()[0]


class Noisy(nn.Module):
    """It has all that a network can carry from step to step: buffers, and random numbers."""

    def __init__(self, characters, tags):
        super().__init__()
        layers = nn.EmbeddingBag(characters, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, tags)
        self.layers = nn.Sequential(*layers)

    def forward(self, characters):
        return self.layers(characters)


def small_hmm(corpus, num_tags):
    def table(name, *shape):
        prior = pyro.distributions.Normal(torch.zeros(shape), 1.0).to_event()
        return pyro.sample(name, prior).log_softmax(-1)

    tables = table("moves", *[num_tags + 1] * 2), table("emits", num_tags, len(corpus.vocabulary))
    pyro.sample("words", HiddenMarkov(*tables, corpus.lengths), obs=corpus.words)


def short_nuts(model):
    return pyro.infer.NUTS(model, max_tree_depth=2)


FEATURES = {"model": "feature-hmm", "sweeps": 6}
TINY = {"text": TYPE_CASE, "num_tags": 2}
PYRO_NUTS = {"model": small_hmm, "backend": "pyro", "kernel": short_nuts, "sweeps": 48, **TINY}
EXACT = [
    ({"model": "baum-welch", "sweeps": 8}, 3),
    ({"model": "exchange", "sweeps": 8}, 3),
    ({"model": "brown"}, 4),
    ({"model": "ngram-hmm", "sweeps": 8}, 3),
    ({"model": "anchor", "sweeps": 8}, 3),
    ({"model": "neural-hmm", "sweeps": 6}, 3),
    in_matrix({"model": partial(neural_hmm, network=Noisy), "sweeps": 6}, 3),
    in_matrix(FEATURES | {"kernel": "em", "init": "random"}, 3),
    in_matrix(FEATURES | {"kernel": "svi"}, 3),
    in_matrix(FEATURES | {"kernel": "nuts"} | TINY, 4),
    in_matrix(FEATURES | {"kernel": "em", "backend": "pyro"}, 3),
    in_matrix(FEATURES | {"kernel": "svi", "backend": "pyro", "init": "random"}, 3),
    in_matrix(PYRO_NUTS, 10),  # while it estimates the mass matrix
    in_matrix(PYRO_NUTS, 35),
]


def name_of(options):
    if type(options) is dict:
        names = (getattr(value, "__name__", value) for value in options.values())
        return "-".join(name for name in names if type(name) is str)


@pytest.mark.parametrize(("options", "done"), EXACT, ids=name_of)
def test_a_killed_fit_goes_on_to_the_result_of_an_unbroken_one(options, done, tmp_path):
    with iterations() as all_of_them:
        unbroken = fit(**options)
    cut_off(partial(fit, out=tmp_path, **options), done)
    with iterations() as rest:
        resumed = fit(out=tmp_path, **options)
    assert rest and rest == all_of_them[done:]
    assert_same_fit(resumed, unbroken)


@pytest.mark.matrix
@pytest.mark.parametrize("backend", ["numpyro", "pyro"])
def test_lbfgs_goes_on_from_its_point_to_the_same_mode(backend, tmp_path):
    options = {"text": SENTENCES, "num_tags": 4, "model": "feature-hmm", "backend": backend}
    options |= {"init": lambda corpus, num_tags, rng: corpus.words % num_tags}
    unbroken = objectives(fit(**options))
    cut_off(partial(fit, out=tmp_path, **options), len(unbroken) - 5)
    with iterations() as rest:
        resumed = objectives(fit(out=tmp_path, **options))
    assert rest[0] == len(unbroken) - 5 and np.array_equal(resumed[: rest[0]], unbroken[:-5])
    assert (np.diff(resumed) >= 0).all() and resumed[-1] == pytest.approx(unbroken[-1], abs=0.01)


@pytest.mark.parametrize("model", ["exchange", "baum-welch", in_matrix("feature-hmm")])
def test_chains_that_had_ended_take_no_further_step(model, tmp_path, monkeypatch):
    options = {"text": SENTENCES, "num_tags": 4, "model": model, "chains": 2}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ppl_pos.Run, "_write", lambda *_: 1 / 0)
        fit(out=tmp_path, **options)
    with iterations() as rest:
        resumed = fit(out=tmp_path, **options)
    assert not rest
    assert_same_fit(resumed, fit(**options))


def test_ctrl_c_keeps_the_last_iteration(tmp_path):
    with iterations(3, ctrl_c=True), pytest.raises(KeyboardInterrupt):
        fit(model="baum-welch", sweeps=5, out=tmp_path)
    with iterations() as rest:
        fit(model="baum-welch", sweeps=5, out=tmp_path, resume=True)
    assert rest == [3, 4]


@pytest.mark.parametrize("words", [2, 21])
def test_brown_goes_on_from_within_a_sweep(words, tmp_path, monkeypatch):
    unbroken, entered, enter = fit(model="brown"), [], brown._enter_words

    def counted(graph, window, batch):
        if len(entered) == most:
            raise KilledError
        entered.extend(batch)
        enter(graph, window, batch)

    monkeypatch.setattr(brown, "_WORDS_AT_ONCE", 1)
    monkeypatch.setattr(brown, "_enter_words", counted)
    most = words
    cut_off(partial(fit, model="brown", out=tmp_path), after=99)
    most = None
    assert_same_fit(fit(model="brown", out=tmp_path), unbroken)
    assert entered == list(range(len(unbroken.corpus.vocabulary)))


@pytest.mark.parametrize("done", [0, 2])
def test_an_initializer_is_not_repeated(done, tmp_path):
    calls = []

    def init(corpus, num_tags, rng):
        calls.append(1)
        return rng.integers(num_tags, size=len(corpus.words))

    options = {"model": "baum-welch", "init": init, "sweeps": 4}
    cut_off(partial(fit, out=tmp_path, **options), done)
    resumed = fit(out=tmp_path, **options)
    assert len(calls) == 1
    assert_same_fit(resumed, fit(**options))


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"model": "baum-welch"}, 2),
        ({"model": "exchange", "anneal": False}, 2),
        ({"model": "exchange"}, 0),
        in_matrix({"model": "neural-hmm", "init": "random"}, 0),
    ],
    ids=name_of,
)
def test_more_sweeps_give_the_fit_that_had_them_from_the_start(options, first, tmp_path):
    fit(sweeps=2, out=tmp_path, **options)
    with iterations() as rest:
        extended = fit(sweeps=6, out=tmp_path, resume=True, **options)
    assert rest[0] == first
    assert_same_fit(extended, fit(sweeps=6, **options))


def test_more_sweeps_start_an_unfinished_schedule_again(tmp_path):
    cut_off(partial(fit, model="exchange", sweeps=6, out=tmp_path), 3)
    longer = fit(model="exchange", sweeps=9, out=tmp_path, resume=True)
    assert_same_fit(longer, fit(model="exchange", sweeps=9))


def test_a_finished_run_keeps_no_state_that_it_cannot_use(tmp_path):
    fit(model="brown", num_tags=40, out=tmp_path)
    assert (tmp_path / "checkpoint" / "chain-0.npz").stat().st_size < 2000


def filled(index, value):
    return lambda saved: saved.state[index].fill(value)


@pytest.mark.parametrize(
    ("model", "damage"),
    [
        ("exchange", filled(1, 5)),
        ("exchange", filled(1, -1)),
        ("exchange", filled(0, 32)),
        ("exchange", lambda saved: saved.state.pop()),
        ("exchange", lambda saved: saved.state.append(saved.state.pop().astype(float))),
        ("exchange", lambda saved: saved.history["statistics"].update(lp=np.zeros(9))),
        ("brown", filled(1, 6)),
        ("brown", filled(1, 0)),
        ("brown", filled(1, -1)),
        ("brown", filled(2, np.nan)),
        ("brown", filled(3, 0)),
        ("baum-welch", filled(2, -1)),
        ("baum-welch", lambda saved: saved.state.append(saved.state.pop()[1:])),
        ("baum-welch", lambda saved: saved.counts.fill(5)),
        ("ngram-hmm", filled(3, np.nan)),
        ("anchor", filled(1, 2)),
        in_matrix("neural-hmm", filled(-1, 0)),
    ],
)
def test_a_damaged_state_is_named(model, damage, tmp_path, monkeypatch):
    options = {"model": model, "out": tmp_path} | ({} if model == "brown" else {"sweeps": 6})
    options |= {"init": "random"} if model == "baum-welch" else {}
    cut_off(partial(fit, **options), 3)
    read = Checkpoint.snapshot

    def damaged(checkpoint, chain):
        snapshot = read(checkpoint, chain)
        damage(snapshot)
        return snapshot

    monkeypatch.setattr(Checkpoint, "snapshot", damaged)
    with pytest.raises(InputError, match=r"chain-0\.npz is damaged .*delete it"):
        fit(**options)


@pytest.mark.parametrize(
    ("options", "calls"),
    [
        ({"model": "baum-welch", "init": "random", "sweeps": 4}, 6),
        in_matrix({"model": "neural-hmm", "sweeps": 4}, 5),
        in_matrix({"model": "feature-hmm", "sweeps": 4}, 1),  # a pause would change its steps
    ],
    ids=name_of,
)
def test_workers_hand_their_chain_back_for_checkpoints(options, calls, tmp_path, monkeypatch):
    sent = []

    def call(function, while_waiting):
        sent.append(cloudpickle.dumps(function))
        return pickle.loads(cloudpickle.dumps(pickle.loads(sent[-1])()))

    cluster = nullcontext(SimpleNamespace(call=call))
    monkeypatch.setattr("ppl_pos.fitting.fit.connect", lambda address: cluster)
    monkeypatch.setattr(checkpointer, "CLUSTER_SECONDS", 0)
    monkeypatch.setattr(checkpointer, "SWEEPING_PER_SETUP", 0)
    with iterations() as numbers:
        remote = fit(out=tmp_path / "whole", scheduler="mock", **options)
    assert len(sent) == calls and numbers == [0, 1, 2, 3]
    assert_same_fit(remote, fit(**options))

    cut_off(partial(fit, out=tmp_path / "cut", scheduler="mock", **options), 2)
    with iterations() as rest:
        assert_same_fit(fit(out=tmp_path / "cut", **options), remote)
    assert rest[0] == (2 if calls > 1 else 0)


def test_a_cell_of_a_grid_goes_on(tmp_path, monkeypatch):
    here = nullcontext(SimpleNamespace(call=lambda function, while_waiting: function()))
    monkeypatch.setattr("ppl_pos.fitting.grid.connect", lambda address: here)
    monkeypatch.chdir(tmp_path)
    Path("noise.txt").write_text("\n".join(map(" ".join, NOISE)))
    Path("recipe.toml").write_text(
        'models.em = { model = "baum-welch", chains = 1, sweeps = 5 }\n'
        'corpora.noise = { file = "noise.txt", tags = 5 }'
    )
    with iterations(3):
        assert "KilledError" in ppl_pos.grid("recipe.toml", progress=False)["error"][0]
    with iterations() as rest:
        run = Path(ppl_pos.grid("recipe.toml", progress=False)["run"][0])
    assert rest == [3, 4] and list(run.parent.iterdir()) == [run]
    assert_same_fit(ppl_pos.load(run), fit(model="baum-welch", sweeps=5))


@pytest.mark.system
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_process_that_is_killed_loses_little(stop, tmp_path):
    script = "from ppl_pos.runtime import checkpointer; checkpointer.CHECKPOINT_SECONDS = 0.05\n"
    script += "from ppl_pos.cli.commands import main; main()"
    options = "fit demo --tags 20 --model baum-welch --chains 1 --sweeps 60 --out run"
    command = [sys.executable, "-c", script, *options.split()]
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    while not (tmp_path / "run" / "checkpoint" / "chain-0.npz").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(stop)
    log = process.communicate()[1]
    assert process.returncode in (-signal.SIGKILL, 130) and "Traceback" not in log, log
    same = {"text": "demo", "num_tags": 20, "model": "baum-welch", "sweeps": 60}
    with iterations() as rest:
        resumed = fit(out=tmp_path / "run", **same)
    assert rest[0] > 0
    assert_same_draws(resumed, fit(**same))
