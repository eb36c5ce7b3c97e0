"""A built-in NumPyro kernel's chain without XLA, for a program whose sweeps ask nothing of JAX.

Tracing and compiling a sweep takes longer than many a chain. The states and the draws here are
those of `NumPyroSteps`, but for rounding, so either can go on from the other's checkpoint.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.base_steps import BaseSteps
from ppl_pos.inference.collapsed.latent import Discrete
from ppl_pos.inference.collapsed.numpyro_steps import GibbsState
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Terms
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.schedule import SweepInfo
from ppl_pos.inference.collapsed.seating import Seating, empty_seating, log_likelihood
from ppl_pos.inference.kernel_options import is_built_in
from ppl_pos.runtime.bridge import as_seed, drive_generator_now, quick_jit
from ppl_pos.runtime.checks import check_shapes


class HostState(NamedTuple):
    """A `GibbsState` in NumPy. A step changes its seating in place."""

    i: int
    num_warmup: int
    unconstrained: NDArray
    log_joint: Any
    accept_prob: Any
    seating: Seating
    fingerprint: int
    key: NDArray[np.uint32]
    tuning: None = None


def runs_on_host(program: BoundProgram, kernel: Any) -> bool:
    """Tell whether no plain site reads the tags, and the move of tables updates all other sites."""
    return (
        isinstance(program, Program)
        and is_built_in(kernel)
        and kernel.model is program.model
        and not (program.reading or kernel._site_strategy)
        and np.sum(program.plain_priors.coordinates >= 0) == len(program.origin)
    )


class HostAlgorithm(BaseSteps):
    """The `Algorithm` that `fit` uses in place of `KernelAlgorithm` if `runs_on_host` allows."""

    program: Program

    def __init__(self, program: Program, kernel: Any, seed: int, warmup: int) -> None:
        super().__init__(program, kernel._config, partial(kernel._first_tags, program))
        kernel._check_warmup(warmup)
        self._key, self._warmup = first_key(seed), warmup
        self._fingerprint, self._priors = program.fingerprint(), program.plain_priors
        places = {at: place for place, at in np.ndenumerate(self._priors.coordinates)}
        self._places = {name: places[span.start] for name, span in program.slices.items()}
        self._constant = program.evaluate_now(program.origin, (), Terms.PRIOR).total()
        self._constant -= self._priors.log_densities(program.first_hyperparameters).sum()
        others = {*program.held, *program.deterministic} - program.unrecorded
        self._other_sites = quick_jit(partial(self._sites_at, others)) if others else lambda *_: {}

    def init(self, chain: int, tags: NDArray | None) -> HostState:
        key, unconstrained = folded_in(self._key, chain), self.program.origin
        tags = self._starting_tags(tags, {}, np.random.default_rng(key)).astype(np.int16)
        seating = empty_seating(self.sampler.layout)
        self.sampler.start(
            seating, tags, self._hyperparameters(unconstrained), as_seed(folded_in(key, 1))
        )
        key = folded_in(key, 0)
        return HostState(0, self._warmup, unconstrained, 0, 1, seating, self._fingerprint, key)

    def step(self, state: HostState) -> tuple[HostState, NDArray, dict]:
        seed = as_seed(folded_in(state.key, 2))
        state = state._replace(key=folded_in(state.key, 0))
        state = self._advance(state, state.i, state.num_warmup, seed)
        hyperparameters, places, forms = (
            self._hyperparameters(state.unconstrained),
            self._places,
            self.program.forms,
        )
        priors = self._priors.log_densities(hyperparameters).astype(hyperparameters.dtype)
        sites = {
            name: hyperparameters[place].reshape(forms[name].shape)
            for name, place in places.items()
        }
        record = {
            "sites": sites
            | self._other_sites(state.unconstrained, self.sampler.discrete(state.seating)),
            "priors": {name: priors[place] for name, place in places.items()},
            "levels": self.program.levels_record(state.unconstrained, hyperparameters),
            "statistics": {"lp": state.log_joint, "acceptance_rate": state.accept_prob},
        }
        return state, self.sampler.token_tags(state.seating), jax.tree.map(np.array, record)

    def discrete(self, state: HostState) -> Discrete:
        return tuple(layer.astype(np.int16) for layer in self.sampler.discrete(state.seating))

    def to_arrays(self, state: HostState) -> list[NDArray]:
        return jax.tree.leaves(self._as_saved(state))

    def from_arrays(self, arrays: list[NDArray]) -> HostState:
        program, seating = self.program, empty_seating(self.sampler.layout)
        seating.tags[:] = 0
        blank = HostState(0, 0, program.origin, 0, 0, seating, 0, self._key)
        like, tree = jax.tree.flatten(self._as_saved(blank))
        check_shapes(arrays, like)
        saved = jax.tree.unflatten(tree, [np.array(array, order="C") for array in arrays])
        unconstrained = np.concatenate(
            [program.origin[:0], *(saved.z[n].ravel() for n in program.slices)]
        )
        counts = int(saved.i), int(saved.num_warmup)
        return HostState(*counts, unconstrained, *saved[3:8])

    def close(self) -> None:
        vars(self).clear()

    def _update_parameters(self, state: HostState, info: SweepInfo, seed: int) -> HostState:
        """Do nothing, since the move of tables updates all the parameters."""
        return state

    def _move_tags(self, state: HostState, info: SweepInfo, seed: int) -> HostState:
        seating, real = state.seating, state.unconstrained.dtype.type
        unconstrained, hyperparameters = (
            state.unconstrained,
            self._hyperparameters(state.unconstrained),
        )
        sweep = self._sweep(
            seating, unconstrained, hyperparameters, {}, info, (seed, seed), stage=0
        )
        unconstrained, hyperparameters, accept_prob = drive_generator_now(sweep)
        log_prior = (
            self._constant + self._priors.log_densities(self._hyperparameters(unconstrained)).sum()
        )
        log_joint = real(log_prior + log_likelihood(self.sampler.layout, seating, hyperparameters))
        return state._replace(
            i=state.i + 1,
            unconstrained=unconstrained,
            log_joint=log_joint,
            accept_prob=real(accept_prob),
        )

    def _hyperparameters(self, unconstrained: NDArray) -> NDArray:
        return self._priors.hyperparameters_at(unconstrained, self.program.first_hyperparameters)

    def _sites_at(
        self, names: set[str], unconstrained: jax.Array, discrete: Discrete
    ) -> dict[str, Any]:
        sites = self.program.constrain(self.program.unravel(unconstrained, discrete))
        return {name: sites[name] for name in names}

    def _as_saved(self, state: HostState) -> GibbsState:
        """Return the state as a `GibbsState`, whose leaves are what a checkpoint holds."""
        program, seating, real = self.program, state.seating, state.unconstrained.dtype
        layers = zip(program.held, self.sampler.discrete(seating), strict=True)
        flat = {name: state.unconstrained[span] for name, span in program.slices.items()}
        flat |= {name: layer.astype(np.int32) for name, layer in layers}
        z = {name: values.reshape(program.forms[name].shape) for name, values in flat.items()}
        z[program.tags_site] = self.sampler.token_tags(seating).astype(np.int32)
        counts = (np.array(count, np.int32) for count in state[:2])
        figures = (np.array(figure, real) for figure in (state.log_joint, state.accept_prob))
        rest = seating, np.array(state.fingerprint, np.int32), state.key
        return GibbsState._make((*counts, z, *figures, *rest, None, None))


# The keys of `jax.random`, by Threefry (Salmon et al. 2011), with nothing for XLA to compile.
_BITS = 2**32 - 1
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def first_key(seed: int) -> NDArray[np.uint32]:
    """Return the data of `jax.random.key(seed)`, for a seed below 2**32."""
    return np.array([seed >> 32 & _BITS, seed & _BITS], np.uint32)


def folded_in(key: NDArray[np.uint32], number: int) -> NDArray[np.uint32]:
    """Return the data of `jax.random.fold_in(key, number)`, which is also that key of a split."""
    words = [*key.tolist(), int(key[0] ^ key[1]) ^ 0x1BD11BDA]
    x, y = words[0], (words[1] + number) & _BITS
    for turn in range(1, 6):
        for rotation in _ROTATIONS[(turn - 1) % 2]:
            x = (x + y) & _BITS
            y = (y << rotation & _BITS | y >> 32 - rotation) ^ x
        x, y = (x + words[turn % 3]) & _BITS, (y + words[(turn + 1) % 3] + turn) & _BITS
    return np.array([x, y], np.uint32)
