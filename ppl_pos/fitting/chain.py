"""Running a kernel's chain from one snapshot to the next, keeping summaries and not the tags."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos import catalogue as zoo
from ppl_pos.analysis.summaries import Summarizer
from ppl_pos.errors import InputError
from ppl_pos.fitting.from_run import StartFromRun
from ppl_pos.fitting.job import Job
from ppl_pos.fitting.snapshot import Snapshot
from ppl_pos.fitting.tally import Tally
from ppl_pos.inference.starts.named import Merging
from ppl_pos.runtime.threads import OnSweep, StoppedError, unwatched

Record: TypeAlias = dict[str, dict[str, NDArray]]
"""Of one sweep: its "sites", its "statistics", and the hyperparameters of the "levels".

A run keeps no code, so it cannot work the last out from the sites later.
"""

OTHER_KERNEL = "cannot resume: the saved chain is of another kernel or precision"


class Stepper(Protocol):
    """One library's way to run a kernel. Several threads may call `step` at once."""

    def start(self, chain: int, tags: NDArray | None) -> Any: ...

    def step(self, state: Any) -> tuple[Any, NDArray, Record]:
        """The next state, its [tokens] tags, and what is kept of it."""

    def freeze(self, state: Any) -> list[NDArray]: ...

    def thaw(self, leaves: list[NDArray]) -> Any: ...


class ChainRunner:
    """What a job's chains share. It can be sent to another process, which compiles it anew."""

    def __init__(
        self, job: Job, program: Any, stepper: Any, kernel: str | Callable, approximate: bool
    ) -> None:
        """program, stepper: of one backend; the second is a class."""
        self._job, self._program, self._recipe = job, program, (stepper, kernel, approximate)
        built = self._build_kernel(stepper.kernels, kernel, approximate)
        self._stepper: Stepper = stepper(job, program, built, kernel in zoo.KERNELS)
        self._summarize = Summarizer(job.corpus, job.num_tags)
        self._compiling = threading.Lock()

    def __reduce__(self) -> tuple:
        return ChainRunner, (self._job, self._program, *self._recipe)

    def advance(
        self, chain: int, snapshot: Snapshot | None, seconds: float, on_sweep: OnSweep = unwatched
    ) -> Snapshot:
        """Sweep until the end, until the time is up, or until `on_sweep` stops the chain."""
        corpus, schedule = self._job.corpus, self._job.schedule
        state = self._restore(snapshot) if snapshot else self._start(chain, on_sweep)
        counts = snapshot.counts if snapshot and snapshot.warmup == schedule.warmup else None
        tally = Tally(corpus, self._job.num_tags, schedule.sweeps, counts)
        records, deadline = [], time.monotonic() + seconds
        with suppress(StoppedError):
            for number in range(snapshot.sweeps if snapshot else 0, schedule.sweeps):
                state, tags, record = self._stepper.step(state)
                log_joint = float(record["statistics"]["lp"])
                if not np.isfinite(log_joint):
                    raise InputError(f"the log joint is {log_joint} after sweep {number + 1}")
                tags = tally.compact(tags)
                if number >= schedule.warmup:
                    tally.add(tags)
                records.append(record | {"summaries": self._summarize(tags)})
                on_sweep(chain, log_joint)
                if time.monotonic() >= deadline:
                    break
        history = jax.tree.map(lambda *values: np.stack(values), *records)
        if snapshot:
            history = jax.tree.map(lambda *parts: np.concatenate(parts), snapshot.history, history)
        return Snapshot(self._stepper.freeze(state), history, tally.counts, schedule.warmup)

    def _build_kernel(self, library: Any, kernel: str | Callable, approximate: bool) -> Any:
        job = self._job
        # Merging takes seconds and touches no shared state, so the chains do it side by side.
        options: dict[str, object] = {
            "init_strategy": None if isinstance(job.init, Merging) else job.init,
            "dictionary": job.dictionary,
            "approximate": approximate,
        }
        options = {name: value for name, value in options.items() if value}
        if not job.anneal:
            options["anneal"] = False
        # These starts have been annealed already.
        preferred = {"anneal": False} if isinstance(job.init, Merging | StartFromRun) else {}
        model, warmup = self._program.model, job.schedule.warmup
        return zoo.build_kernel(kernel, library, model, warmup, options, preferred)

    def _start(self, chain: int, on_sweep: OnSweep) -> Any:
        tags, init = None, self._job.init
        if isinstance(init, Merging):
            rng = np.random.default_rng([self._job.schedule.seed, chain])
            tags = init.of_program(self._program, rng, partial(on_sweep, chain))
        with self._compiling:
            return self._stepper.start(chain, tags)

    def _restore(self, snapshot: Snapshot) -> Any:
        with self._compiling:
            return self._stepper.thaw(snapshot.state)
