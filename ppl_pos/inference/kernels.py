"""The collapsed sampler as a NumPyro kernel."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from ppl_pos.errors import InputError
from ppl_pos.inference.bridge import as_seed, call_host
from ppl_pos.inference.initializers import InitStrategy, init_by_frequency, one_tag_per_word
from ppl_pos.inference.program import Program, Values
from ppl_pos.inference.sampler import RESEAT_EVERY, Seating, TypeSampler
from ppl_pos.inference.slice_sampling import resample_continuous
from ppl_pos.inference.structure import Structure


class GibbsState(NamedTuple):
    """A chain between sweeps."""

    i: jax.Array  # sweeps so far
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


class TypeGibbs(MCMCKernel):
    """Samples a program's posterior given that all tokens of a word have the same tag.

    The random measures are integrated out. A step is one sweep: Metropolis-Hastings moves give
    whole words new tags, and every fifth sweep also reseats customers and slice-samples the
    program's continuous sites. `log_joint` and `accept_prob` are collected as extra fields.

    Args:
        model: a program written with `ppl_pos.measures`.
        init_strategy: `(corpus, num_tags, numpy generator) -> [tokens] tags`. A word starts with
            the most common tag of its tokens. Tags in `init_params` take its place.
    """

    sample_field = "z"
    default_fields = ("z", "log_joint", "accept_prob")

    def __init__(self, model: Callable, *, init_strategy: InitStrategy = init_by_frequency) -> None:
        self._model, self._init_strategy = model, init_strategy
        self._bound: _BoundSampler | None = None

    @property
    def model(self) -> Callable:
        return self._model

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: Mapping[str, Any] | None,
    ) -> GibbsState:
        bound = self._bind(model_args, model_kwargs)
        bound.check_init_params(init_params or {})
        return (bound.init if is_prng_key(rng_key) else jax.vmap(bound.init))(
            rng_key, init_params or {}
        )

    def sample(
        self, state: GibbsState, model_args: tuple, model_kwargs: Mapping[str, Any] | None
    ) -> GibbsState:
        bound = self._bind(model_args, model_kwargs)
        return (bound.sample if is_prng_key(state.rng_key) else jax.vmap(bound.sample))(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: Mapping[str, Any] | None) -> Callable:
        return self._bind(model_args, model_kwargs).constrain

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"log joint {state.log_joint:,.0f}, {state.accept_prob:.0%} accepted"

    def _bind(self, args: tuple, kwargs: Mapping[str, Any] | None) -> "_BoundSampler":
        """The sampler for these very arguments, built once for all chains and steps."""
        arguments = dict(enumerate(args)) | dict(kwargs or {})
        if self._bound is None or not _identical(self._bound.arguments, arguments):
            program = Program(self._model, args, kwargs or {})
            self._bound = _BoundSampler(program, self._init_strategy, arguments)
        return self._bound

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None}


def _identical(first: dict, second: dict) -> bool:
    return first.keys() == second.keys() and all(first[key] is second[key] for key in first)


class _BoundSampler:
    """The kernel's steps for one program and corpus, as compiled functions of one chain."""

    def __init__(self, program: Program, init_strategy: InitStrategy, arguments: dict) -> None:
        self.program, self.arguments, self._init_strategy = program, arguments, init_strategy
        self.sampler = TypeSampler(program.structure)
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        tags = jax.ShapeDtypeStruct(program.structure.corpus.words.shape, jnp.int32)
        self._report_shapes = _Report(tags, scalar, scalar)
        self.init, self.sample = jax.jit(self._init), jax.jit(self._sample)
        self.constrain = jax.jit(program.constrain)

    def check_init_params(self, init_params: Values) -> None:
        for name in init_params:
            if name != self.program.tags_site and name not in self.program.origin:
                raise InputError(f"init_params names '{name}', which is not a latent site")

    def _init(self, key: jax.Array, init_params: Values) -> GibbsState:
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
        return self._state(jnp.zeros((), jnp.int32), values, evaluation.log_prior, report, seating, key)

    def _sample(self, state: GibbsState) -> GibbsState:
        key, slice_key, sweep_key = jax.random.split(state.rng_key, 3)
        values = {name: state.z[name] for name in self.program.origin}
        evaluation = self.program.evaluate(values)
        if values:
            values, evaluation = lax.cond(
                (state.i % RESEAT_EVERY == 0) & (state.i > 0),
                partial(resample_continuous, slice_key, self.program),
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
            state.i,
            state=state.seating,
        )
        return self._state(state.i + 1, values, evaluation.log_prior, report, seating, key)

    def _state(
        self,
        sweeps: jax.Array,
        values: Values,
        log_prior: jax.Array,
        report: _Report,
        seating: Seating,
        key: jax.Array,
    ) -> GibbsState:
        z = values | {self.program.tags_site: report.tags}
        log_joint = log_prior + report.log_likelihood
        return GibbsState(sweeps, z, log_joint, report.accept_prob, seating, key)

    def _start_on_host(
        self,
        outputs: tuple[Seating, _Report],
        tags: np.ndarray | None,
        hyperparameters: np.ndarray,
        key: np.ndarray,
    ) -> None:
        (seating, report), structure = outputs, self.program.structure
        rng = np.random.default_rng(key)
        if tags is None:
            tags = np.asarray(self._init_strategy(structure.corpus, structure.num_tags, rng))
        _check_start(structure, tags)
        word_tags = one_tag_per_word(structure.corpus, tags, rng)
        self.sampler.start(seating, word_tags, hyperparameters, as_seed(key))
        self._fill(report, seating, hyperparameters, accept_prob=1.0)

    def _sweep_on_host(
        self,
        seating: Seating,
        report: _Report,
        hyperparameters: np.ndarray,
        key: np.ndarray,
        number: np.ndarray,
    ) -> None:
        accept_prob = self.sampler.sweep(seating, hyperparameters, as_seed(key), int(number))
        self._fill(report, seating, hyperparameters, accept_prob)

    def _fill(
        self, report: _Report, seating: Seating, hyperparameters: np.ndarray, accept_prob: float
    ) -> None:
        report.tags[...] = self.sampler.token_tags(seating)
        report.log_likelihood[...] = self.sampler.log_likelihood(seating, hyperparameters)
        report.accept_prob[...] = accept_prob


def _check_start(structure: Structure, tags: np.ndarray) -> None:
    """The core trusts its indices, so a bad tag must not reach it."""
    if (
        tags.shape != structure.corpus.words.shape
        or tags.dtype.kind not in "iu"
        or not 0 <= tags.min() <= tags.max() < structure.num_tags
    ):
        raise InputError(
            f"initial tags must be {len(structure.corpus.words)} integers, one for each token, "
            f"from 0 to {structure.num_tags - 1}"
        )
