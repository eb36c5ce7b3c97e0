"""Showing how far the chains are, on standard error."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ppl_pos.runtime.console import error_console, is_live
from ppl_pos.runtime.jit import on_compiling
from ppl_pos.runtime.stopping import on_stop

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
