"""The cells of a table, or of a file with a token a line: splitting rows, and adding tags."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

from ppl_pos.corpus.document import MACHINE, TagDocument
from ppl_pos.corpus.formats.base import Token, without_added_cells
from ppl_pos.corpus.formats.interlinear import Phrase, Word, labelled, name_beside
from ppl_pos.runtime.display import as_cell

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


_NAME = re.compile(rf"(?<![\w-]){MACHINE}[\w-]*")
_PREFIX = re.compile(rf"{_NAME.pattern}=")


class TableReading(NamedTuple):
    """What was read from a table, and from where. A row is known by its last line, from 1."""

    sentences: Sequence[Sequence[Token]]
    rows: Sequence[int]  # that of each token
    separator: str
    quotes: bool  # whether a cell may be in quotes
    headers: Sequence[int] = ()
    widths: Mapping[int, int] = {}  # the cells in every row, where rows can lack some
    between: str = " "  # what parts the words in a cell
    is_tokenized: bool = False  # whether punctuation was split off them


def without_our_marks(text: str, named: Sequence[str]) -> str:
    """Hide the cells that were added to a table without a header, unless tags are named."""
    return _PREFIX.sub("", text) if MACHINE in text and all(named) else without_added_cells(text)


def with_column(text: str, source: str, table: TableReading, tag: TagDocument) -> str:
    """Add a last column with each row's tags, after one with its words if those had to be split.

    Without a header to name the column, each cell does, as in ppl-pos=NOUN.
    """
    places = iter(table.rows)
    words = [[Word(form, place=next(places)) for form, _ in tokens] for tokens in table.sentences]
    phrases = [Phrase([word for word in each if word.form.strip()]) for each in words]
    labels = (label for _, label in labelled(phrases, source, tag))
    by_row = defaultdict(list)
    for word in (word for each in words for word in each):
        by_row[word.place].append((word.form, next(labels) if word.form.strip() else ""))
    lines = text.split("\n")
    name = name_beside(_NAME.findall(text))
    names = [f"{name}-words", name] if table.is_tokenized else [name]
    width = max(table.widths.values(), default=0)
    for row in {*table.headers, *by_row, *table.widths}:
        line, pairs = lines[row - 1], by_row.get(row, [])
        cells = [_joined([pair[i] for pair in pairs], table) for i in (0, 1)][-len(names) :]
        if row in table.headers:
            cells = names
        elif not table.headers:
            cells = [f"{name}={cell}" for name, cell in zip(names, cells, strict=True)]
        cells = [""] * (width - table.widths.get(row, width)) + [
            _written_cell(c, table) for c in cells
        ]
        end = len(line.rstrip(" " if table.widths else None))
        lines[row - 1] = table.separator.join([line[:end], *cells]) + line[end:]
    return "\n".join(lines)


def _joined(items: Sequence[str], table: TableReading) -> str:
    has_spaces = table.separator == " " or (len(items) > 1 and table.between == " ")
    return table.between.join(("_" if has_spaces else " ").join(item.split()) for item in items)


def _written_cell(content: str, table: TableReading) -> str:
    if content.startswith(("=", "+", "-", "@")) and table.widths:  # or it would be a formula
        content = as_cell(content)
    if not table.quotes:
        return content.replace(table.separator, "_")
    is_plain = table.separator not in content and '"' not in content
    return content if is_plain else '"' + content.replace('"', '""') + '"'
