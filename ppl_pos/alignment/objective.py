"""Feature EM for the aligner's program, in which the two directions can agree.

Its probabilities and its M-step are computed outside JAX: XLA and SciPy's L-BFGS would each hold
many copies of the millions of weights.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice, product

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.alignment.forward_backward import LinkTables, expect_links
from ppl_pos.alignment.pairs import Direction
from ppl_pos.corpus.templates import feature_matrix
from ppl_pos.measures.multinomials import LogLinear, remembering_features
from ppl_pos.runtime.arrays import count_each
from ppl_pos.runtime.console import tracked
from ppl_pos.runtime.jit import entry_point
from ppl_pos.runtime.memory import release_memory
from ppl_pos.tasks.choices import Choices
from ppl_pos.tasks.fitted import Solved
from ppl_pos.tasks.lbfgs import ascend
from ppl_pos.tasks.training import TaskObjective

_LBFGS_STEPS = 10  # in each M-step
_SHARE_OF_EXPECTED = 0.1  # the least that an outcome counts for in scaling: see `maximize`


class HostMeasure:
    """A `log_linear` measure that is computed by NumPy and Numba, and not by JAX.

    Weights are [features, *contexts], and tables [*contexts, outcomes].

    Most features fire on one outcome alone. Under the penalty kappa |w|^2, k of them on the same
    outcome act as one feature with the value sqrt(k), so they are merged.
    """

    def __init__(self, measure: LogLinear, kappa: float) -> None:
        matrix, self._kappa, self._offset = feature_matrix(measure.blocks), kappa, measure.offset
        self._merged = _merge(matrix)  # [features]
        self._roots = np.sqrt(np.bincount(self._merged))  # [merged features]
        merged = self._merged[matrix.indices]
        entries = matrix.data / self._roots[merged], merged, matrix.indptr
        matrix = sparse.csr_array(entries, (matrix.shape[0], len(self._roots)))
        matrix.sum_duplicates()
        self._matrix = matrix.copy()  # without the room of the duplicates
        # Where each distribution starts among the flat scores. Groups come in order.
        sizes = [len(measure.outcomes)] if measure.groups is None else np.bincount(measure.groups)
        self._starts = np.append(0, np.tile(sizes, math.prod(measure.weights.shape[1:])).cumsum())

    def scores(self, weights: NDArray) -> NDArray:
        return self._scores(self._fold(weights))

    def log_probs(self, weights: NDArray) -> NDArray:
        _normalize(self._starts, (scores := self.scores(weights)).ravel())
        return scores

    def gradient(self, weights: NDArray, counts: NDArray) -> NDArray:
        """Return the gradient of sum(counts log p) - kappa |weights|^2."""
        _, slopes = self._with_slopes(self._fold(weights), counts)
        return self._unfold(slopes) - 2 * self._kappa * weights

    def maximize(self, weights: NDArray, counts: NDArray) -> None:
        """Take the M-step in place: a few steps of L-BFGS up that objective.

        A feature that fires often has a narrow optimum, and would hold the rare ones back. So
        L-BFGS sees each weight times sqrt(2 kappa + its feature's firings). An outcome counts at
        least by a share of what is expected of it: in a large text, one that the E-step has just
        ruled out would have a far narrower optimum than its count tells.
        """
        errors = self._scores(merged := self._fold(weights))
        _count_errors(self._starts, counts.ravel(), errors.ravel())
        least = _SHARE_OF_EXPECTED * (counts - errors)
        firings = (self._matrix.power(2).T @ np.maximum(counts, least).T).T
        scales = (2 * self._kappa + firings / self._roots**2).T.copy() ** -0.5
        del errors, least, firings

        def expected_log_joint(point: NDArray) -> tuple[float, NDArray]:
            np.multiply(point.reshape(scales.shape), scales, out=merged)
            value, slopes = self._with_slopes(merged, counts)
            gradient = np.empty(len(point), np.float32)
            penalty = _penalize(
                self._kappa, merged.ravel(), scales.ravel(), slopes.ravel(), gradient
            )
            return value - penalty, gradient

        point = (merged / scales).ravel()
        deque(islice(ascend(expected_log_joint, point), _LBFGS_STEPS), 0)
        weights[...] = self._unfold(point.reshape(scales.shape) * scales)

    def _with_slopes(self, merged: NDArray, counts: NDArray) -> tuple[float, NDArray]:
        """Return sum(counts log p), and its gradient in the merged weights."""
        errors = self._scores(merged)
        value = _count_errors(self._starts, counts.ravel(), errors.ravel())
        return value, self._matrix.T @ errors.T

    def _scores(self, merged: NDArray) -> NDArray:
        scores = np.ascontiguousarray((self._matrix @ merged).T)
        if self._offset is not None:
            scores += self._offset
        return scores

    def _fold(self, weights: NDArray) -> NDArray:
        """Return the weights of the merged features."""
        merged = np.zeros((len(self._roots), *weights.shape[1:]))
        np.add.at(merged, self._merged, weights)
        np.divide(merged.T, self._roots, out=merged.T)
        return merged

    def _unfold(self, merged: NDArray) -> NDArray:
        """Share each merged weight among the features that it stands for."""
        return (merged.T / self._roots).T[self._merged]


def _merge(matrix: sparse.csr_array) -> NDArray[np.int32]:
    """Return [features] each one's merged feature. Indicators of the same one outcome share it."""
    outcomes, features = matrix.shape
    owners = np.arange(outcomes, outcomes + features, dtype=np.int32)
    is_alone = (count_each(matrix.indices, features) == 1)[matrix.indices] & (matrix.data == 1)
    owners[matrix.indices[is_alone]] = matrix.tocoo(copy=False).row[is_alone]
    is_used = np.zeros(outcomes + features, bool)
    is_used[owners] = True
    return np.cumsum(is_used, dtype=np.int32)[owners] - 1


@entry_point
def _normalize(starts: NDArray, scores: NDArray) -> None:
    """Turn scores into log probabilities in place. Each distribution begins at a start."""
    for row in range(len(starts) - 1):
        row_scores, highest, total = scores[starts[row] : starts[row + 1]], -np.inf, 0.0
        for score in row_scores:
            highest = max(highest, score)
        for score in row_scores:
            total += np.exp(score - highest)
        shift = highest + np.log(total)
        for outcome in range(len(row_scores)):
            row_scores[outcome] -= shift


@entry_point
def _count_errors(starts: NDArray, counts: NDArray, scores: NDArray) -> float:
    """Return sum(counts log p), and overwrite the scores with its gradient, counts - total * p."""
    value = 0.0
    for row in range(len(starts) - 1):
        outcomes, highest, total, count = range(starts[row], starts[row + 1]), -np.inf, 0.0, 0.0
        for outcome in outcomes:
            highest = max(highest, scores[outcome])
        for outcome in outcomes:
            value += counts[outcome] * (scores[outcome] - highest)
            scores[outcome] = np.exp(scores[outcome] - highest)
            total, count = total + scores[outcome], count + counts[outcome]
        value -= count * np.log(total)
        for outcome in outcomes:
            scores[outcome] = counts[outcome] - count / total * scores[outcome]
    return value


@entry_point
def _penalize(
    kappa: float, weights: NDArray, scales: NDArray, slopes: NDArray, gradient: NDArray
) -> float:
    """Return the penalty, and fill in the whole gradient in the scaled weights."""
    squares = 0.0
    for index in range(len(weights)):
        squares += weights[index] ** 2
        gradient[index] = scales[index] * (slopes[index] - 2 * kappa * weights[index])
    return kappa * squares


class AgreementObjective(TaskObjective):
    """The aligner's objective. With agreement, a link counts by the product of both posteriors.

    JAX only reads the program, whose measures are then computed on the host.
    """

    def __init__(
        self,
        model: Callable,
        choices: Choices,
        directions: Sequence[Direction],
        progress: bool = False,
    ) -> None:
        self._directions, self.agreement, self.use_jumps = directions, False, True
        self._templates, self._progress = choices.templates, progress
        super().__init__(model, choices)
        kappa = 0.0 if self._basic else self._kappa
        release_memory()
        self._hosted = [HostMeasure(measure, kappa) for measure in self._measures_read]
        release_memory()

    def expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...]]:
        log_prior, *flat = self.log_tables(point)
        directions, by_site = self._directions, (flat[: len(flat) // 2], flat[len(flat) // 2 :])
        tables = [
            LinkTables.of(direction, logs if self.use_jumps else logs[:1])
            for direction, logs in zip(directions, by_site, strict=True)
        ]
        parts = ([d.cells(part) for d in directions] for part in directions[0].parts)
        total, found = expect_links(tables, parts, self.agreement)
        counts: list[NDArray] = []
        for (translations, jumps), logs in zip(found, by_site, strict=True):
            counts += [translations, jumps if self.use_jumps else np.ones_like(jumps)][: len(logs)]
        return float(log_prior) + total + sum(d.log_unigrams for d in directions), tuple(counts)

    def log_tables(self, point: NDArray) -> tuple[NDArray, ...]:
        log_prior = len(point) / 2 * np.log(self._kappa / np.pi) - self._kappa * (point @ point)
        tables = map(HostMeasure.log_probs, self._hosted, self._split(point))
        return np.asarray(0.0 if self._basic else log_prior), *tables

    def log_joint(self, point: NDArray) -> tuple[float, NDArray]:
        (value, counts), gradient = self.expect(point), np.empty(len(point))
        slopes = map(HostMeasure.gradient, self._hosted, self._split(point), counts)
        for out, slope in zip(self._split(gradient), slopes, strict=True):
            out[...] = slope
        return value, gradient

    def maximize(self, counts: tuple[NDArray, ...], point: NDArray) -> NDArray:
        """Take the M-step in place. No weight is shared, so the measures take turns."""
        if self._basic:
            return self._normalize(counts)
        for measure, weights, count in zip(self._hosted, self._split(point), counts, strict=True):
            release_memory()
            measure.maximize(weights, count)
        return point

    def solve(self, point: NDArray) -> list[Solved]:
        return [
            Solved(measure, weights, hosted.scores(weights), hosted.log_probs(weights))
            for measure, hosted, weights in zip(
                self._measures_read, self._hosted, self._split(point), strict=True
            )
        ]

    def _split(self, point: NDArray) -> list[NDArray]:
        """Return a view of each measure's weights. A point has the sites sorted by name."""
        views, start = {}, 0
        for measure in sorted(self._measures_read, key=lambda measure: measure.site):
            block = point[start : (start := start + measure.weights.size)]
            views[measure.site] = block.reshape(measure.weights.shape)
        return [views[measure.site] for measure in self._measures_read]

    def _read_program(self) -> NDArray:
        """Trace the program for its measures, and return the point with all weights 0.

        The templates are applied beforehand, so that their progress can be shown.
        """
        steps = list(product(self._directions, self._templates))
        with remembering_features(self._features):
            for direction, template in tracked(steps, "applying templates", self._progress):
                LogLinear._blocks_of(direction.pairs, [template])
                release_memory()
        shapes = jax.eval_shape(lambda: self._discover())  # JAX keeps a trace as long as its lambda
        self._measures_read = [replace(m, weights=shapes[m.site]) for m in self._measures_read]
        self._sites_read = []  # whose tracers hold copies of the features
        return np.zeros(sum(shape.size for shape in shapes.values()))
