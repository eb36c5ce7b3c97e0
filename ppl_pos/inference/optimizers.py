"""The posterior mode of a program whose tags are summed out (Berg-Kirkpatrick et al. 2010)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult, minimize

from ppl_pos.estimators.task import Task
from ppl_pos.hmm.paths import expect
from ppl_pos.hmm.tables import Tables, count_events
from ppl_pos.inference.summed_program import SummedProgram

_JITTER = 0.01  # tags that start alike would stay alike
_TOLERANCE = 1e-7  # nats a token
_STEPS_TO_START = 50
_STEPS_TO_MAXIMIZE = 10


class Draws(NamedTuple):
    """An optimizer gives one."""

    points: NDArray[np.float64]  # [draws, coordinates]
    statistics: dict[str, NDArray]  # [draws] under ArviZ's names, besides the log joint
    settled: bool


def direct_gradient(program: SummedProgram, task: Task) -> Draws:
    """L-BFGS on the log joint: the paper's Algorithm 2."""

    def after_step(intermediate_result: OptimizeResult) -> None:
        task.report(-intermediate_result.fun)
        if task.has_settled(_TOLERANCE):
            raise StopIteration

    point = _climb(task, program.log_joint, first_point(program, task), task.iterations, after_step)
    return Draws(point[None], {}, settled=len(task.objectives) < task.iterations)


def feature_em(program: SummedProgram, task: Task) -> Draws:
    """Expected counts, then a few L-BFGS steps with them held fixed: the paper's Algorithm 1."""
    point = first_point(program, task)
    for _ in range(task.iterations):
        log_prior, tables = program.tables(point)
        log_likelihood, counts = expect(tables, task.corpus.words, task.corpus.lengths)
        task.report(log_prior + log_likelihood)
        point = _maximize(program, task, counts, point, _STEPS_TO_MAXIMIZE)
        if task.has_settled(_TOLERANCE):
            return Draws(point[None], {}, settled=True)
    return Draws(point[None], {}, settled=False)


def first_point(program: SummedProgram, task: Task) -> NDArray[np.float64]:
    """Near the origin, or else where the start's tags are most probable."""
    point = program.origin + _JITTER * task.rng.standard_normal(program.origin.shape)
    if task.start is None:
        return point
    counts = count_events(task.corpus, task.start, task.num_tags, program.reach)
    return _maximize(program, task, counts, point, _STEPS_TO_START)


def _maximize(
    program: SummedProgram, task: Task, counts: Tables, point: NDArray, steps: int
) -> NDArray[np.float64]:
    dense = (counts.transitions, np.ascontiguousarray(counts.emissions.toarray().T))
    return _climb(task, lambda point: program.expected_log_joint(point, dense), point, steps)


def _climb(
    task: Task, function: Callable, point: NDArray, steps: int, after_step: Any = None
) -> NDArray[np.float64]:
    """function: gives a value and its gradient."""

    def loss(point: NDArray) -> tuple[float, NDArray]:
        value, gradient = map(np.asarray, function(point))
        task.check("objective", float(value))
        task.check("gradient", float(gradient.sum()))
        return -float(value), -gradient

    options = {"maxiter": steps, "maxfun": 20 * steps, "ftol": 1e-13}
    return minimize(
        loss, point, jac=True, method="L-BFGS-B", callback=after_step, options=options
    ).x
