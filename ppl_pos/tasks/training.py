"""Fitting a segmenter, aligner or parser, with the optimizers and the driver of `fit`."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray

from ppl_pos.corpus.reading import PathLike
from ppl_pos.corpus.templates import feature_matrix
from ppl_pos.errors import InputError, checked_integer
from ppl_pos.estimators.problem import Monitor
from ppl_pos.fitting.checkpoint import (
    Checkpoint,
    CheckpointPlan,
    FitFingerprint,
    Schedule,
    read_plan,
)
from ppl_pos.fitting.driver import Driver
from ppl_pos.inference.marginalized.numpyro_program import NumPyroObjective
from ppl_pos.inference.marginalized.optimizers import direct_gradient, feature_em, first_point
from ppl_pos.inference.traces import Trace
from ppl_pos.measures.hidden_markov import Marginalized
from ppl_pos.runs.folder import check_destination
from ppl_pos.runtime.bridge import quick_jit
from ppl_pos.runtime.checkpointer import Checkpointer
from ppl_pos.runtime.console import is_live
from ppl_pos.tasks.choices import Choices
from ppl_pos.tasks.fitted import LEAST_COUNT, Fitted, Solved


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


Task = TypeVar("Task", bound=Fitted)


class Optimizable(Protocol):
    def optimize(self, kernel: str, monitor: Monitor, point: NDArray) -> NDArray: ...

    def fingerprint(self) -> str: ...


class Training:
    """A task's fit, which goes on from the checkpoint in its folder if it was cut off."""

    def __init__(
        self,
        sweeps: int,
        seed: int,
        out: PathLike | None,
        overwrite: bool,
        progress: bool,
        long: bool = False,
    ) -> None:
        """long: whether it takes long enough to write its progress to a log file too."""
        sweeps, seed = checked_integer("sweeps", sweeps, 1), checked_integer("seed", seed, 0)
        self._schedule = Schedule(chains=1, sweeps=sweeps, seed=seed, warmup=0)
        self._folder, self._overwrite = None if out is None else Path(out), overwrite
        self._checkpoint: Checkpoint | None = None
        self.progress = progress and (long or is_live())
        self.settings: dict[str, Any] = {}  # the sweeps and the objective of the last `optimize`
        if self._folder:
            check_destination(self._folder, overwrite)

    def earlier_plan(self, text: object) -> CheckpointPlan | None:
        """Return the plan of a fit to this text that was cut off in the folder, if any."""
        with suppress(InputError):  # a damaged checkpoint is reported when the fit takes it up
            plan = self._folder and read_plan(self._folder)
            if plan and plan.identity.digests["text"] == _digest(text):
                return plan
        return None

    def identify(self, objective: Optimizable, text: object, **settings: Any) -> None:
        """Say which fit this is, before it starts. text: as JSON, which may hold arrays."""
        if self._folder is None:
            return
        digests = {"dictionary": "", "text": _digest(text), "program": objective.fingerprint()}
        fit = self._folder, FitFingerprint({"case": "keep"} | settings, digests, []), self._schedule
        if self._overwrite:  # there is no --resume, so the same command goes on even so
            with suppress(InputError):  # the folder holds another fit
                if (same := Checkpoint.fresh(*fit, overwrite=False)).resumed:
                    self._checkpoint = same
        self._checkpoint = self._checkpoint or Checkpoint.fresh(*fit, self._overwrite)

    def optimize(
        self,
        objective: Optimizable,
        kernel: str,
        size: int,
        start: Callable[[Monitor], NDArray],
        prelude: int = 0,
    ) -> NDArray:
        """Return the point that the optimizer reaches, in float64.

        size: in tokens, or the like.
        prelude: the sweeps of a fit that only gives the next its start. It is kept as chain 1.
        """
        sweeps = prelude or self._schedule.sweeps

        def run_chain(_: int, checkpointer: Checkpointer) -> NDArray:
            rng = np.random.default_rng(self._schedule.seed)
            monitor = Monitor(rng, sweeps, size, checkpointer)
            with jax.enable_x64():  # which holds for one thread
                point = objective.optimize(kernel, monitor, start(monitor))
            self.settings = {"sweeps": sweeps, "objective": [None, *monitor.objectives][-1]}
            return point

        driver = Driver(self._checkpoint, progress=self.progress)
        chain = {1: "starting"} if prelude else {0: "fitting"}
        return driver.run(run_chain, chain, sweeps, "objective")[0]

    def finish(self, fitted: Task) -> Task:
        """Save the result in the folder, if there is one."""
        if self._folder:
            fitted.save(self._folder, overwrite=self._overwrite)
        return fitted


def _digest(text: object) -> str:
    """Hash a text as JSON. An iterator stands for a list that is too long to hold."""
    dumps, digest = json.JSONEncoder(default=np.ndarray.tolist).encode, hashlib.sha256()
    if not isinstance(text, Iterator):
        return hashlib.sha256(dumps(text).encode()).hexdigest()
    for number, item in enumerate(text):
        digest.update(f"{', ' if number else '['}{dumps(item)}".encode())
    digest.update(b"]")
    return digest.hexdigest()
