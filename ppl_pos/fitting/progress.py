"""Showing how far the chains are, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ppl_pos.fitting.job import Job
from ppl_pos.runtime.display import printable
from ppl_pos.runtime.threads import OnSweep

_LINES_PER_CHAIN = 5


def announce(line: str, shown: bool) -> None:
    if line:
        error_console(shown).print(printable(line))


def describe_job(job: Job, memory: float | None) -> str:
    corpus = job.corpus
    return (
        f"Fitting {job.name} with {job.num_tags} classes to {corpus.frequencies.sum():,} tokens "
        f"of {len(corpus.vocabulary):,} word types in {corpus._num_sentences:,} sentences"
    ) + (f", in about {memory / 1e9:.1f} GB" if memory else "")


def error_console(shown: bool) -> Console:
    return Console(
        stderr=True, quiet=not shown, highlight=False, markup=False, emoji=False, soft_wrap=True
    )


@contextmanager
def show_progress(job: Job, objective: str, shown: bool) -> Iterator[OnSweep]:
    """Yields the function to call after each sweep. A log file gets lines in place of bars."""
    schedule = job.schedule
    console = error_console(shown)
    live = shown and (console.is_terminal or console.is_jupyter)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "{task.fields[status]}")
    with Progress("{task.description}", *columns, console=console, disable=not live) as progress:
        tasks = [
            progress.add_task(f"chain {chain}", total=schedule.sweeps, status="compiling")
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

        yield on_sweep
