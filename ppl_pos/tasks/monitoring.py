"""Following the fit of a segmenter, aligner or parser: its progress bar, and its checkpoints."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.progress import Progress

from ppl_pos.errors import InputError, checked_integer
from ppl_pos.estimators.problem import Keeper, Monitor, Saved
from ppl_pos.fitting.checkpoint import Checkpoint, Identity, Schedule, saved_identity
from ppl_pos.fitting.keeping import OnDisk
from ppl_pos.runtime.console import error_console
from ppl_pos.tasks.optimizing import TaskObjective

_DESTINATION = ContextVar[tuple[Path | None, bool]]("destination", default=(None, False))


@contextmanager
def checkpoints_in(folder: Path | None, overwrite: bool) -> Iterator[None]:
    """A fit within keeps its state in the folder, and goes on from there if it was cut off."""
    token = _DESTINATION.set((folder, overwrite))
    try:
        yield
    finally:
        _DESTINATION.reset(token)


def unfinished_settings(text: object) -> dict[str, Any]:
    """Those of a fit to this text that was cut off in the folder, if there is one."""
    folder, _ = _DESTINATION.get()
    with suppress(InputError):  # a damaged checkpoint is reported when the fit takes it up
        if folder and (saved := saved_identity(folder)) and saved.digests["text"] == _digest(text):
            return saved.settings
    return {}


def _digest(text: object) -> str:
    return hashlib.sha256(json.dumps(text, default=np.ndarray.tolist).encode()).hexdigest()


class _Interruptible(OnDisk):
    """Ctrl-C reaches the main thread anywhere, so this holds each point until the next."""

    unwritten: Saved | None = None

    def offer(self, build: Callable[[], Saved | None], last: bool) -> None:
        self.unwritten = saved = build()
        super().offer(lambda: saved, last)

    def write(self, saved: Saved | None) -> None:
        super().write(saved)
        self.unwritten = None


class TaskMonitor(Monitor):
    def __init__(self, sweeps: int, seed: int, size: int, on_iteration: Callable) -> None:
        super().__init__(np.random.default_rng(seed), sweeps, size, on_iteration)
        self._schedule = Schedule(chains=1, sweeps=sweeps, seed=seed, warmup=0)
        self._checkpoint: Checkpoint | None = None
        self._keepers: list[_Interruptible] = []

    def identify(self, objective: TaskObjective, text: object, **settings: Any) -> None:
        """Say which fit this is, before it starts. text: as JSON, which may hold arrays."""
        folder, overwrite = _DESTINATION.get()
        if folder is None:
            return
        digests = {"text": _digest(text), "program": objective.fingerprint()}
        identity = Identity({"case": "keep"} | settings, {"dictionary": ""} | digests, [])
        self._checkpoint = _checkpoint(folder, identity, self._schedule, overwrite)
        self.keeper = self._next_keeper()

    def prelude(self, iterations: int) -> Monitor:
        """For a fit that gives this one its start. It is kept as a further chain."""
        return Monitor(self.rng, iterations, self.size, lambda _: None, self._next_keeper())

    def write_latest(self) -> None:
        for keeper in self._keepers:
            if keeper.unwritten:
                keeper.write(keeper.unwritten)

    def _next_keeper(self) -> Keeper:
        if self._checkpoint is None:
            return Keeper()
        self._keepers.append(_Interruptible(self._checkpoint, len(self._keepers)))
        return self._keepers[-1]


def _checkpoint(
    folder: Path, identity: Identity, schedule: Schedule, overwrite: bool
) -> Checkpoint:
    """There is no --resume, so the same command goes on even if it says --overwrite."""
    if overwrite:
        with suppress(InputError):  # the folder holds another fit
            if (same := Checkpoint.fresh(folder, identity, schedule, overwrite=False)).resumed:
                return same
    return Checkpoint.fresh(folder, identity, schedule, overwrite)


@contextmanager
def monitoring(sweeps: Any, seed: Any, size: int, progress: bool) -> Iterator[TaskMonitor]:
    """In float64, with a bar on a terminal."""
    sweeps, seed = checked_integer("sweeps", sweeps, 1), checked_integer("seed", seed, 0)
    console = error_console(progress)
    live = progress and (console.is_terminal or console.is_jupyter)
    with jax.enable_x64(), Progress(console=console, disable=not live, transient=True) as bar:
        task = bar.add_task("fitting", total=sweeps)
        monitor = TaskMonitor(sweeps, seed, size, lambda _: bar.advance(task))
        try:
            yield monitor
        except (KeyboardInterrupt, jax.errors.JaxRuntimeError):  # Ctrl-C within a host callback
            monitor.write_latest()
            raise
