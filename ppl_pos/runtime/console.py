"""Telling the user what is going on, on standard error."""

from rich.console import Console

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
