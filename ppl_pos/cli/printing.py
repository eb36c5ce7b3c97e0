"""What the commands print, and the checks that no failed write is passed over."""

import io
import os
import re
import shlex
import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.cells import cell_len

from ppl_pos.catalogue import DEFAULT_MODEL, MODELS
from ppl_pos.runs.folder import has_checkpoint
from ppl_pos.runtime.display import printable

if TYPE_CHECKING:
    import pandas as pd

    from ppl_pos import Run
    from ppl_pos.analysis import Assumptions, Scores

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


_MANY_EMPTY = 0.1  # the share of empty classes from which splitting the others is suggested


def print_run(run: "Run", folder: Path) -> None:
    width = min(shutil.get_terminal_size((100, 0)).columns, 120)
    sizes = run._class_sizes
    labels = [f"{index:>5} {printable(name)}" for index, name in enumerate(run.class_names)]
    labels = _aligned(["class", *labels])
    for heading, cells in (("anchor", run.anchors), ("path", run.paths)):
        if cells:
            column = _aligned([heading, *map(printable, cells)])
            labels = [f"{label} {cell}" for label, cell in zip(labels, column, strict=True)]
    print(f"\n{labels.pop(0)} {'tokens':>9}  top words")
    for label, size, words in zip(labels, sizes, run.top_words(12), strict=True):
        line = f"{label} {size:>9,} "
        for rank, word in enumerate(map(printable, words)):
            if rank >= 3 and cell_len(f"{line} {word}") > width:
                break
            line += f" {word}"
        print(line.rstrip())
    if empty := np.count_nonzero(sizes == 0):
        print(f"The model left {empty:,} of the {len(sizes):,} classes empty.")
        if empty >= _MANY_EMPTY * len(sizes) and _can_be_split(run, len(sizes)):
            command = (
                f"ppl-pos export {shlex.quote(str(folder))} --format paths --tags {len(sizes)}"
            )
            print(f"To split the others into a hierarchy of {len(sizes):,}: {command}")
    if not any(run.class_names) and run._likely_tags:
        _print_likely_tags([tag for tag, _ in run._likely_tags], width)
    print()
    for line in map(printable, run.verdict.split("\n")):
        first = "  " if line.startswith("- ") else ""
        wrapper = textwrap.TextWrapper(width, first, f"{first}  ", break_on_hyphens=False)
        print(wrapper.fill(line))
    print()
    if scores := run.evaluate():
        print_scores(scores)
        print()
    print(f"Saved in {folder}")


def _can_be_split(run: "Run", classes: int) -> bool:
    return run._text._has_context and int(np.count_nonzero(run._text.frequencies)) >= classes


def _print_likely_tags(tags: list[str], width: int) -> None:
    listed = [
        f"{tag} {' '.join(str(number) for number, likely in enumerate(tags) if likely == tag)}"
        for tag in dict.fromkeys(filter(None, tags))
    ]
    line = f"Likely tags of the classes, as a guess from other languages: {'; '.join(listed)}"
    print(f"\n{textwrap.fill(line, width, subsequent_indent='  ')}")


def print_scores(scores_by_column: Mapping[str, "Scores"]) -> None:
    for column, scores in scores_by_column.items():
        share = getattr(scores, "accuracy", None)  # which only learned tags have
        accuracy = f"accuracy {share:.1%}, " if share else ""  # 0 is for another set of tags
        print(
            f"{column}: {accuracy}"
            f"many-to-one {scores.many_to_one:.1%}, one-to-one {scores.one_to_one:.1%}, "
            f"V-measure {scores.v_measure:.1%}, "
            f"variation of information {scores.variation_of_information:.2f} bits"
        )


def print_assumptions(by_column: Mapping[str, "Assumptions"]) -> None:
    for column, found in by_column.items():
        print(
            f"{column}: {found.anchored_tags:.1%} of tags have an anchor word, and "
            f"{found.unambiguous_words:.1%} of word types have one tag. With one tag a word, at "
            f"most {found.one_tag_accuracy:.1%} of tokens can be right."
        )
        tags = _aligned([printable(tag) for tag in found.anchors])
        for tag, anchor in zip(tags, found.anchors.values(), strict=True):
            print(f"  {tag} ", f"{printable(anchor[0])} ({anchor[1]:,})" if anchor else "(none)")


def print_grid(table: "pd.DataFrame", path: Path) -> None:
    formats = {"many_to_one": ".1%", "v_measure": ".1%", "log_joint": ",.0f", "seconds": ".1f"}
    columns = [
        [name, *map(printable, map(str, table[name]))] for name in ("corpus", "model", "seed")
    ]
    for name, format in formats.items():
        if table[name].notna().any():
            cells = ["" if np.isnan(value) else f"{value:{format}}" for value in table[name]]
            columns.append([name, *(cell.rjust(len(name)) for cell in cells)])
    errors = ["", *(error and f"failed: {printable(error)}" for error in table["error"])]
    for row in zip(*map(_aligned, columns), errors, strict=True):
        print("  ".join(row).rstrip())
    print(f"\nSaved in {path}")


def print_models() -> None:
    for name, model in MODELS.items():
        print(f"{name:<17}{model.description}{' (the default)' * (name == DEFAULT_MODEL)}")


def _aligned(cells: list[str]) -> list[str]:
    width = max(map(cell_len, cells))
    return [cell + " " * (width - cell_len(cell)) for cell in cells]


def print_how_to_go_on(folder: Path | None, how: str) -> None:
    """Say how to continue a fit that was stopped, if it has left a checkpoint."""
    if folder and has_checkpoint(folder):
        print(f"Stopped. To go on, {how}", file=sys.stderr, flush=True)
