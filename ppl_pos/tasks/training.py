"""Running the optimizer of a segmenter, aligner or parser under the driver of `fit`."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.reading import PathLike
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
from ppl_pos.runs.folder import check_destination
from ppl_pos.runtime.checkpointer import Checkpointer
from ppl_pos.runtime.console import is_live
from ppl_pos.tasks.fitted import Fitted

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
