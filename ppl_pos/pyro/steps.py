"""A chain's first state and its next, for a Pyro program. The sweeps are the shared sampler's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.base_steps import BaseSteps
from ppl_pos.inference.collapsed.bound_program import Evaluation, Terms
from ppl_pos.inference.collapsed.nuts import Tuning
from ppl_pos.inference.collapsed.parameters import Question
from ppl_pos.inference.collapsed.schedule import Moves, Plan
from ppl_pos.inference.collapsed.seating import Seating, empty_seating, log_likelihood
from ppl_pos.inference.collapsed.tabulated import Tabulated
from ppl_pos.pyro.program import Program
from ppl_pos.runtime.bridge import converse_now


class State(NamedTuple):
    """A chain between sweeps. The next sweep changes its seating in place."""

    sweeps: int
    num_warmup: int
    seed: int
    point: NDArray  # [coordinates]
    seating: Seating
    tuning: Tuning | None
    evaluation: Evaluation  # of all terms
    table: NDArray | None  # of the tags, at the point
    accept_prob: float = 1.0


class Steps(BaseSteps):
    def __init__(self, program: Program, moves: Moves, first_tags: Callable) -> None:
        super().__init__(program, moves, first_tags)
        self.program = program

    def init(
        self,
        rng: np.random.Generator,
        num_warmup: int,
        tags: NDArray | None,
        point: NDArray,
        choices: NDArray | None = None,
    ) -> State:
        program, tags = self.program, self._first_tags(tags, rng)
        discrete = program.any_discrete()._replace(tags=tags[program.structure.first_tokens])
        pairs = program.evaluate_now(point, discrete, Terms.PRIOR).hyperparameters
        seating, tabulated = (
            empty_seating(self.sampler.layout),
            program.tabulate_now(point, discrete, self._rows),
        )
        self.sampler.start(seating, tags, pairs, _seed(rng), tabulated, choices)
        return self.state_of(0, num_warmup, _seed(rng), point, seating, self.first_tuning())

    def first_tuning(self) -> Tuning | None:
        return self._parameters.first_tuning()

    def state_of(
        self,
        sweeps: int,
        warmup: int,
        seed: int,
        point: NDArray,
        seating: Seating,
        tuning: Tuning | None,
    ) -> State:
        discrete = self.sampler.discrete(seating)
        evaluation = self.program.evaluate_now(point, discrete, Terms.ALL)
        table = self.program.tabulate_now(point, discrete, self._rows).tags
        return State(sweeps, warmup, seed, point, seating, tuning, evaluation, table)

    def sample(self, state: State) -> State:
        rng = np.random.default_rng([state.seed, state.sweeps])
        return self._advance(state, state.sweeps, state.num_warmup, rng)

    def _move_tags(self, state: State, plan: Plan, rng: np.random.Generator) -> State:
        program, sampler, seating, point = self.program, self.sampler, state.seating, state.point
        pairs, seeds = state.evaluation.hyperparameters, (_seed(rng), _seed(rng))
        choices = program.tabulate_choices(point, sampler.discrete(seating))
        point, _, accept_prob = converse_now(
            self._sweep(seating, point, pairs, Tabulated(state.table, choices), plan, seeds),
            lambda discrete: program.evaluate_now(state.point, discrete, Terms.GENERAL),
        )
        if program.reading or not np.array_equal(point, state.point):
            evaluation = program.evaluate_now(point, sampler.discrete(seating), Terms.ALL)
            state = state._replace(evaluation=evaluation)
        return state._replace(sweeps=state.sweeps + 1, point=point, accept_prob=accept_prob)

    def log_joint(self, state: State) -> float:
        pairs = state.evaluation.hyperparameters
        return state.evaluation.total() + log_likelihood(self.sampler.layout, state.seating, pairs)

    def _update_parameters(self, state: State, plan: Plan, rng: np.random.Generator) -> State:
        if not plan.reseat:
            return state
        program, discrete = self.program, self.sampler.discrete(state.seating)

        def answer(question: Question) -> Evaluation:
            return program.evaluate_now(question.point, discrete, question.terms, question.slopes)

        tallies, is_warmup = state.seating.tallies, plan.number < plan.num_warmup
        update = self._parameters.update(state.point, state.tuning, tallies, is_warmup, rng)
        point, tuning = converse_now(update, answer)
        if len(self._parents):
            state = state._replace(table=program.tabulate_now(point, discrete, self._rows).tags)
        evaluation = program.evaluate_now(point, discrete, Terms.ALL)
        return state._replace(point=point, tuning=tuning, evaluation=evaluation)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
