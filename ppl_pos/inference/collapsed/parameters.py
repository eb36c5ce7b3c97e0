"""Updates of the latent sites that are not layers: by slice sampling, Metropolis or NUTS.

They are generators, which yield a `DensityRequest` for each evaluation of the program. So one
algorithm serves Pyro, which answers at once, and NumPyro, which answers from a compiled loop.

NUTS (Hoffman and Gelman 2014) is written here, with multinomial draws (Betancourt 2017), because
the libraries' own do not serve. The density includes the seating, which is on the host, and they
learn their scales from hundreds of draws, where a chain has a few dozen updates. These scales
come from the curvature instead (Dauphin, de Vries and Bengio 2015).
"""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Evaluation, Terms
from ppl_pos.inference.collapsed.seating import (
    BaseLayout,
    log_likelihood_ratio,
    log_likelihood_slopes,
)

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


_SLICE_WIDTH = 4.0
"""The width of a slice's first interval, unconstrained. It bounds a step, and biases nothing."""

_MOST_SLICE_TRIALS = 48
"""After so many, the interval is narrower than a float32 can tell, and the value stays."""


class DensityRequest(NamedTuple):
    """A request to evaluate the program, which the library answers with an `Evaluation`."""

    unconstrained: Any  # [coordinates]
    terms: Any  # [] `Terms`
    slopes: Any  # [hyper groups, 2] for a gradient: those of the seating's log probability


Result = TypeVar("Result")
Requesting: TypeAlias = Generator[DensityRequest, Evaluation, Result]


class ParameterUpdates:
    """Samples the unconstrained vector from the program's density times that of the seating."""

    def __init__(self, program: BoundProgram, layout: BaseLayout) -> None:
        self._program, self._layout = program, layout
        self._flat = np.zeros((len(layout.hyper_groups), 2))
        self._by_gradient = program.coordinates(program.by_gradient)
        compiled = program.plain_priors.coordinates
        others = {name for name, span in program.slices.items() if span.start not in compiled}
        others -= program.conditioned
        singly = others - program.by_gradient
        self.are_needed = len(program.coordinates(others)) > 0
        groups = {Terms.PRIOR: singly - program.parents, Terms.ALL: singly & program.parents}
        self._singly = {
            terms: program.coordinates(names) for terms, names in groups.items() if names
        }
        self._num_values = np.zeros(len(program.origin), int)  # 0 for a continuous coordinate
        for name, span in program.slices.items():
            self._num_values[span] = program.forms[name].num_values or 0

    @property
    def terms(self) -> list[Terms]:
        """The sets of terms that its requests can ask for."""
        gradient = [Terms.ALL_WITH_GRADIENT] * bool(self._program.by_gradient)
        return sorted({Terms.PRIOR, *self._singly, *gradient})

    def first_tuning(self) -> Tuning | None:
        size, dtype = len(self._by_gradient), self._program.origin.dtype
        return Tuning.first(size, dtype) if size else None

    def update(
        self,
        unconstrained: NDArray,
        tuning: Tuning | None,
        tallies: NDArray,
        is_warmup: bool,
        rng: np.random.Generator,
    ) -> Requesting[tuple[NDArray, Tuning | None]]:
        for terms, coordinates in self._singly.items():
            here = yield DensityRequest(unconstrained, terms, self._flat)
            for index in coordinates:
                move = self._switch if self._num_values[index] else self._slice
                unconstrained, here = yield from move(
                    unconstrained, index, here, terms, tallies, rng
                )
        if tuning is not None:
            start = (yield DensityRequest(unconstrained, Terms.PRIOR, self._flat)).hyperparameters
            density = partial(self._density, unconstrained, start, tallies)
            moved = nuts_update(density, unconstrained[self._by_gradient], tuning, is_warmup, rng)
            position, tuning = yield from moved
            unconstrained = self._with(unconstrained, position)
            tuning = Tuning(*(np.asarray(part, unconstrained.dtype) for part in tuning))
        return unconstrained, tuning

    def _slice(
        self,
        unconstrained: NDArray,
        index: int,
        here: Evaluation,
        terms: Terms,
        tallies: NDArray,
        rng: np.random.Generator,
    ) -> Requesting[tuple[NDArray, Evaluation]]:
        """Update one coordinate by shrinking an interval (Neal 2003, section 4.2)."""
        log_height, low = -rng.exponential(), unconstrained[index] - _SLICE_WIDTH * rng.random()
        high, trial = low + _SLICE_WIDTH, unconstrained.copy()
        for _ in range(_MOST_SLICE_TRIALS):
            trial[index] = rng.uniform(low, high)
            there = yield DensityRequest(trial, terms, self._flat)
            if self._log_ratio(there, here, tallies) >= log_height:
                return trial, there
            low, high = (
                (trial[index], high) if trial[index] < unconstrained[index] else (low, trial[index])
            )
        return unconstrained, here

    def _switch(
        self,
        unconstrained: NDArray,
        index: int,
        here: Evaluation,
        terms: Terms,
        tallies: NDArray,
        rng: np.random.Generator,
    ) -> Requesting[tuple[NDArray, Evaluation]]:
        """Update a discrete coordinate by Metropolis, with any value as likely to be proposed."""
        trial = unconstrained.copy()
        trial[index] = rng.integers(self._num_values[index])
        if trial[index] != unconstrained[index]:
            there = yield DensityRequest(trial, terms, self._flat)
            if self._log_ratio(there, here, tallies) >= -rng.exponential():
                return trial, there
        return unconstrained, here

    def _log_ratio(self, new: Evaluation, old: Evaluation, tallies: NDArray) -> float:
        ratio = log_likelihood_ratio(
            self._layout, tallies, new.hyperparameters, old.hyperparameters
        )
        ratio += new.total() - old.total()
        return ratio + float(new.log_jacobian) - float(old.log_jacobian)

    def _density(
        self, unconstrained: NDArray, start: NDArray, tallies: NDArray, position: NDArray
    ) -> Requesting[tuple[float, NDArray]]:
        """Return the log density and gradient that NUTS needs at a position.

        start: any hyperparameters, to which the seating's probability is relative.
        """
        unconstrained, slopes = self._with(unconstrained, position), self._flat
        if self._program.gradient_reaches_measures:
            hyperparameters = (
                yield DensityRequest(unconstrained, Terms.PRIOR, slopes)
            ).hyperparameters
            slopes = log_likelihood_slopes(self._layout, tallies, hyperparameters)
        found = yield DensityRequest(unconstrained, Terms.ALL_WITH_GRADIENT, slopes)
        seating = log_likelihood_ratio(self._layout, tallies, found.hyperparameters, start)
        gradient = found.gradient[self._by_gradient].astype(float)
        if not np.isfinite(gradient).all():
            return -np.inf, np.zeros_like(gradient)
        return found.total() + float(found.log_jacobian) + seating, gradient

    def _with(self, unconstrained: NDArray, position: NDArray) -> NDArray:
        """Return a copy of the vector, with this position in the coordinates that NUTS updates."""
        unconstrained = unconstrained.copy()
        unconstrained[self._by_gradient] = position.clip(-1e30, 1e30)
        return unconstrained
