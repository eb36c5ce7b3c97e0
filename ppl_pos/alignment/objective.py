"""Feature EM for the aligner's program, in which the two directions can agree."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.alignment.expecting import LinkTables, expect_links
from ppl_pos.alignment.maximizing import HostMeasure
from ppl_pos.alignment.pairs import Direction
from ppl_pos.measures.multinomials import LogLinear, remembering_features
from ppl_pos.runtime.console import tracked
from ppl_pos.runtime.memory import release_memory
from ppl_pos.tasks.choices import Choices
from ppl_pos.tasks.multinomial import Solved
from ppl_pos.tasks.optimizing import TaskObjective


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
