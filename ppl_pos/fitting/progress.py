"""Showing how far the chains are, on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ppl_pos.fitting.checkpoint import Schedule
from ppl_pos.runtime.console import error_console
from ppl_pos.runtime.jit import on_compiling
from ppl_pos.runtime.threads import OnSweep

_LINES_PER_CHAIN = 5
_SECONDS_PER_LINE = 10  # while it compiles


@contextmanager
def show_progress(schedule: Schedule, objective: str, shown: bool) -> Iterator[OnSweep]:
    """Yields the function to call after each sweep. A log file gets lines in place of bars."""
    console = error_console(shown)
    live = shown and (console.is_terminal or console.is_jupyter)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "{task.fields[status]}")
    with Progress("{task.description}", *columns, console=console, disable=not live) as progress:
        tasks = [
            progress.add_task(f"chain {chain}", total=schedule.sweeps, status="starting")
            for chain in range(schedule.chains)
        ]

        def on_sweep(chain: int, value: float | str | None) -> None:
            if isinstance(value, str):
                if value:
                    progress.update(tasks[chain], status=value)
                return
            status = "" if value is None else f"{objective} {value:,.0f}"
            progress.update(tasks[chain], advance=1, status=status)
            done = int(progress.tasks[chain].completed)
            if not live and done * _LINES_PER_CHAIN % schedule.sweeps < _LINES_PER_CHAIN:
                line = f"chain {chain}: sweep {done}/{schedule.sweeps}, {status}"
                console.print(line.removesuffix(", "))

        compiled, told = count(1), 0.0

        def on_compile() -> None:
            nonlocal told
            status = f"compiling function {next(compiled)}"
            if not told:
                console.print("Compiling for this processor. Later fits will not have to")
            elif not live and time.monotonic() > told + _SECONDS_PER_LINE:
                console.print(status)
            else:
                return on_sweep(0, status)
            told = time.monotonic()

        with on_compiling(on_compile):
            yield on_sweep
