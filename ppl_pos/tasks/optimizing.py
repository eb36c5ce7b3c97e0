"""Fitting a program of `Marginalized` sites with the feature HMM's optimizers."""

import hashlib
from collections.abc import Callable, Iterable
from itertools import islice

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray

from ppl_pos.corpus.templates import feature_matrix
from ppl_pos.estimators.problem import Monitor
from ppl_pos.inference.summed.numpyro_program import NumPyroObjective
from ppl_pos.inference.summed.optimizers import direct_gradient, feature_em, first_point
from ppl_pos.inference.traces import Trace
from ppl_pos.measures.hidden_markov import Marginalized
from ppl_pos.runtime.bridge import quick_jit
from ppl_pos.tasks.choices import Choices
from ppl_pos.tasks.multinomial import LEAST_COUNT, Solved


class TaskObjective(NumPyroObjective):
    """The log joint of a task's program, whose sites sum out their latent structure."""

    def __init__(self, model: Callable[[], None], choices: Choices) -> None:
        super().__init__(model)
        self._basic, self._kappa = not choices.templates, choices.kappa

    def start(self, monitor: Monitor, counts: tuple[NDArray, ...] | None = None) -> NDArray:
        if counts is not None and self._basic:
            return self._normalize(counts)
        return first_point(self, monitor, counts)

    def optimize(self, kernel: str, monitor: Monitor, point: NDArray) -> NDArray:
        if kernel == "lbfgs":
            return direct_gradient(self, monitor, point)
        return feature_em(self, monitor, point, self.maximize)

    def maximize(self, counts: tuple[NDArray, ...], point: NDArray) -> NDArray | None:
        """Return the exact M-step of the basic model, or None to leave it to the optimizer."""
        return self._normalize(counts) if self._basic else None

    def expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...]]:
        (total, *tables), counts = self.log_tables(point), list[NDArray]()
        for site, logs in zip(self._sites_read, self.by_site(tables), strict=True):
            log_likelihood, expected = site["fn"].expect(logs, site["value"])
            total, counts = total + log_likelihood, [*counts, *expected]
        return float(total), tuple(counts)

    def step_scales(self, counts: tuple[NDArray, ...]) -> NDArray | float:
        """Return the scale of each weight's steps in the M-step.

        A feature that fires often has a narrow optimum, and would hold the rare ones back.
        """
        scales = {}
        for measure, count in zip(self._measures_read, counts, strict=True):
            firings = feature_matrix(measure.blocks).power(2).T @ count.T
            scales[measure.site] = (2 * self._kappa + firings) ** -0.5
        return np.asarray(ravel_pytree(scales)[0])

    def by_site(self, tables: Iterable[NDArray]) -> list[tuple[NDArray, ...]]:
        logs = iter(tables)
        return [tuple(islice(logs, len(site["fn"].measures))) for site in self._sites_read]

    def solve(self, point: NDArray) -> list[Solved]:
        """Evaluate each measure at a point, in one call, or JAX would compile each step."""

        def numbers(point: jax.Array) -> list[tuple[jax.Array, ...]]:
            measures = (m for site in self._terms(point)[1] for m in site["fn"].measures)
            return [(m.weights, m.scores, m.log_probs) for m in measures]

        found = jax.device_get(quick_jit(numbers)(point))
        return [Solved(m, *values) for m, values in zip(self._measures_read, found, strict=True)]

    def fingerprint(self) -> str:
        """Return a digest of the prior, and of which features each outcome has."""
        digest = hashlib.sha256(repr(self._kappa).encode())
        for measure in self._measures_read:
            matrix = feature_matrix(measure.blocks).tocsr()
            for array in (matrix.indptr, matrix.indices, matrix.data):
                digest.update(array.astype(float).tobytes())
        return digest.hexdigest()

    def _find_summed(self, trace: Trace) -> list[str]:
        self._sites_read = [
            site for site in trace.values() if isinstance(site.get("fn"), Marginalized)
        ]
        self._measures_read = [m for site in self._sites_read for m in site["fn"].measures]
        return [site["name"] for site in self._sites_read]

    def _normalize(self, counts: tuple[NDArray, ...]) -> NDArray:
        """Take the exact M-step: a softmax of log counts is their relative frequency."""
        weights = {}
        for measure, count in zip(self._measures_read, counts, strict=True):
            offset = 0 if measure.offset is None else measure.offset
            weights[measure.site] = (np.log(np.maximum(count, LEAST_COUNT)) - offset).T
        return np.asarray(ravel_pytree(weights)[0])
