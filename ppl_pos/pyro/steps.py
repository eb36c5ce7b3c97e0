"""A chain's first state and its next, for a Pyro program. The sweeps are the shared sampler's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.base_steps import BaseSteps
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.parameters import DensityRequest, Tuning
from ppl_pos.inference.collapsed.programs.bound_program import Evaluation, Terms
from ppl_pos.inference.collapsed.schedule import SweepInfo
from ppl_pos.inference.collapsed.seating import Seating, empty_seating, log_likelihood
from ppl_pos.pyro.program import Program
from ppl_pos.runtime.bridge import drive_generator_now


class State(NamedTuple):
    """A chain between sweeps. The next sweep changes its seating in place."""

    sweeps: int
    num_warmup: int
    seed: int
    unconstrained: NDArray  # [coordinates]
    seating: Seating
    tuning: Tuning | None
    evaluation: Evaluation  # of all terms
    tables: Tabulated  # at the point, unless they depend on each other's layers
    accept_prob: float = 1.0


class Steps(BaseSteps):
    """Starts and advances a chain of a Pyro program."""

    program: Program

    def init(
        self,
        rng: np.random.Generator,
        num_warmup: int,
        tags: NDArray | None,
        unconstrained: NDArray,
        given: Mapping[int, NDArray],
    ) -> State:
        """Seat the text, and return the first state. given: the values of some layers."""
        program, classes = self.program, self._starting_tags(tags, given, rng)
        hyperparameters = program.evaluate_now(unconstrained, (), Terms.PRIOR).hyperparameters

        def seat(kept: dict, rows: dict, discrete: Discrete) -> tuple[Discrete, Seating]:
            seating = empty_seating(self.sampler.layout)
            tabulated = program.tabulate_now(unconstrained, discrete, rows)
            self.sampler.start(seating, classes, hyperparameters, _seed(rng), tabulated, kept)
            return self.sampler.discrete(seating), seating

        seating = self._first_seating(given, seat)
        return self.state_of(0, num_warmup, _seed(rng), unconstrained, seating, self.first_tuning())

    def first_tuning(self) -> Tuning | None:
        return self._parameters.first_tuning()

    def state_of(
        self,
        sweeps: int,
        warmup: int,
        seed: int,
        unconstrained: NDArray,
        seating: Seating,
        tuning: Tuning | None,
    ) -> State:
        discrete = self.sampler.discrete(seating)
        evaluation = self.program.evaluate_now(unconstrained, discrete, Terms.ALL)
        tables = self._tables(unconstrained, discrete)
        return State(sweeps, warmup, seed, unconstrained, seating, tuning, evaluation, tables)

    def _tables(self, unconstrained: NDArray, discrete: Discrete) -> Tabulated:
        rows = {} if self.program.tiers.are_coupled else self.sampler.rows
        return self.program.tabulate_now(unconstrained, discrete, rows)

    def sample(self, state: State) -> State:
        rng = np.random.default_rng([state.seed, state.sweeps])
        return self._advance(state, state.sweeps, state.num_warmup, rng)

    def _move_tags(self, state: State, plan: SweepInfo, rng: np.random.Generator) -> State:
        program, sampler, seating, unconstrained = (
            self.program,
            self.sampler,
            state.seating,
            state.unconstrained,
        )
        hyperparameters, seeds = state.evaluation.hyperparameters, (_seed(rng), _seed(rng))
        for stage, layers in enumerate(self._stages):
            tables = state.tables
            if layers:
                tables = program.tabulate_now(
                    unconstrained, sampler.discrete(seating), self._rows_in(layers)
                )
            unconstrained, hyperparameters, accept_prob = drive_generator_now(
                self._sweep(seating, unconstrained, hyperparameters, tables, plan, seeds, stage),
                lambda discrete: program.evaluate_now(state.unconstrained, discrete, Terms.GENERAL),
            )
        if program.reading or not np.array_equal(unconstrained, state.unconstrained):
            evaluation = program.evaluate_now(unconstrained, sampler.discrete(seating), Terms.ALL)
            state = state._replace(evaluation=evaluation)
        return state._replace(
            sweeps=state.sweeps + 1, unconstrained=unconstrained, accept_prob=accept_prob
        )

    def log_joint(self, state: State) -> float:
        hyperparameters = state.evaluation.hyperparameters
        return state.evaluation.total() + log_likelihood(
            self.sampler.layout, state.seating, hyperparameters
        )

    def _update_parameters(self, state: State, plan: SweepInfo, rng: np.random.Generator) -> State:
        if not plan.reseat:
            return state
        program, discrete = self.program, self.sampler.discrete(state.seating)

        def answer(question: DensityRequest) -> Evaluation:
            return program.evaluate_now(
                question.unconstrained, discrete, question.terms, question.slopes
            )

        tallies, is_warmup = state.seating.tallies, plan.number < plan.num_warmup
        update = self._parameters.update(state.unconstrained, state.tuning, tallies, is_warmup, rng)
        unconstrained, tuning = drive_generator_now(update, answer)
        if len(self._parents):
            state = state._replace(tables=self._tables(unconstrained, discrete))
        evaluation = program.evaluate_now(unconstrained, discrete, Terms.ALL)
        return state._replace(unconstrained=unconstrained, tuning=tuning, evaluation=evaluation)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
