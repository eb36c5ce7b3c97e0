"""Which draws are kept of a program whose tags are summed out, under either library."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.estimators.problem import Problem
from ppl_pos.inference.summed.optimizers import direct_gradient, feature_em
from ppl_pos.inference.summed.program import SummedProgram

STEP_SIZES = (0.1, 0.01)  # of Adam, first and last

_VARIATIONAL_DRAWS = 100  # that are kept of a fitted guide
_MOST_NUMBERS = 2**24  # in a chain's kept draws; a real vocabulary has a million weights


class PosteriorDraws(NamedTuple):
    """The draws that are kept of the unconstrained parameters. An optimizer gives one."""

    points: NDArray[np.float64]  # [draws, coordinates]
    statistics: dict[str, NDArray]  # [draws] under ArviZ's names, besides the log joint
    settled: bool


def posterior_mode(optimizer: Callable, program: SummedProgram, problem: Problem) -> PosteriorDraws:
    """Run an optimizer, and return its result as a single draw."""
    point = optimizer(program, problem, program.start(problem))
    return PosteriorDraws(point[None], {}, settled=len(problem.objectives) < problem.iterations)


OPTIMIZERS = {
    "lbfgs": partial(posterior_mode, direct_gradient),
    "em": partial(posterior_mode, feature_em),
}


def normal_draws(problem: Problem, mean: NDArray, deviation: NDArray) -> PosteriorDraws:
    """Draw from a fitted Normal guide. Params alone have no deviation, and give one draw."""
    count = _affordable(len(mean), _VARIATIONAL_DRAWS) if deviation.any() else 1
    noise = problem.rng.standard_normal((count, len(mean)))
    return PosteriorDraws(mean + deviation * noise, {}, _has_levelled_off(problem.objectives))


def markov_schedule(program: SummedProgram, problem: Problem) -> tuple[int, NDArray]:
    """Return the length of the warm-up, and the iterations to keep: the rest, or as many as fit."""
    refuse_params(program)
    warmup = problem.iterations // 2
    draws = _affordable(program.origin.size, problem.iterations - warmup)
    return warmup, np.unique(np.linspace(problem.iterations - 1, warmup, draws).round().astype(int))


def refuse_params(program: SummedProgram) -> None:
    if program.params:
        raise UnsupportedProgramError(
            f"site '{program.params[0]}' is a param, which MCMC would never update: give it a "
            "prior, or fit with lbfgs, em or svi"
        )


def _affordable(coordinates: int, draws: int) -> int:
    return max(1, min(draws, _MOST_NUMBERS // coordinates))


def _has_levelled_off(objectives: list[float]) -> bool:
    """Tell whether the last tenth of a noisy trace is within its own spread of the tenth before."""
    tenth = len(objectives) // 10
    if tenth < 2:
        return False
    earlier, later = objectives[-2 * tenth : -tenth], objectives[-tenth:]
    return bool(np.mean(later) - np.mean(earlier) < np.std(later))
