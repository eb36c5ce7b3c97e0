"""A chain's first state and its next, as compiled JAX functions around the host's sampler."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ppl_pos.errors import InputError
from ppl_pos.inference.bridge import as_seed, call_host
from ppl_pos.inference.initializers import InitStrategy
from ppl_pos.inference.program import Program, Values
from ppl_pos.inference.sampler import Moves, Sampler, Seating
from ppl_pos.inference.slice_sampling import resample_continuous

_RESEAT_EVERY = 5
"""Sweeps between updates of the seating and of the continuous sites."""

# Discounts and table counts pull on each other, and take some fifty updates to settle. So warm-up
# updates them more often, as far as the corpus is small enough for that to be cheap.
_TOKENS_PER_WARMUP_WAIT = 250_000


class GibbsState(NamedTuple):
    """A chain between sweeps."""

    i: jax.Array  # sweeps so far
    num_warmup: jax.Array
    z: Values  # the [tokens] tags, and each continuous site on its unconstrained scale
    log_joint: jax.Array  # log p(tags, words, seating, continuous sites)
    accept_prob: jax.Array  # the share of the last sweep's proposed new tags that was accepted
    seating: Seating
    rng_key: jax.Array


class _Report(NamedTuple):
    """What the host tells JAX about a seating."""

    tags: Any
    log_likelihood: Any
    accept_prob: Any


class Steps:
    """For one program, one corpus and one chain at a time."""

    def __init__(self, program: Program, moves: Moves, init_strategy: InitStrategy) -> None:
        self.program, self._init_strategy = program, init_strategy
        self.sampler = Sampler(program.structure, moves)
        tokens = len(program.structure.corpus.words)
        self._warmup_wait = min(1 + tokens // _TOKENS_PER_WARMUP_WAIT, _RESEAT_EVERY)
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        tags = jax.ShapeDtypeStruct(program.structure.corpus.words.shape, jnp.int32)
        self._report_shapes = _Report(tags, scalar, scalar)
        self.init, self.sample = jax.jit(self._init), jax.jit(self._sample)
        self.constrain = jax.jit(program.constrain)

    def check_init_params(self, init_params: Values) -> None:
        for name in init_params:
            if name != self.program.tags_site and name not in self.program.origin:
                raise InputError(f"init_params names '{name}', which is not a latent site")

    def _init(self, key: jax.Array, init_params: Values, num_warmup: int) -> GibbsState:
        key, start_key = jax.random.split(key)
        values = {
            name: jnp.asarray(init_params.get(name, zeros), zeros.dtype)
            for name, zeros in self.program.origin.items()
        }
        evaluation = self.program.evaluate(values)
        shapes = Seating(*(jax.ShapeDtypeStruct(*shape) for shape in self.sampler.shapes))
        seating, report = call_host(
            self._start_on_host,
            (shapes, self._report_shapes),
            init_params.get(self.program.tags_site),
            evaluation.hyperparameters,
            jax.random.key_data(start_key),
        )
        return GibbsState(
            jnp.zeros((), jnp.int32),
            jnp.asarray(num_warmup, jnp.int32),
            values | {self.program.tags_site: report.tags},
            evaluation.log_prior + report.log_likelihood,
            report.accept_prob,
            seating,
            key,
        )

    def _sample(self, state: GibbsState) -> GibbsState:
        key, slice_key, sweep_key = jax.random.split(state.rng_key, 3)
        values = {name: state.z[name] for name in self.program.origin}
        evaluation = self.program.evaluate(values)
        wait = jnp.where(state.i < state.num_warmup, self._warmup_wait, _RESEAT_EVERY)
        reseat = (state.i % wait == 0) & (state.i > 0)
        if values:
            values, evaluation = lax.cond(
                reseat,
                partial(resample_continuous, slice_key, self.program, self.sampler),
                lambda values, evaluation, _: (values, evaluation),
                values,
                evaluation,
                state.seating.tallies,
            )
        seating, report = call_host(
            self._sweep_on_host,
            self._report_shapes,
            evaluation.hyperparameters,
            jax.random.key_data(sweep_key),
            (state.i, reseat),
            state=state.seating,
        )
        return GibbsState(
            state.i + 1,
            state.num_warmup,
            values | {self.program.tags_site: report.tags},
            evaluation.log_prior + report.log_likelihood,
            report.accept_prob,
            seating,
            key,
        )

    def _start_on_host(
        self,
        outputs: tuple[Seating, _Report],
        tags: np.ndarray | None,
        hyperparameters: np.ndarray,
        key: np.ndarray,
    ) -> None:
        (seating, report), structure = outputs, self.program.structure
        if tags is None:
            rng = np.random.default_rng(key)
            tags = np.asarray(self._init_strategy(structure.corpus, structure.num_tags, rng))
        self.sampler.start(seating, tags, hyperparameters, as_seed(key))
        self._fill(report, seating, hyperparameters, accept_prob=1.0)

    def _sweep_on_host(
        self,
        seating: Seating,
        report: _Report,
        hyperparameters: np.ndarray,
        key: np.ndarray,
        schedule: tuple[np.ndarray, np.ndarray],
    ) -> None:
        number, reseat = (value.item() for value in schedule)
        accept_prob = self.sampler.sweep(seating, hyperparameters, as_seed(key), number, reseat)
        self._fill(report, seating, hyperparameters, accept_prob)

    def _fill(
        self, report: _Report, seating: Seating, hyperparameters: np.ndarray, accept_prob: float
    ) -> None:
        report.tags[...] = self.sampler.token_tags(seating)
        report.log_likelihood[...] = self.sampler.log_likelihood(seating, hyperparameters)
        report.accept_prob[...] = accept_prob
