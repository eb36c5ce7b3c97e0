"""A row of a table, as spreadsheets and people write it."""

import re
from collections.abc import Iterator
from functools import cache

SEPARATORS = "\t;,"


def split_cells(line: str, separator: str) -> list[str]:
    """Split a row into stripped cells. A quote that does not enclose its cell is a character.

    The `csv` module would take such a quote, which is a common word, to open a cell of many lines.
    """
    return [_content(match) for match in _cell(separator).finditer(line + separator)]


def split_rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's first line, from 1, and its cells. A quoted cell may hold line breaks."""
    cells, line, first = list[str](), 1, 1
    for match in _cell(separator + "\n").finditer(text + "\n"):
        cells.append(_content(match))
        line += match[0].count("\n")
        if match[0][-1] == "\n":
            yield first, cells
            cells, first = [], line


def _content(cell: re.Match[str]) -> str:
    return (cell[2] if cell[1] is None else cell[1].replace('""', '"')).strip()


@cache
def _cell(ends: str) -> re.Pattern[str]:
    return re.compile(f'(?: *"((?:[^"\t]|"")*+)" *|([^{ends}]*))[{ends}]')
