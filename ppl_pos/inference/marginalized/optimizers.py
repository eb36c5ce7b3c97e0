"""Finding the posterior mode of a program whose hidden structure is summed out.

The algorithms and the numbers of the equations are those of Berg-Kirkpatrick et al. (2010).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.estimators.problem import Monitor


class Objective(ABC):
    """What the optimizers maximize: the log joint of a program with a hidden structure summed out.

    A *point* is one vector of all the latent sites and params, unconstrained. The objective is the
    density on their own scales, without a Jacobian, so its maximum is the usual posterior mode.
    """

    origin: NDArray  # with latent sites at zero and params at their own start

    @abstractmethod
    def log_joint(self, point: NDArray) -> tuple[Any, Any]:
        """Return log p(data | w) + log p(w), which is equation 1, and its gradient."""

    @abstractmethod
    def expected_log_joint(self, point: NDArray, counts: tuple[NDArray, ...]) -> tuple[Any, Any]:
        """Return sum e log theta(w) + log p(w), which is equation 3, and its gradient."""

    @abstractmethod
    def log_tables(self, point: NDArray) -> tuple[NDArray, ...]:
        """Return the log prior, and then each table of log theta."""

    @abstractmethod
    def expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...]]:
        """Return the log joint, and the expected counts e of equation 2, shaped as the tables."""

    def step_scales(self, counts: tuple[NDArray, ...]) -> NDArray | float:
        """Return about 1 / sqrt(curvature of equation 3) for each coordinate, if that is known."""
        return 1.0


_JITTER = 0.01  # tags that start alike would stay alike
_TOLERANCE = 1e-7  # nats a token
_STEPS_TO_START = 50  # of L-BFGS, to fit the counts of the starting tags
_STEPS_TO_MAXIMIZE = 10  # of L-BFGS, in one M-step
_STEPS_TO_RECOVER = 10  # as many as L-BFGS remembers


def direct_gradient(program: Objective, monitor: Monitor, point: NDArray) -> NDArray[np.float64]:
    """Maximize the log joint by L-BFGS: the paper's Algorithm 2.

    SciPy does not give out its memory of the curvature. So a resumed fit starts without one, and
    its first steps can be short though the mode is far off.
    """
    converged, recovered = False, 0
    if saved := monitor.resume(lambda: [point, np.array(converged)], exact=False):
        point, converged, recovered = saved[0], bool(saved[1]), monitor.done + _STEPS_TO_RECOVER

    def after_step(intermediate_result: Any) -> None:
        nonlocal point
        point = intermediate_result.x.copy()  # SciPy goes on to change it
        monitor.report(-intermediate_result.fun)
        if monitor.done > recovered and monitor.has_settled(_TOLERANCE):
            raise StopIteration

    if not converged and (steps := monitor.iterations - monitor.done):
        point = _lbfgs(monitor, program.log_joint, point, steps, after_step)
        converged = monitor.done < monitor.iterations
    monitor.offer(last=True)
    return point


def feature_em(
    program: Objective, monitor: Monitor, point: NDArray, maximize: Callable | None = None
) -> NDArray[np.float64]:
    """Alternate expected counts and a few L-BFGS steps with them fixed: the paper's Algorithm 1.

    maximize: from the counts and the point to the next point, or to None for the usual steps.
    """
    if saved := monitor.resume(lambda: [point]):
        (point,) = saved
    for _ in monitor.remaining(_TOLERANCE):
        log_joint, counts = program.expect(point)
        monitor.check("objective", log_joint)
        if maximize is None or (better := maximize(counts, point)) is None:
            better = _maximize(program, monitor, counts, point, _STEPS_TO_MAXIMIZE)
        point = better
        monitor.report(log_joint)
    return point


def first_point(program: Objective, monitor: Monitor, counts: Any = None) -> NDArray[np.float64]:
    """Return a start near the origin, or else where these counts are most probable."""
    point = program.origin + _JITTER * monitor.rng.standard_normal(program.origin.shape)
    if counts is None or monitor.will_resume:
        return point
    return _maximize(program, monitor, counts, point, _STEPS_TO_START)


def _maximize(
    program: Objective, monitor: Monitor, counts: tuple, point: NDArray, steps: int
) -> NDArray[np.float64]:
    """Take some steps of L-BFGS on the expected log joint under fixed counts."""
    scales = program.step_scales(counts)

    def scaled(place: NDArray) -> tuple[Any, NDArray]:
        value, gradient = program.expected_log_joint(scales * place, counts)
        return value, scales * np.asarray(gradient)

    return scales * _lbfgs(monitor, scaled, point / scales, steps)


def _lbfgs(
    monitor: Monitor,
    function: Callable,
    point: NDArray,
    steps: int,
    after_step: Any = None,
) -> NDArray[np.float64]:
    """Maximize a function that returns a value and its gradient, in at most so many steps."""

    def loss(point: NDArray) -> tuple[float, NDArray]:
        value, gradient = map(np.asarray, function(point))
        monitor.check("objective", float(value))
        monitor.check("gradient", float(gradient.sum()))
        return -float(value), -gradient

    from scipy.optimize import minimize  # slow to import, and a sampler does without it

    options = {"maxiter": steps, "maxfun": 20 * steps, "ftol": 1e-13, "maxcor": _STEPS_TO_RECOVER}
    return minimize(
        loss, point, jac=True, method="L-BFGS-B", callback=after_step, options=options
    ).x
