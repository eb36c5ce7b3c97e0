"""A chain's first state and its next, as compiled JAX functions around the host's sampler."""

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
from ppl_pos.inference.collapsed.bound_program import Evaluation, Terms
from ppl_pos.inference.collapsed.nuts import Tuning
from ppl_pos.inference.collapsed.parameters import Question
from ppl_pos.inference.collapsed.program import Program
from ppl_pos.inference.collapsed.schedule import Moves, Plan
from ppl_pos.inference.collapsed.seating import Seating, log_likelihood, seating_shapes
from ppl_pos.inference.collapsed.tabulated import Discrete, Tabulated
from ppl_pos.inference.traces import Values
from ppl_pos.runtime.bridge import as_seed, call_host, converse, converse_now, fill, quick_jit

_FOREIGN_STATE = (
    "the state belongs to another corpus, program or kernel; to start from its tags, pass "
    "init_params=state.z"
)


class GibbsState(NamedTuple):
    """A chain between sweeps."""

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
        """MCMC asks for an extra field by its name here, if it is no attribute."""
        if isinstance(index, str):
            raise InputError(
                f"this kernel has no extra field '{index}'. It has "
                "log_joint, potential_energy, accept_prob, i and z.SITE"
            )
        return tuple.__getitem__(self, index)


class _Report(NamedTuple):
    """What the host tells JAX about a seating."""

    tags: Any
    point: Any
    log_likelihood: Any
    accept_prob: Any


class Steps(BaseSteps):
    def __init__(self, program: Program, moves: Moves, first_tags: Callable) -> None:
        super().__init__(program, moves, first_tags)
        self._program, self._fingerprint = program, program.structure.fingerprint()
        scalar = jax.ShapeDtypeStruct((), program.origin.dtype)
        tags = jax.ShapeDtypeStruct(program.structure.corpus.words.shape, jnp.int32)
        self._report_shapes = _Report(tags, _shapes_of(program.origin), scalar, scalar)
        shapes = seating_shapes(self.sampler.layout)
        self._seating_shapes = Seating(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        self._start = (jax.jit if program.reading else quick_jit)(self._start_from)
        self.sample, self.constrain = jax.jit(self._sample), jax.jit(program.constrain)

    def init(self, key: jax.Array, init_params: Values, num_warmup: int) -> GibbsState:
        program = self._program
        for name, value in init_params.items():
            if name != program.tags_site and name not in program.forms:
                raise InputError(f"init_params names '{name}', which is not a latent site")
            if name != program.tags_site and not isinstance(value, jax.core.Tracer):
                program.check_value(name, np.asarray(value))
        tags: Any = init_params.get(program.tags_site)
        if tags is None and program.units_site in init_params:
            tags = init_params[program.units_site][program.structure.units]
        operands = (jax.random.key_data(key), tags)
        if any(isinstance(operand, jax.core.Tracer) for operand in operands):
            tags = call_host(
                lambda out, *values: np.copyto(out, self._tags_on_host(*values)),
                self._report_shapes.tags,
                *operands,
            )
        else:  # outside a callback, an error reaches the user as it was raised
            tags = self._tags_on_host(*jax.device_get(operands)).astype(np.int16)
        # As an argument, or XLA would work out the first table while it compiles.
        zeros = {name: program.origin[own] for name, own in program.slices.items()}
        values = {name: init_params.get(name, zeros[name]) for name in zeros}
        return self._start(
            key, tags, init_params.get(program.choices_site or ""), values, num_warmup
        )

    def _tags_on_host(self, key: NDArray, given: NDArray | None) -> NDArray:
        return self._first_tags(given, np.random.default_rng(key))

    def _start_from(
        self, key: jax.Array, tags: jax.Array, choices: Any, values: Values, num_warmup: int
    ) -> GibbsState:
        program, (key, start_key) = self._program, jax.random.split(key)
        point, zeros = program.ravel(values), program.any_discrete()
        discrete = zeros._replace(tags=tags[program.structure.first_tokens])
        table = program.tabulate_tags(point, discrete, self._rows)
        seating, report = call_host(
            self._start_on_host,
            (self._seating_shapes, self._report_shapes),
            tags,
            choices,
            point,
            program.evaluate(point, discrete, Terms.PRIOR).hyperparameters,
            Tabulated(table, program.tabulate_choices(point, discrete)),
            jax.random.key_data(start_key),
        )
        return GibbsState(
            i=jnp.zeros((), jnp.int32),
            num_warmup=jnp.asarray(num_warmup, jnp.int32),
            fingerprint=jnp.asarray(self._fingerprint, jnp.int32),
            rng_key=key,
            tuning=self._parameters.first_tuning(),
            table=None if table is None else (table, point[self._parents]),
            **self._reported(seating, report),
        )

    def _sample(self, state: GibbsState) -> GibbsState:
        if [array.shape for array in state.seating] != [x.shape for x in self._seating_shapes]:
            raise InputError(_FOREIGN_STATE)
        key, *keys = jax.random.split(state.rng_key, 3)
        return self._advance(state._replace(rng_key=key), state.i, state.num_warmup, keys)

    def _update_parameters(self, state: GibbsState, plan: Plan, keys: list) -> GibbsState:
        point, discrete = self._program.ravel(state.z), self._discrete(state.seating)
        update = partial(self._update, keys[0], state, discrete)
        point, tuning = lax.cond(plan.reseat, update, lambda *same: same, point, state.tuning)
        moved = self._program.unravel(point, Discrete(None, None))
        return state._replace(z=state.z | moved, tuning=tuning)

    def _move_tags(self, state: GibbsState, plan: Plan, keys: list) -> GibbsState:
        program = self._program
        point, discrete = program.ravel(state.z), self._discrete(state.seating)
        if state.table is not None and len(self._parents):
            table, parents = state.table[0], point[self._parents]
            tabulate = partial(program.tabulate_tags, point, discrete, self._rows)
            table = lax.cond(jnp.any(parents != state.table[1]), tabulate, lambda: table)
            state = state._replace(table=(table, parents))

        operands = (
            point,
            program.evaluate(point, discrete, Terms.PRIOR).hyperparameters,
            Tabulated(state.table and state.table[0], program.tabulate_choices(point, discrete)),
            jax.random.key_data(keys[1]),
            jnp.stack(plan),
            state.fingerprint,
        )
        if program.general:
            seating, report = converse(
                self._sweep_on_host,
                lambda discrete: program.evaluate(point, discrete, Terms.GENERAL),
                _shapes_of(discrete),
                (self._seating_shapes, self._report_shapes),
                state.seating,
                *operands,
            )
        else:
            seating, report = call_host(
                self._sweep_in_place, self._report_shapes, *operands, state=state.seating
            )
        return state._replace(i=state.i + 1, **self._reported(seating, report))

    def _update(
        self, key: jax.Array, state: GibbsState, discrete: Discrete, point: jax.Array, tuning: Any
    ) -> tuple[jax.Array, Tuning | None]:
        program, possible = self._program, self._parameters.terms

        def on_host(point: NDArray, tuning: Any, tallies: NDArray, warm: Any, key: NDArray) -> Any:
            rng = np.random.default_rng(as_seed(key))
            return self._parameters.update(point, tuning, tallies, bool(warm), rng)

        def answer(question: Question) -> Evaluation:
            point, terms, slopes = question
            branches = [partial(program.evaluate, point, discrete, own, slopes) for own in possible]
            return lax.switch(jnp.sum(terms > np.array(possible, np.int32)), branches)

        slopes = jnp.zeros(program.first_hyperparameters.shape)
        return converse(
            on_host,
            answer,
            _shapes_of(Question(point, jnp.int32(0), slopes)),
            _shapes_of((point, tuning)),
            point,
            tuning,
            state.seating.tallies,
            state.i < state.num_warmup,
            jax.random.key_data(key),
        )

    def _discrete(self, seating: Seating) -> Discrete:
        return Discrete(*(part.astype(jnp.int32) for part in self.sampler.discrete(seating)))

    def _reported(self, seating: Seating, report: _Report) -> dict[str, Any]:
        program, point, discrete = self._program, report.point, self._discrete(seating)
        log_density = program.evaluate(point, discrete, Terms.ALL).log_density.sum()
        return {
            "z": program.unravel(point, discrete) | {program.tags_site: report.tags},
            "log_joint": log_density + report.log_likelihood,
            "accept_prob": report.accept_prob,
            "seating": seating,
        }

    def _start_on_host(
        self,
        outputs: tuple[Seating, _Report],
        tags: NDArray,
        choices: NDArray | None,
        point: NDArray,
        hyperparameters: NDArray,
        tabulated: Tabulated,
        key: NDArray,
    ) -> None:
        seating, report = outputs
        self.sampler.start(seating, tags, hyperparameters, as_seed(key), tabulated, choices)
        fill(report, self._report(seating, point, hyperparameters, accept_prob=1.0))

    def _sweep_in_place(self, seating: Seating, report: _Report, *operands: Any) -> None:
        """Sweep where no site is general, so that the host has nothing to ask of JAX."""
        fill(report, converse_now(self._sweep_on_host(seating, *operands))[1])

    def _sweep_on_host(
        self,
        seating: Seating,
        point: NDArray,
        pairs: NDArray,
        tabulated: Tabulated,
        key: NDArray,
        numbers: NDArray,
        fingerprint: NDArray,
    ) -> Generator[Discrete, Evaluation, tuple[Seating, _Report]]:
        if fingerprint != self._fingerprint:  # its counts would send the core out of bounds
            raise InputError(_FOREIGN_STATE)
        plan, seed = Plan(*numbers.tolist()), as_seed(key)
        ended = yield from self._sweep(seating, point, pairs, tabulated, plan, (seed, seed))
        return seating, self._report(seating, *ended)

    def _report(
        self, seating: Seating, point: NDArray, pairs: NDArray, accept_prob: float
    ) -> _Report:
        likelihood = log_likelihood(self.sampler.layout, seating, pairs)
        return _Report(self.sampler.token_tags(seating), point, likelihood, accept_prob)


def _shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)
