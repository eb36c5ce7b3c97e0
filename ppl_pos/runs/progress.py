"""Showing how far the chains are, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ppl_pos.runs.chains import Schedule

_LINES_PER_CHAIN = 5


@contextmanager
def show_progress(
    title: str, schedule: Schedule, shown: bool
) -> Iterator[Callable[[int, float], None]]:
    """Yields the function to call after each sweep. A log file gets lines in place of bars."""
    console = Console(stderr=True, quiet=not shown, highlight=False, markup=False, soft_wrap=True)
    live = shown and (console.is_terminal or console.is_jupyter)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "{task.fields[status]}")
    console.print(title)
    with Progress("{task.description}", *columns, console=console, disable=not live) as progress:
        tasks = [
            progress.add_task(f"chain {chain}", total=schedule.sweeps, status="compiling")
            for chain in range(schedule.chains)
        ]

        def on_sweep(chain: int, log_joint: float) -> None:
            status = f"log joint {log_joint:,.0f}"
            progress.update(tasks[chain], advance=1, status=status)
            done = int(progress.tasks[chain].completed)
            if not live and done * _LINES_PER_CHAIN % schedule.sweeps < _LINES_PER_CHAIN:
                console.print(f"chain {chain}: sweep {done}/{schedule.sweeps}, {status}")

        yield on_sweep
