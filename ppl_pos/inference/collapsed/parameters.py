"""Updates of a program's point, given the tags and the seating.

They are generators, which yield a `DensityRequest` for each evaluation of the program. So one algorithm
serves Pyro, which answers at once, and NumPyro, which answers from a compiled loop.
"""

from collections.abc import Generator
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.arenas import BaseLayout
from ppl_pos.inference.collapsed.bound_program import BoundProgram, Evaluation, Terms
from ppl_pos.inference.collapsed.nuts import Tuning, nuts_update
from ppl_pos.inference.collapsed.seating import log_likelihood_ratio, log_likelihood_slopes

_SLICE_WIDTH = 4.0
"""The width of a slice's first interval, unconstrained. It bounds a step, and biases nothing."""

_MOST_SLICE_TRIALS = 48
"""After so many, the interval is narrower than a float32 can tell, and the value stays."""


class DensityRequest(NamedTuple):
    """A request to evaluate the program, which the library answers with an `Evaluation`."""

    unconstrained: Any  # [coordinates]
    terms: Any  # [] `Terms`
    slopes: Any  # [strata, 2] for a gradient: those of the seating's log probability


Result = TypeVar("Result")
Requesting: TypeAlias = Generator[DensityRequest, Evaluation, Result]


class ParameterUpdates:
    """Samples the unconstrained vector from the program's density times that of the seating."""

    def __init__(self, program: BoundProgram, layout: BaseLayout) -> None:
        self._program, self._layout = program, layout
        self._flat = np.zeros((len(layout.strata), 2))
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
