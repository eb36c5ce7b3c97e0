"""L-BFGS in little memory (Nocedal and Wright 2006, algorithms 7.4 and 7.5).

SciPy's holds over 300 bytes for each weight. This one moves the point in place, and keeps its few
steps in float32: they only choose a direction, and the line search checks it in float64.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import entry_point, vectorized

Function: TypeAlias = Callable[[NDArray], tuple[float, NDArray[np.float32]]]
"""From a point to a value and its gradient."""

_FEWEST, _MOST = 5, 10  # steps that it remembers
_BYTES_TO_REMEMBER = 500_000_000
_RISE, _FLATTENING = 1e-4, 0.9  # Wolfe's conditions
_MOST_TRIALS = 30  # in one line search
_ROUNDING = 1e-13  # of the value; a smaller slope is noise


def bytes_to_ascend(weights: int) -> int:
    """Return the memory that `ascend` needs, with the point and one gradient."""
    return weights * (8 + 4 * (2 * _remembered(weights) + 1))


def _remembered(weights: int) -> int:
    """Return how many steps to keep in the history."""
    return min(max(_BYTES_TO_REMEMBER // (8 * weights or 1), _FEWEST), _MOST)


def ascend(function: Function, point: NDArray[np.float64]) -> Iterator[float]:
    """Move the point uphill, and yield the value after each step, until it can rise no more."""
    value, gradient = function(point)
    history: list[tuple[NDArray, NDArray, float]] = []  # s, y and s . y, the oldest first
    while True:
        direction = _direction(gradient, history)
        del history[: 1 - _remembered(len(point))]
        slope = _dot(gradient, direction)
        if not slope > _ROUNDING * abs(value):
            return
        first = 1.0 if history else slope**-0.5
        if not (found := _search(function, point, direction, value, slope, first)):
            return
        direction *= found[0]
        gradient -= found[2]
        if (curvature := _dot(direction, gradient)) > 0:
            history.append((direction, gradient, curvature))
        _, value, gradient = found
        yield value


def _direction(gradient: NDArray, history: list[tuple[NDArray, NDArray, float]]) -> NDArray:
    """Return the quasi-Newton direction, by the two-loop recursion."""
    direction, shares = gradient.copy(), []
    for step, change, curvature in reversed(history):
        shares.append(_dot(step, direction) / curvature)
        _add(direction, -shares[-1], change)
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / _dot(change, change)
    for step, change, curvature in history:
        _add(direction, shares.pop() - _dot(change, direction) / curvature, step)
    return direction


def _search(
    function: Function, point: NDArray, direction: NDArray, value: float, slope: float, step: float
) -> tuple[float, float, NDArray] | None:
    """Move to where Wolfe's conditions hold, and return the step, value and gradient; or stay."""
    low, high, taken = 0.0, np.inf, 0.0
    for _ in range(_MOST_TRIALS):
        _add(point, step - taken, direction)
        (reached, gradient), taken = function(point), step
        if reached < value + _RISE * step * slope:
            top = slope * step**2 / (2 * (value + slope * step - reached))  # of a parabola
            high, step = step, (low + step) / 2 if low else max(top, step / 10)
        elif _dot(gradient, direction) > _FLATTENING * slope:
            low, step = step, min(4 * step, (step + high) / 2)
        else:
            return step, reached, gradient
        del gradient  # before there is another
    _add(point, -taken, direction)
    return None


@entry_point
def _add(target: NDArray, factor: float, vector: NDArray) -> None:
    for index in range(len(target)):
        target[index] += factor * vector[index]


@entry_point
def _dot(first: NDArray, second: NDArray) -> float:
    """Return a dot product in float64. BLAS sums in float32, in an order set by the cores."""
    return _sum_of_products(first, second)


@vectorized
def _sum_of_products(first: NDArray, second: NDArray) -> float:
    total = 0.0
    for index in range(len(first)):
        total += np.float64(first[index]) * second[index]
    return total
