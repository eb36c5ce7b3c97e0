"""A chain's first state and its next, as compiled JAX functions around the host's sampler."""

import warnings
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.base_steps import BaseSteps
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.parameters import DensityRequest, Tuning
from ppl_pos.inference.collapsed.programs.bound_program import Evaluation, Terms
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo
from ppl_pos.inference.collapsed.seating import Seating, log_likelihood, seating_shapes
from ppl_pos.inference.traces import Values
from ppl_pos.runtime.bridge import (
    as_seed,
    call_host,
    drive_generator,
    drive_generator_now,
    fill,
    quick_jit,
)

_FOREIGN_STATE = (
    "the state belongs to another corpus, program or kernel; to start from its tags, pass "
    "init_params=state.z"
)
_EDITED = (
    "another kernel has changed the tags in `z`, so they are seated anew, and the chain is not "
    "exact. For an exact move, give the kernel a `move`"
)


class GibbsState(NamedTuple):
    """A chain's state between sweeps."""

    i: jax.Array  # sweeps so far
    num_warmup: jax.Array
    z: Values  # the [tokens] tags, and each latent site; a continuous one is unconstrained
    log_joint: jax.Array  # log p(tags, observations, table sizes, other latent sites)
    accept_prob: jax.Array  # the share of the last sweep's proposed new tags that was accepted
    seating: Seating
    fingerprint: jax.Array  # of the structure that the seating belongs to
    rng_key: jax.Array
    tuning: Tuning | None = None  # if some sites are updated by NUTS
    table: tuple[jax.Array, jax.Array] | None = None  # of the tags, and its parents' coordinates

    @property
    def potential_energy(self) -> jax.Array:
        """Minus the log joint, for code that was written for NUTS."""
        return -self.log_joint

    def __getitem__(self, index: Any) -> Any:
        """Index the tuple, or refuse an unknown extra field, which MCMC asks for here by name."""
        if isinstance(index, str):
            raise InputError(
                f"this kernel has no extra field '{index}'. It has "
                "log_joint, potential_energy, accept_prob, i and z.SITE"
            )
        return tuple.__getitem__(self, index)


class _Report(NamedTuple):
    """What the host tells JAX about a seating."""

    tags: Any
    unconstrained: Any
    log_likelihood: Any
    accept_prob: Any


class NumPyroSteps(BaseSteps):
    """The `init` and `sample` of a NumPyro kernel, which call the sampler on the host."""

    program: Program
    trusts_z = False  # whether nothing but these steps changes a state's `z`

    def __init__(self, program: Program, config: KernelConfig, first_tags: Callable) -> None:
        super().__init__(program, config, first_tags)
        self._fingerprint = program.fingerprint()
        scalar = jax.ShapeDtypeStruct((), program.origin.dtype)
        tags = jax.ShapeDtypeStruct(program.structure.corpus.words.shape, jnp.int32)
        self._report_shapes = _Report(tags, _shapes_of(program.origin), scalar, scalar)
        shapes = seating_shapes(self.sampler.layout)
        self._seating_shapes = Seating(
            *(shape and jax.ShapeDtypeStruct(*shape) for shape in shapes)
        )
        self._start = (jax.jit if program.reading else quick_jit)(self._start_from)
        self.sample, self.constrain = jax.jit(self._sample), jax.jit(program.constrain)

    def init(self, key: jax.Array, init_params: Values, num_warmup: int) -> GibbsState:
        program = self.program
        for name, value in init_params.items():
            if name != program.tags_site and name not in program.forms:
                raise InputError(f"init_params names '{name}', which is not a latent site")
            if name != program.tags_site and not isinstance(value, jax.core.Tracer):
                program.check_value(name, np.asarray(value))
        given = program.layers_in(init_params)
        operands = (jax.random.key_data(key), init_params.get(program.tags_site), given)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(operands)):
            tags = call_host(
                lambda out, *values: np.copyto(out, self._tags_on_host(*values)),
                self._report_shapes.tags,
                *operands,
            )
        else:  # outside a callback, an error reaches the user as it was raised
            tags = self._tags_on_host(*jax.device_get(operands)).astype(np.int16)
        # As an argument, or XLA would work out the first table while it compiles.
        origin = {name: program.origin[span] for name, span in program.slices.items()}
        values = {name: init_params.get(name, origin[name]) for name in origin}
        return self._start(key, tags, given, values, num_warmup)

    def _tags_on_host(self, key: NDArray, tags: NDArray | None, given: dict) -> NDArray:
        return self._starting_tags(tags, given, np.random.default_rng(key))

    def _start_from(
        self, key: jax.Array, tags: jax.Array, given: dict, values: Values, num_warmup: int
    ) -> GibbsState:
        program, (key, start_key) = self.program, jax.random.split(key)
        unconstrained = program.ravel(values)
        hyperparameters = program.evaluate(unconstrained, (), Terms.PRIOR).hyperparameters

        def seat(kept: dict, rows: dict, discrete: Discrete) -> tuple[Discrete, tuple]:
            tabulated, shapes = (
                program.tabulate(unconstrained, discrete, rows),
                self._seating_shapes,
            )
            operands = (
                tags,
                kept,
                unconstrained,
                hyperparameters,
                tabulated,
                jax.random.key_data(start_key),
            )
            seating, report = call_host(
                self._start_on_host, (shapes, self._report_shapes), *operands
            )
            return self._discrete(seating), (seating, report, tabulated)

        seating, report, tabulated = self._first_seating(given, seat)
        keeps_table = 0 in tabulated and not program.tiers.are_coupled
        return GibbsState(
            i=jnp.zeros((), jnp.int32),
            num_warmup=jnp.asarray(num_warmup, jnp.int32),
            fingerprint=jnp.asarray(self._fingerprint, jnp.int32),
            rng_key=key,
            tuning=self._parameters.first_tuning(),
            table=(tabulated[0], unconstrained[self._parents]) if keeps_table else None,
            **self._reported(seating, report),
        )

    def _sample(self, state: GibbsState) -> GibbsState:
        ours, theirs = map(jax.tree.leaves, (self._seating_shapes, state.seating))
        if [leaf.shape for leaf in ours] != [leaf.shape for leaf in theirs]:
            raise InputError(_FOREIGN_STATE)
        key, *keys = jax.random.split(state.rng_key, 3)
        if not self.trusts_z:
            state = self._with_edits_seated(state)
        return self._advance(state._replace(rng_key=key), state.i, state.num_warmup, keys)

    def _with_edits_seated(self, state: GibbsState) -> GibbsState:
        """Seat the tags of `z` anew, if another kernel has changed them since the last sweep."""
        program = self.program
        hyperparameters = program.evaluate(program.ravel(state.z), (), Terms.PRIOR).hyperparameters
        operands = (
            state.z[program.tags_site],
            program.layers_in(state.z),
            hyperparameters,
            state.fingerprint,
        )
        key = jax.random.key_data(state.rng_key)
        seating, _ = call_host(self._seat_edits, (), *operands, key, state=state.seating)
        return state._replace(seating=seating)

    def _seat_edits(
        self,
        seating: Seating,
        _: tuple,
        tags: NDArray,
        layers: dict,
        hyperparameters: NDArray,
        fingerprint: NDArray,
        key: NDArray,
    ) -> None:
        self._check_belongs(fingerprint)
        seated, rng = self.sampler.discrete(seating), np.random.default_rng(key)
        are_same = np.array_equal(tags, self.sampler.token_tags(seating))
        if are_same and all(
            np.array_equal(layer.ravel(), seated[n]) for n, layer in layers.items()
        ):
            return
        warnings.warn(_EDITED, stacklevel=1)
        given = dict(enumerate(map(np.copy, seated))) | layers
        tags = self._starting_tags(None if are_same else tags, given, rng)
        self.sampler.start(seating, tags, hyperparameters, as_seed(key), given=given)

    def _update_parameters(self, state: GibbsState, info: SweepInfo, keys: list) -> GibbsState:
        unconstrained, discrete = self.program.ravel(state.z), self._discrete(state.seating)
        update = partial(self._update, keys[0], state, discrete)
        unconstrained, tuning = lax.cond(
            info.reseat, update, lambda *same: same, unconstrained, state.tuning
        )
        return state._replace(z=state.z | self.program.unravel(unconstrained, ()), tuning=tuning)

    def _move_tags(self, state: GibbsState, info: SweepInfo, keys: list) -> GibbsState:
        program, seating = self.program, state.seating
        unconstrained, discrete = program.ravel(state.z), self._discrete(seating)
        if state.table is not None and len(self._parents):
            table, parents, rows = (
                state.table[0],
                unconstrained[self._parents],
                {0: self.sampler.rows[0]},
            )
            tabulate = lambda: program.tabulate(unconstrained, discrete, rows)[0]  # noqa: E731
            table = lax.cond(jnp.any(parents != state.table[1]), tabulate, lambda: table)
            state = state._replace(table=(table, parents))

        kept = {} if state.table is None else {0: state.table[0]}
        for stage, layers in enumerate(self._stages):
            rows = {
                n: layer_rows for n, layer_rows in self._rows_in(layers).items() if n not in kept
            }
            operands = (
                unconstrained,
                program.evaluate(unconstrained, (), Terms.PRIOR).hyperparameters,
                kept | dict(program.tabulate(unconstrained, discrete, rows)),
                jax.random.key_data(keys[1]),
                jnp.stack(info),
                state.fingerprint,
            )
            if program.general:
                seating, report = drive_generator(
                    partial(self._sweep_on_host, stage),
                    partial(program.evaluate, unconstrained, terms=Terms.GENERAL),
                    _shapes_of(discrete),
                    (self._seating_shapes, self._report_shapes),
                    seating,
                    *operands,
                )
            else:
                on_host = partial(self._sweep_in_place, stage)
                seating, report = call_host(on_host, self._report_shapes, *operands, state=seating)
            unconstrained, discrete = report.unconstrained, self._discrete(seating)
        return state._replace(i=state.i + 1, **self._reported(seating, report))

    def _update(
        self,
        key: jax.Array,
        state: GibbsState,
        discrete: Discrete,
        unconstrained: jax.Array,
        tuning: Any,
    ) -> tuple[jax.Array, Tuning | None]:
        program, possible = self.program, self._parameters.terms

        def on_host(
            unconstrained: NDArray, tuning: Any, tallies: NDArray, warm: Any, key: NDArray
        ) -> Any:
            rng = np.random.default_rng(as_seed(key))
            return self._parameters.update(unconstrained, tuning, tallies, bool(warm), rng)

        def answer(request: DensityRequest) -> Evaluation:
            unconstrained, terms, slopes = request
            branches = [
                partial(program.evaluate, unconstrained, discrete, choice, slopes)
                for choice in possible
            ]
            return lax.switch(jnp.sum(terms > np.array(possible, np.int32)), branches)

        slopes = jnp.zeros(program.first_hyperparameters.shape)
        return drive_generator(
            on_host,
            answer,
            _shapes_of(DensityRequest(unconstrained, jnp.int32(0), slopes)),
            _shapes_of((unconstrained, tuning)),
            unconstrained,
            tuning,
            state.seating.tallies,
            state.i < state.num_warmup,
            jax.random.key_data(key),
        )

    def _discrete(self, seating: Seating) -> Discrete:
        return tuple(part.astype(jnp.int32) for part in self.sampler.discrete(seating))

    def _reported(self, seating: Seating, report: _Report) -> dict[str, Any]:
        """Return the fields of a `GibbsState` that follow from the host's report."""
        program, unconstrained, discrete = (
            self.program,
            report.unconstrained,
            self._discrete(seating),
        )
        log_density = program.evaluate(unconstrained, discrete, Terms.ALL).log_density.sum()
        return {
            "z": program.unravel(unconstrained, discrete) | {program.tags_site: report.tags},
            "log_joint": log_density + report.log_likelihood,
            "accept_prob": report.accept_prob,
            "seating": seating,
        }

    def _start_on_host(
        self,
        outputs: tuple[Seating, _Report],
        tags: NDArray,
        given: dict[int, NDArray],
        unconstrained: NDArray,
        hyperparameters: NDArray,
        tabulated: Tabulated,
        key: NDArray,
    ) -> None:
        seating, report = outputs
        self.sampler.start(seating, tags, hyperparameters, as_seed(key), tabulated, given)
        fill(report, self._report(seating, unconstrained, hyperparameters, accept_prob=1.0))

    def _sweep_in_place(
        self, stage: int, seating: Seating, report: _Report, *operands: Any
    ) -> None:
        """Sweep where no site is general, so that the host has nothing to ask of JAX."""
        fill(report, drive_generator_now(self._sweep_on_host(stage, seating, *operands))[1])

    def _sweep_on_host(
        self,
        stage: int,
        seating: Seating,
        unconstrained: NDArray,
        hyperparameters: NDArray,
        tabulated: Tabulated,
        key: NDArray,
        numbers: NDArray,
        fingerprint: NDArray,
    ) -> Generator[Discrete, Evaluation, tuple[Seating, _Report]]:
        self._check_belongs(fingerprint)
        info, seed = SweepInfo(*numbers.tolist()), as_seed(key)
        ended = yield from self._sweep(
            seating, unconstrained, hyperparameters, tabulated, info, (seed, seed), stage
        )
        return seating, self._report(seating, *ended)

    def _check_belongs(self, fingerprint: NDArray) -> None:
        if fingerprint != self._fingerprint:  # its counts would send the core out of bounds
            raise InputError(_FOREIGN_STATE)

    def _report(
        self, seating: Seating, unconstrained: NDArray, hyperparameters: NDArray, accept_prob: float
    ) -> _Report:
        likelihood = log_likelihood(self.sampler.layout, seating, hyperparameters)
        return _Report(self.sampler.token_tags(seating), unconstrained, likelihood, accept_prob)


def _shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)
