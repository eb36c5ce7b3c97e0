"""Printing results, so that no failed write is passed over, and warnings."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ppl_pos.runtime.display import printable

_COUNT = re.compile(r"(?<= )[\d,]+(?= )")


@contextmanager
def checked_output() -> Iterator[None]:
    """Make the block end the command with an error, unless all that it prints is written."""
    given = sys.stdout
    if isinstance(given, io.TextIOWrapper):
        given.reconfigure(errors="backslashreplace")
        # Under PYTHONUNBUFFERED, Python ignores that a write took only some of its bytes.
        if isinstance(given.buffer, io.RawIOBase):
            buffered = _Borrowing(given.buffer)
            sys.stdout = io.TextIOWrapper(
                buffered, given.encoding, given.errors, line_buffering=True
            )
    try:
        yield
    finally:
        try:
            write_out("")
        finally:
            sys.stdout = given


class _Borrowing(io.BufferedWriter):
    """A buffer over a file that belongs to someone else."""

    def close(self) -> None:
        """Leave the file open for its owner."""


def write_out(text: str) -> None:
    """Print in UTF-8, at once. A reader that stops early, as `head` does, is no error."""
    try:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for what is left over
        is_unread = isinstance(error, BrokenPipeError)
        if text or not is_unread:
            sys.exit(0 if is_unread else f"error: cannot write the output: {error.strerror}")


def show_warnings_once() -> None:
    """Show a warning as one line, and not again with other counts, as each piece would give it."""
    shown = set[str]()

    def format_once(message: Any, *_: object, **__: object) -> str:
        if (kind := _COUNT.sub("", str(message))) in shown:
            return ""
        shown.add(kind)
        return f"warning: {printable(str(message))}\n"

    warnings.formatwarning = format_once
