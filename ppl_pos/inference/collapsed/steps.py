"""A chain's first state and its next, as compiled JAX functions around the host's sampler."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.program import Evaluation, Program
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import Moves, reseat_waits
from ppl_pos.inference.collapsed.seating import Seating, log_likelihood, seating_shapes
from ppl_pos.inference.collapsed.slice_sampling import resample_continuous
from ppl_pos.inference.traces import Values
from ppl_pos.runtime.bridge import as_seed, call_host

_FOREIGN_STATE = (
    "the state belongs to another corpus, program or kernel; to start from its tags, pass "
    "init_params=state.z"
)


class GibbsState(NamedTuple):
    """A chain between sweeps."""

    i: jax.Array  # sweeps so far
    num_warmup: jax.Array
    z: Values  # the [tokens] tags, and each continuous site on its unconstrained scale
    log_joint: jax.Array  # log p(tags, words, table sizes, continuous sites)
    accept_prob: jax.Array  # the share of the last sweep's proposed new tags that was accepted
    seating: Seating
    fingerprint: jax.Array  # of the structure that the seating belongs to
    rng_key: jax.Array


class _Report(NamedTuple):
    """What the host tells JAX about a seating."""

    tags: Any
    log_likelihood: Any
    accept_prob: Any


class Steps:
    """For one program, one corpus and one chain at a time."""

    def __init__(self, program: Program, moves: Moves, first_tags: Callable) -> None:
        """first_tags: from the [tokens] tags that are given, or None, and a generator."""
        self._program, self._first_tags = program, first_tags
        self._sampler = Sampler(program.structure, moves)
        self._fingerprint = program.structure.fingerprint()
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        tags = jax.ShapeDtypeStruct(program.structure.corpus.words.shape, jnp.int32)
        self._report_shapes = _Report(tags, scalar, scalar)
        self._start, self.sample = jax.jit(self._start_from), jax.jit(self._sample)
        self.constrain = jax.jit(program.constrain)

    def init(self, key: jax.Array, init_params: Values, num_warmup: int) -> GibbsState:
        program = self._program
        for name in init_params:
            if name != program.tags_site and name not in program.origin:
                raise InputError(f"init_params names '{name}', which is not a latent site")
        operands = (jax.random.key_data(key), init_params.get(program.tags_site))
        if any(isinstance(operand, jax.core.Tracer) for operand in operands):
            tags = call_host(
                lambda out, *values: np.copyto(out, self._tags_on_host(*values)),
                self._report_shapes.tags,
                *operands,
            )
        else:  # outside a callback, an error reaches the user as it was raised
            tags = self._tags_on_host(*jax.device_get(operands))
        values = {name: init_params.get(name, zeros) for name, zeros in program.origin.items()}
        return self._start(key, tags, values, num_warmup)

    def _tags_on_host(self, key: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        return self._first_tags(given, np.random.default_rng(key))

    def _start_from(
        self, key: jax.Array, tags: jax.Array, values: Values, num_warmup: int
    ) -> GibbsState:
        key, start_key = jax.random.split(key)
        values = {name: value.astype(float) for name, value in values.items()}
        evaluation = self._program.evaluate(values)
        shapes = (jax.ShapeDtypeStruct(*shape) for shape in seating_shapes(self._sampler.layout))
        seating, report = call_host(
            self._start_on_host,
            (Seating(*shapes), self._report_shapes),
            tags,
            evaluation.hyperparameters,
            jax.random.key_data(start_key),
        )
        return GibbsState(
            i=jnp.zeros((), jnp.int32),
            num_warmup=jnp.asarray(num_warmup, jnp.int32),
            seating=seating,
            fingerprint=jnp.asarray(self._fingerprint, jnp.int32),
            rng_key=key,
            **self._reported(values, evaluation, report),
        )

    def _sample(self, state: GibbsState) -> GibbsState:
        program = self._program
        shapes = [shape for shape, _ in seating_shapes(self._sampler.layout)]
        if [array.shape for array in state.seating] != shapes:
            raise InputError(_FOREIGN_STATE)
        key, slice_key, sweep_key = jax.random.split(state.rng_key, 3)
        values = {name: state.z[name] for name in program.origin}
        evaluation = program.evaluate(values)
        waits = reseat_waits(len(program.structure.corpus.words))
        reseat = (state.i % jnp.where(state.i < state.num_warmup, *waits) == 0) & (state.i > 0)
        if values:
            values, evaluation = lax.cond(
                reseat,
                partial(resample_continuous, slice_key, program, self._sampler.layout),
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
            jnp.stack([state.i, state.num_warmup, reseat]),
            state.fingerprint,
            state=state.seating,
        )
        reported = self._reported(values, evaluation, report)
        return state._replace(i=state.i + 1, seating=seating, rng_key=key, **reported)

    def _reported(self, values: Values, evaluation: Evaluation, report: _Report) -> dict[str, Any]:
        return {
            "z": values | {self._program.tags_site: report.tags},
            "log_joint": evaluation.log_prior + report.log_likelihood,
            "accept_prob": report.accept_prob,
        }

    def _start_on_host(
        self,
        outputs: tuple[Seating, _Report],
        tags: np.ndarray,
        hyperparameters: np.ndarray,
        key: np.ndarray,
    ) -> None:
        seating, report = outputs
        self._sampler.start(seating, tags, hyperparameters, as_seed(key))
        self._fill(report, seating, hyperparameters, accept_prob=1.0)

    def _sweep_on_host(
        self,
        seating: Seating,
        report: _Report,
        hyperparameters: np.ndarray,
        key: np.ndarray,
        plan: np.ndarray,
        fingerprint: np.ndarray,
    ) -> None:
        if fingerprint != self._fingerprint:  # its counts would send the core out of bounds
            raise InputError(_FOREIGN_STATE)
        accept_prob = self._sampler.sweep(seating, hyperparameters, as_seed(key), plan.tolist())
        self._fill(report, seating, hyperparameters, accept_prob)

    def _fill(
        self, report: _Report, seating: Seating, hyperparameters: np.ndarray, accept_prob: float
    ) -> None:
        report.tags[...] = self._sampler.token_tags(seating)
        report.log_likelihood[...] = log_likelihood(self._sampler.layout, seating, hyperparameters)
        report.accept_prob[...] = accept_prob
