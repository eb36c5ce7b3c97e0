"""A chain's first state and its next, for a Pyro program. The sweeps are the shared sampler's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.program import Evaluation
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import Moves, reseat_waits
from ppl_pos.inference.collapsed.seating import (
    Seating,
    empty_seating,
    log_likelihood,
    log_likelihood_ratio,
)
from ppl_pos.inference.collapsed.slice_sampling import MAX_TRIALS, WIDTH
from ppl_pos.pyro.program import Program


class State(NamedTuple):
    """A chain between sweeps. The next sweep changes its seating in place."""

    sweeps: int
    num_warmup: int
    seed: int
    point: NDArray  # [coordinates] of the continuous sites, unconstrained
    evaluation: Evaluation  # at the point
    seating: Seating
    accept_prob: float = 1.0


class Steps:
    def __init__(self, program: Program, moves: Moves, first_tags: Callable) -> None:
        """first_tags: from the [tokens] tags that are given, or None, and a generator."""
        self.program, self._first_tags = program, first_tags
        self.sampler = Sampler(program.structure, moves)
        self._waits = reseat_waits(len(program.structure.corpus.words))

    def init(
        self, rng: np.random.Generator, num_warmup: int, tags: NDArray | None, point: NDArray
    ) -> State:
        tags = self._first_tags(tags, rng)
        seating, evaluation = empty_seating(self.sampler.layout), self.program.evaluate(point)
        self.sampler.start(seating, tags, evaluation.hyperparameters, _seed(rng))
        return State(0, num_warmup, _seed(rng), point, evaluation, seating)

    def sample(self, state: State) -> State:
        rng, number = np.random.default_rng([state.seed, state.sweeps]), state.sweeps
        reseat = number > 0 and number % self._waits[number >= state.num_warmup] == 0
        for index in range(len(state.point) * reseat):
            state = self._resample_coordinate(state, index, rng)
        plan, pairs = (number, state.num_warmup, reseat), state.evaluation.hyperparameters
        accept_prob = self.sampler.sweep(state.seating, pairs, _seed(rng), plan)
        return state._replace(sweeps=number + 1, accept_prob=accept_prob)

    def log_joint(self, state: State) -> float:
        log_prior, _, hyperparameters = state.evaluation
        return float(log_prior) + log_likelihood(
            self.sampler.layout, state.seating, hyperparameters
        )

    def _resample_coordinate(self, state: State, index: int, rng: np.random.Generator) -> State:
        """As `inference.slice_sampling` does inside JAX (Neal 2003, section 4.2)."""
        here, start = state.evaluation, state.point[index]
        log_height, low = -rng.exponential(), start - WIDTH * rng.random()
        high, trial = low + WIDTH, state.point.copy()
        for _ in range(MAX_TRIALS):
            trial[index] = rng.uniform(low, high)
            there = self.program.evaluate(trial)
            log_ratio = log_likelihood_ratio(
                self.sampler.layout,
                state.seating.tallies,
                there.hyperparameters,
                here.hyperparameters,
            )
            log_ratio += float(there.log_prior) - float(here.log_prior)
            if log_ratio + float(there.log_jacobian) - float(here.log_jacobian) >= log_height:
                return state._replace(point=trial, evaluation=there)
            low, high = (trial[index], high) if trial[index] < start else (low, trial[index])
        return state


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
