"""Messages and progress bars on standard error."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ppl_pos.runtime.display import printable


def announce(line: str, shown: bool) -> None:
    """Print a line on standard error, if `shown` is true and the line is not empty."""
    if line:
        error_console(shown).print(printable(line))


def is_live() -> bool:
    """Tell whether standard error can show bars that move: a terminal or a notebook."""
    console = error_console(shown=True)
    return console.is_terminal or console.is_jupyter


def error_console(shown: bool) -> Console:
    return Console(
        stderr=True, quiet=not shown, highlight=False, markup=False, emoji=False, soft_wrap=True
    )


_LINES = 5  # of progress, where there can be no bar

Step = TypeVar("Step")


def tracked(steps: Sequence[Step], label: str, shown: bool) -> Iterator[Step]:
    """Yield the steps under a bar, or in a log file with a line at each fifth of them."""
    console, live = error_console(shown), shown and is_live()
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, disable=not live)
    task, total = bar.add_task(label, total=len(steps)), len(steps)
    with bar if live else nullcontext():
        for done, step in enumerate(steps, 1):
            yield step
            bar.update(task, completed=done)
            if not live and done * _LINES % total < _LINES:
                console.print(f"{label}: {done}/{total}")
