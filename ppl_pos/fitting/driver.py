"""Running the chains of any fit, in threads or on a cluster, with checkpoints and progress bars."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ppl_pos.fitting.checkpoint import Checkpoint
from ppl_pos.runtime.checkpointer import Checkpointer, PausedError, WorkerCheckpointer
from ppl_pos.runtime.console import error_console, is_live
from ppl_pos.runtime.jit import on_compiling
from ppl_pos.runtime.memory import forget_operations
from ppl_pos.runtime.stopping import on_stop
from ppl_pos.runtime.threads import cores, in_threads
from ppl_pos.runtime.workers import Workers

_LINES_PER_CHAIN = 5
_SECONDS_PER_LINE = 10  # in a log file, while functions are compiled


class ProgressDisplay:
    """Shows a bar for each chain, or in a log file a line at each fifth of its way."""

    def __init__(self, labels: Mapping[int, str], sweeps: int, objective: str, shown: bool) -> None:
        self._console, self._live = error_console(shown), shown and is_live()
        self._sweeps, self._objective, self._compiled, self._told = sweeps, objective, 0, 0.0
        columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "{task.fields[status]}"
        self._bars = Progress(
            "{task.description}", *columns, console=self._console, disable=not self._live
        )
        self._tasks = {
            chain: self._bars.add_task(label, total=sweeps, status="starting")
            for chain, label in labels.items()
        }

    @contextmanager
    def shown(self) -> Iterator[None]:
        with on_stop(self._bars.stop), self._bars, on_compiling(self._on_compile):
            yield

    def report(self, chain: int, done: int, objective: float | None) -> None:
        task = self._bars.tasks[self._tasks[chain]]
        before, now = (n * _LINES_PER_CHAIN // self._sweeps for n in (task.completed, done))
        status = "" if objective is None else f"{self._objective} {objective:,.0f}"
        self._bars.update(task.id, completed=done, status=status)
        if not self._live and now > before:
            line = f"{task.description}: sweep {done}/{self._sweeps}, {status}"
            self._console.print(line.removesuffix(", "))

    def note(self, chain: int, status: str) -> None:
        """Show what a chain is doing before its first sweep."""
        if status:
            self._bars.update(self._tasks[chain], status=status)

    def _on_compile(self) -> None:
        self._compiled += 1
        status = f"compiling function {self._compiled}"
        if not self._told:
            self._console.print("Compiling for this processor. Later fits will not have to")
        elif not self._live and time.monotonic() > self._told + _SECONDS_PER_LINE:
            self._console.print(status)
        else:
            return self.note(min(self._tasks), status)
        self._told = time.monotonic()


Result = TypeVar("Result")


@dataclass(frozen=True)
class Driver:
    """Runs the chains of samplers, estimators and tasks. No field has an effect on a result."""

    checkpoint: Checkpoint | None = None
    cluster: Workers | None = None
    progress: bool = False

    def run(
        self,
        run_chain: Callable[[int, Checkpointer], Result],
        chains: int | Mapping[int, str],
        sweeps: int,
        objective: str,
    ) -> list[Result]:
        """Call `run_chain` for each chain. On a cluster, it is called again after each pause.

        chains: how many, or their numbers with the labels to show.
        objective: the name of the figure that they report.
        """
        labels = {n: f"chain {n}" for n in range(chains)} if isinstance(chains, int) else chains
        display, numbers = ProgressDisplay(labels, sweeps, objective, self.progress), list(labels)

        def drive(index: int, check_cancelled: Callable[[], None]) -> Result:
            chain = numbers[index]
            report, note = partial(display.report, chain), partial(display.note, chain)
            saved, source, keep = None, "", None
            if self.checkpoint:
                saved, source = self.checkpoint.snapshot(chain), str(self.checkpoint.path(chain))
                keep = partial(self.checkpoint.keep, chain)
            if self.cluster is None:
                local = Checkpointer(saved, source, keep, report, note, check_cancelled)
                del saved  # the chain lets go of it
                return run_chain(chain, local)
            result, remote = None, WorkerCheckpointer(saved, source)
            while result is None:
                segment = partial(_run_segment, run_chain, chain, remote)
                result, remote = self.cluster.call(segment, check_cancelled)
                if keep and remote.saved:
                    keep(remote.saved)
                if remote.reached:
                    report(*remote.reached)
            return result

        forget_operations()  # those of reading the program, which is done
        with display.shown():
            return in_threads(len(numbers), drive, len(numbers) if self.cluster else cores())


def _run_segment(
    run_chain: Callable[[int, Checkpointer], Result], chain: int, checkpointer: WorkerCheckpointer
) -> tuple[Result | None, WorkerCheckpointer]:
    """Run a chain on a worker. The result is None if it was paused for a checkpoint."""
    checkpointer.begin()
    with suppress(PausedError):
        return run_chain(chain, checkpointer), checkpointer
    return None, checkpointer
