"""A kernel of one's own: try several starts for a few sweeps each, and go on from the best.

    ppl-pos fit demo --kernel inference/best_of_starts.py

Only the start is chosen by its log joint. Every step is that of `TypeGibbs`, so the chain is exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel

from ppl_pos.inference import TypeGibbs


class BestOfStarts(MCMCKernel):
    sample_field = "z"
    default_fields = ("z", "log_joint", "accept_prob")

    def __init__(self, model: Callable, starts: int = 4, sweeps: int = 30, **options: Any) -> None:
        self.model, self.starts, self.sweeps = model, starts, sweeps
        self.inner = TypeGibbs(model, **options)

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Any,
        model_args: Any,
        model_kwargs: Any,
    ) -> Any:
        def step(_: int, state: Any) -> Any:
            return self.sample(state, model_args, model_kwargs)

        def trial(key: jax.Array) -> Any:
            state = self.inner.init(key, self.sweeps, init_params, model_args, model_kwargs)
            return jax.lax.fori_loop(0, self.sweeps, step, state)

        trials = jax.lax.map(trial, jax.random.split(rng_key, self.starts))
        return jax.tree.map(lambda states: states[jnp.argmax(trials.log_joint)], trials)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        return self.inner.sample(state, model_args, model_kwargs)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable:
        return self.inner.postprocess_fn(model_args, model_kwargs)
