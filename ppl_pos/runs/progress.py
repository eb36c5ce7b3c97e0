"""Showing how far the chains are, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ppl_pos.runs.job import Job
from ppl_pos.runs.schedule import OnSweep

_LINES_PER_CHAIN = 5


@contextmanager
def show_progress(job: Job, objective: str) -> Iterator[OnSweep]:
    """Yields the function to call after each sweep. A log file gets lines in place of bars."""
    corpus, schedule, shown = job.corpus, job.schedule, job.progress
    console = Console(stderr=True, quiet=not shown, highlight=False, markup=False, soft_wrap=True)
    live = shown and (console.is_terminal or console.is_jupyter)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "{task.fields[status]}")
    console.print(
        f"Fitting {job.name} with {job.num_tags} classes to {len(corpus.words):,} tokens "
        f"of {len(corpus.vocabulary):,} word types in {len(corpus.lengths):,} sentences"
    )
    with Progress("{task.description}", *columns, console=console, disable=not live) as progress:
        tasks = [
            progress.add_task(f"chain {chain}", total=schedule.sweeps, status="compiling")
            for chain in range(schedule.chains)
        ]

        def on_sweep(chain: int, value: float | str | None) -> None:
            if isinstance(value, str):
                progress.update(tasks[chain], status=value)
                return
            status = "" if value is None else f"{objective} {value:,.0f}"
            progress.update(tasks[chain], advance=1, status=status)
            done = int(progress.tasks[chain].completed)
            if not live and done * _LINES_PER_CHAIN % schedule.sweeps < _LINES_PER_CHAIN:
                line = f"chain {chain}: sweep {done}/{schedule.sweeps}, {status}"
                console.print(line.removesuffix(", "))

        yield on_sweep
