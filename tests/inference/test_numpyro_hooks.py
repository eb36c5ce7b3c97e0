"""What the package relies on in NumPyro beyond its public interface.

A failure here means that NumPyro has changed, and its message names the module to adapt. The
kernels are stand-ins that never move, so nothing of the sampler has to be compiled.
"""

import gc
import inspect
from copy import copy
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, Gibbs
from numpyro.infer.mcmc import MCMCKernel

from ppl_pos.inference.kernels import TypeGibbs
from ppl_pos.inference.mcmc_adapter import read_mcmc
from ppl_pos.measures.gibbs_hooks import _ATTACHED, attach, attached_density, starting_gibbs
from ppl_pos.measures.library import NUMPYRO_HANDLERS

# The summary divides by the variance of draws that never move.
pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")

KEY = jax.random.key(0)
GIBBS_CHANGED = "numpyro.infer.Gibbs has changed: adapt ppl_pos/measures/gibbs_hooks.py"
MCMC_CHANGED = "numpyro.infer.MCMC has changed: adapt ppl_pos/inference/mcmc_adapter.py"


class State(NamedTuple):
    z: dict
    log_joint: float = -7.0
    accept_prob: float = 1.0


class Still(MCMCKernel):
    """Stays at its start, and runs the model when it starts and at each step."""

    sample_field = "z"
    default_fields = ("z", "log_joint", "accept_prob")

    def __init__(self, model, density=None):
        self._model, self._density = model, density

    @property
    def model(self):
        return self._model

    def wrap_model(self, wrapper):
        kernel = copy(self)
        kernel._model = wrapper(self._model)
        return kernel

    def init(self, rng_key, num_warmup, init_params, model_args, model_kwargs):
        return self.sample(State(init_params), model_args, model_kwargs)

    def sample(self, state, model_args, model_kwargs):
        handlers.substitute(self._model, state.z)(*model_args, **model_kwargs)
        return state

    def refresh(self, state, model_args, model_kwargs):
        return state

    def get_constrain_fn(self, model_args, model_kwargs):
        def constrain(values):
            sites = {name: value + 0 for name, value in values.items()}  # new arrays
            if self._density:
                attach(sites["tags"], self._density)
            return sites

        return constrain

    postprocess_fn = get_constrain_fn


class StillCollapsed(Still, TypeGibbs):
    def _program_of(self, args, kwargs):
        return SimpleNamespace(tags_site="tags", held=("tags",))


def model(*args, **kwargs):
    numpyro.sample("tags", dist.Bernoulli(0.5).expand([3]).to_event(1))
    numpyro.sample("shift", dist.Normal())


def watched_gibbs(look, density=None):
    """Return a Gibbs of two blocks, and what `look` gives each time that they run the model."""
    seen = []

    def watched():
        seen.append(look())
        model()

    return Gibbs([(Still(watched, density), ["tags"]), (Still(watched), None)]), seen


def finished(kernel):
    mcmc = MCMC(kernel(model), num_warmup=1, num_samples=4, progress_bar=False)
    mcmc.run(KEY, "text", init_params={"tags": jnp.zeros(3, int), "shift": 0.5}, order=2)
    return mcmc


def test_the_stack_of_handlers_is_the_live_one():
    with (handler := handlers.condition(data={})):
        assert NUMPYRO_HANDLERS[-1] is handler, "adapt ppl_pos/measures/library.py"
    assert handler not in NUMPYRO_HANDLERS


def test_the_start_of_a_gibbs_is_found_with_the_users_values_alone():
    gibbs, seen = watched_gibbs(lambda: [list(given) for given in starting_gibbs()])
    state = gibbs.init(KEY, 0, {"shift": 0.5}, (), {})
    assert seen and all(calls == [["shift"]] for calls in seen), GIBBS_CHANGED
    seen.clear()
    gibbs.sample(state, (), {})
    assert seen and not any(seen), GIBBS_CHANGED


def test_gibbs_conditions_the_other_blocks_on_the_very_array_of_tags():
    density = object()
    gibbs, seen = watched_gibbs(attached_density, density)
    state = gibbs.init(KEY, 0, None, (), {})
    seen.clear()
    jax.eval_shape(lambda state: gibbs.sample(state, (), {}), state)
    assert seen == [None, density], GIBBS_CHANGED


def test_a_density_goes_with_its_array():
    """Otherwise a later array could get its id, and with that a wrong density."""
    tags = jnp.arange(3)
    attach(tags, object())
    key = id(tags)
    assert key in _ATTACHED
    del tags
    gc.collect()
    assert key not in _ATTACHED


def test_a_finished_mcmc_still_has_its_arguments():
    ran = read_mcmc(finished(StillCollapsed))
    assert (ran.args, ran.kwargs) == (("text",), {"order": 2}), MCMC_CHANGED


def test_the_summary_of_a_collapsed_kernel_is_shortened(capsys):
    mcmc = finished(StillCollapsed)
    assert {"_states", "_states_flat", "_last_state"} <= vars(mcmc).keys(), MCMC_CHANGED
    mcmc.print_summary()
    *table, note = capsys.readouterr().out.strip().splitlines()[1:]
    assert {row.split()[0] for row in table if row} == {"shift", "log_joint"}, MCMC_CHANGED
    assert "tags" in note and "tags" in mcmc.get_samples()


def test_the_summary_of_any_other_kernel_is_numpyros_own(capsys):
    mcmc, original = finished(Still), inspect.unwrap(MCMC.print_summary)
    assert original is not MCMC.print_summary
    mcmc.print_summary(0.5)
    printed = capsys.readouterr().out
    original(mcmc, 0.5)
    assert printed == capsys.readouterr().out and "tags[2]" in printed
