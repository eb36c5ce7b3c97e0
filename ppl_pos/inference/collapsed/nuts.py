"""The No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial draws (Betancourt 2017).

The libraries' own do not serve here. The density includes the seating, which is on the host, and
they learn their scales from hundreds of draws, where a chain has a few dozen updates. These scales
come from the curvature instead (Dauphin, de Vries and Bengio 2015).
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Density: TypeAlias = Callable[[NDArray], Generator[Any, Any, tuple[float, NDArray]]]
"""Gives the log density at a position and its gradient, and may yield requests on the way."""

_MOST_DOUBLINGS = 6  # so a trajectory has at most 63 leapfrog steps
_DIVERGENCE = 1000.0  # a larger error in the energy ends a trajectory, as in Stan and NumPyro
_TARGET_ACCEPTANCE = 0.8
_SHARE_OF_SHORT_STEPS, _SHORTEST_STEP = 0.5, 0.1
_LARGEST_SCALE = 3.0  # of a coordinate in which the density is nearly flat


class Tuning(NamedTuple):
    """The step size and scales of NUTS. They change only in the warm-up."""

    updates: Any  # [] how often it has been adapted
    step: Any  # []
    scales: Any  # [coordinates]

    @classmethod
    def first(cls, size: int, dtype: np.dtype) -> "Tuning":
        return cls(np.zeros((), dtype), np.array(size**-0.25, dtype), np.ones(size, dtype))


class _Leaf(NamedTuple):
    position: NDArray
    momentum: NDArray
    log_density: float
    gradient: NDArray

    @property
    def energy(self) -> float:
        return 0.5 * float(np.sum(self.momentum**2)) - self.log_density


class _Tree(NamedTuple):
    first: _Leaf  # in the direction in which it grew
    last: _Leaf
    chosen: _Leaf
    log_weight: float
    stopped: bool


def nuts_update(
    density: Density, position: NDArray, tuning: Tuning, adapt: bool, rng: np.random.Generator
) -> Generator[Any, Any, tuple[NDArray, Tuning]]:
    """Make one NUTS transition, and return the new position and tuning."""
    position, (updates, step, scales) = position.astype(float), tuning
    log_density, gradient = yield from density(position)
    if not np.isfinite(log_density):  # a start that the program rules out is the tags' to leave
        return position, tuning
    for _ in range(0 if not adapt else 1 if updates else 4):
        scales = yield from _equilibrate(density, position, gradient, scales, rng)
    start = _Leaf(position, rng.normal(size=len(position)), log_density, gradient)
    # The curvature goes on changing with the tags and the position, so some steps are far shorter.
    shortened = not adapt and rng.random() < _SHARE_OF_SHORT_STEPS
    jitter = _SHORTEST_STEP ** rng.random() if shortened else rng.uniform(0.7, 1.1)
    trajectory = _Trajectory(density, start, step * jitter, scales, rng)
    position = yield from trajectory.draw()
    if adapt:
        error = np.mean(trajectory.acceptances) - _TARGET_ACCEPTANCE
        tuning = Tuning(updates + 1, step * np.exp(error * 2 / (1 + updates) ** 0.5), scales)
    return position, tuning


def _equilibrate(
    density: Density,
    position: NDArray,
    gradient: NDArray,
    scales: NDArray,
    rng: np.random.Generator,
) -> Generator[Any, Any, NDArray]:
    """Move the scales towards those in which each row of the Hessian has norm 1."""
    squares = []
    for nudge in 0.1 * rng.choice([-1, 1], (2, len(position))):
        _, there = yield from density(position + nudge * scales)
        squares.append(((there - gradient) * scales / 0.1) ** 2)
    norms = np.nan_to_num(np.mean(squares, axis=0), nan=1.0, posinf=1.0)
    return np.minimum(scales * (0.6 + 0.4 * norms) ** -0.25, _LARGEST_SCALE)


class _Trajectory:
    def __init__(
        self, density: Density, start: _Leaf, step: float, scales: NDArray, rng: np.random.Generator
    ) -> None:
        self._density, self._start, self._step = density, start, step
        self._scales, self._rng = scales, rng
        self.acceptances: list[float] = []  # of each leaf

    def draw(self) -> Generator[Any, Any, NDArray]:
        ends, chosen, log_weight = {-1: self._start, 1: self._start}, self._start, 0.0
        for depth in range(_MOST_DOUBLINGS):
            direction = int(self._rng.choice([-1, 1]))
            tree = yield from self._grow(ends[direction], direction, depth)
            if tree.stopped:
                break
            if tree.log_weight - log_weight > -self._rng.exponential():
                chosen = tree.chosen
            ends[direction], log_weight = tree.last, np.logaddexp(log_weight, tree.log_weight)
            if self._turns(ends[-1], ends[1], 1):
                break
        return chosen.position

    def _grow(self, end: _Leaf, direction: int, depth: int) -> Generator[Any, Any, _Tree]:
        """Build the subtree of the next 2**depth leapfrog steps."""
        if depth == 0:
            stride = direction * self._step * self._scales
            momentum = end.momentum + 0.5 * stride * end.gradient
            position = end.position + stride * momentum
            log_density, gradient = yield from self._density(position)
            leaf = _Leaf(position, momentum + 0.5 * stride * gradient, log_density, gradient)
            log_weight = self._start.energy - leaf.energy
            diverged = not -_DIVERGENCE < log_weight < np.inf
            self.acceptances.append(0.0 if diverged else np.exp(min(log_weight, 0.0)))
            return _Tree(leaf, leaf, leaf, log_weight, diverged)
        near = yield from self._grow(end, direction, depth - 1)
        if near.stopped:
            return near
        far = yield from self._grow(near.last, direction, depth - 1)
        if far.stopped:
            return far
        log_weight = np.logaddexp(near.log_weight, far.log_weight)
        chosen = (
            far.chosen if far.log_weight - log_weight > -self._rng.exponential() else near.chosen
        )
        turns = self._turns(near.first, far.last, direction)
        return _Tree(near.first, far.last, chosen, log_weight, turns)

    def _turns(self, first: _Leaf, last: _Leaf, direction: int) -> bool:
        """Tell whether the path from the first leaf to the last has made a U-turn."""
        span = direction * (last.position - first.position) / self._scales
        return min(np.sum(span * first.momentum), np.sum(span * last.momentum)) < 0
