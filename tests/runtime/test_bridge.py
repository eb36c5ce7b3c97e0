"""Calls to the host when the default device is not the CPU, as far as a CPU can show it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, TYPE_CASE, run_mcmc, run_python

from ppl_pos import InputError
from ppl_pos.inference import TypeGibbs
from ppl_pos.measures import HiddenMarkov
from ppl_pos.models import dp_hmm
from ppl_pos.runtime import bridge
from ppl_pos.runtime.bridge import call_host, on_cpu


def add_up(total, step):
    def fill(state, out, step, nothing):
        state["total"] += step
        out[...] = state["total"].sum()

    return call_host(fill, jax.ShapeDtypeStruct((), jnp.int32), step, None, state={"total": total})


def take_the_gpus_branch(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))


@pytest.mark.parametrize("copying", [False, True])
def test_the_state_changes_and_the_callers_array_does_not(copying, monkeypatch):
    if copying:
        take_the_gpus_branch(monkeypatch)
    totals = jnp.array([[1, 2], [3, 4]])
    state, sums = jax.vmap(add_up)(totals, jnp.array([10, 20]))
    assert state["total"].tolist() == [[11, 12], [23, 24]] and sums.tolist() == [23, 47]
    assert totals.tolist() == [[1, 2], [3, 4]]


def test_a_gpu_gets_the_copying_callback_and_the_cpu_does_not(monkeypatch):
    def stand_in(function, shapes, total, step, nothing, vmap_method):
        """JAX lowers the real one only for a platform that is present."""
        return [total + 12345], step

    monkeypatch.setattr(jax, "pure_callback", stand_in)
    traced = jax.jit(add_up, donate_argnums=0).trace(jnp.arange(1000), 1)
    for_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "12345" in for_gpu and "xla_buffer" not in for_gpu
    for_cpu = traced.lower().compile().as_text()
    assert "xla_buffer_python_cpu_callback" in for_cpu
    assert " copy(" not in for_cpu and " conditional(" not in for_cpu


@pytest.mark.matrix
def test_copying_changes_no_draw_and_no_gradient(monkeypatch):
    def density(logits):
        transitions, emissions = jax.nn.log_softmax(logits), np.log([[0.9, 0.1], [0.2, 0.8]])
        return HiddenMarkov(transitions, emissions, [3]).log_prob(np.array([0, 1, 1]))

    def results():
        draws = run_mcmc(TypeGibbs(dp_hmm), TYPE_CASE, 30, num_tags=3).get_samples()
        return draws, jax.value_and_grad(density)(jnp.eye(3))

    in_place = results()
    take_the_gpus_branch(monkeypatch)
    assert jax.tree.all(jax.tree.map(np.array_equal, in_place, results()))


def test_jax_without_its_cpu_is_refused(monkeypatch):
    def only_gpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return ["cuda:0"]

    monkeypatch.setattr(jax, "local_devices", only_gpu)
    with pytest.raises(InputError, match="'cuda,cpu'"), on_cpu():
        pass


ELSEWHERE = """
import numpyro
numpyro.set_host_device_count(2)
import jax
from numpyro.infer import MCMC
from helpers import SENTENCES, Corpus
import ppl_pos
from ppl_pos.inference import TypeGibbs
from ppl_pos.inference.kernels import KernelAlgorithm
from ppl_pos.models import dp_hmm

def devices(state):
    return {device.id for leaf in jax.tree.leaves(state) for device in leaf.devices()}

jax.config.update("jax_default_device", jax.devices()[1])  # it stands for a GPU
print(devices(jax.numpy.zeros(1)))
for chains in (1, 2):
    mcmc = MCMC(TypeGibbs(dp_hmm), num_warmup=2, num_samples=2, num_chains=chains,
                chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), Corpus.from_sentences(SENTENCES), 3)
    print(devices(mcmc.last_state))

import ppl_pos.fitting.chain
ppl_pos.fitting.chain.runs_on_host = lambda *_: False
seen, step = set(), KernelAlgorithm.step
KernelAlgorithm.step = lambda self, state: seen.update(devices(state)) or step(self, state)
for sweeps in (4, 8):  # the second goes on from the checkpoint
    ppl_pos.fit(SENTENCES, 3, model="dp-1hmm", order=2, sweeps=sweeps, chains=1, out="run",
                resume=sweeps > 4, progress=False)
print(seen)
"""


@pytest.mark.system
def test_a_chain_runs_on_the_cpu_whatever_the_default_device(tmp_path):
    path = f"{ROOT}:{ROOT / 'tests' / 'support'}"
    printed = run_python("-c", ELSEWHERE, cwd=tmp_path, PYTHONPATH=path)
    assert printed.split() == ["{1}", "{0}", "{0}", "{0}"]


def test_an_option_that_xla_does_not_know_takes_no_other_with_it(monkeypatch):
    assert not bridge._are_known({"xla_cpu_no_such_option": True})
    monkeypatch.setattr(
        bridge, "_are_known", lambda opts: "xla_cpu_use_fusion_emitters" not in opts
    )
    assert bridge.compiler_options.__wrapped__(quick=True)["xla_backend_optimization_level"] == 0
