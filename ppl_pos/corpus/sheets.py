"""Reading the sheets that users type: dictionaries, tag lists, classes.tsv and labels.tsv."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ppl_pos.corpus.formats.binary import is_binary, sheet_text
from ppl_pos.corpus.formats.cells import SEPARATORS, split_rows
from ppl_pos.corpus.sources.decoding import UndecodableError, decode
from ppl_pos.errors import InputError

CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258",
    "cp874", "cp932", "cp936", "cp949", "cp950", "mac_roman",
)  # fmt: skip

_QUOTED = re.compile('".+"')
_FENCE = re.compile(r"^```[a-z]*$", re.MULTILINE)  # of Markdown, copied along with a table


class SheetLayout(NamedTuple):
    """What one kind of sheet looks like."""

    # For each column that a header must have, patterns of its title, with the best first.
    titles: Mapping[str, Sequence[str]]
    is_sortable: bool = False  # whether rows may stand above the header, and not only a title
    separators: str = SEPARATORS  # that it may have if it has no header


class Sheet(NamedTuple):
    """The cells of a file, as a spreadsheet would show them."""

    name: str
    rows: dict[int, list[str]]  # by their first lines, from 1, without the header and empty rows
    separator: str  # "" if each line is one cell
    header_line: int  # 0 if there is no header that the layout knows
    header: list[str]  # with the layout's names for the columns that it knows
    is_encoding_known: bool = True

    def cell(self, line: int, column: str) -> str:
        return "".join(self.rows[line][self.header.index(column) :][:1])

    def check_typed(self, line: int, cells: Iterable[str]) -> None:
        """Refuse cells that another code page would read otherwise."""
        if not self.is_encoding_known and not all(map(str.isascii, cells)):
            raise InputError(
                f"{self.name}, line {line}: what was typed here is not UTF-8. Save the file as "
                "UTF-8, or name its encoding with --encoding"
            )


def read_sheet(
    content: bytes,
    name: str,
    encoding: str | None,
    layout: SheetLayout,
    rating: Callable[[Sheet], int] | None = None,
) -> Sheet:
    """Decode and split a sheet. The caller passes the cells that it uses to `check_typed`.

    rating: how much of a reading is right, which chooses among code pages if none is named.
    """
    for attempt in (None, encoding):  # the option may be meant for another file
        with suppress(UndecodableError):
            return parse_sheet(decode_sheet(content, name, attempt), name, layout)
    readings = _in_code_pages(content, name, layout)
    return (max(readings, key=rating) if rating else next(readings))._replace(
        is_encoding_known=False
    )


def decode_sheet(content: bytes, name: str, encoding: str | None) -> str:
    """Decode a file. An Excel workbook becomes rows with tabs."""
    return sheet_text(content, name) if is_binary(content) else decode(content, name, encoding)


def parse_sheet(text: str, name: str, layout: SheetLayout) -> Sheet:
    """Split a sheet by the separator that shows its header, or else by that of most rows."""
    text, tables = _FENCE.sub("", text), {}
    for separator in SEPARATORS:
        rows = {line: cells for line, cells in split_rows(text, separator) if any(cells)}
        tables[separator], widest = rows, 0
        for line, cells in rows.items():
            width = sum(map(bool, cells))
            if (layout.is_sortable or width > widest) and (header := _header(cells, layout)):
                del rows[line]
                return Sheet(name, rows, separator, line, header)
            widest = max(widest, width)
    split = {mark: sum(len(row) > 1 for row in tables[mark].values()) for mark in layout.separators}
    has_tabs = any(sum(map(bool, row)) > 1 for row in tables["\t"].values())
    separator = "\t" if has_tabs else max(split, key=split.__getitem__)
    if has_tabs or 2 * split[separator] > len(tables[separator]):
        return Sheet(name, tables[separator], separator, 0, [])
    lines = {n: line for n, line in enumerate(map(str.strip, text.split("\n")), start=1) if line}
    if all(map(_QUOTED.fullmatch, lines.values())):  # one column, as a spreadsheet saves it
        return Sheet(name, tables["\t"], "\t", 0, [])
    return Sheet(name, {number: [line] for number, line in lines.items()}, "", 0, [])


def sheet_bytes(rows: Iterable[Iterable[str]]) -> bytes:
    """Write rows with tabs, in UTF-8, so that they are read back as they are."""
    return "".join("\t".join(map(_quoted, cells)) + "\n" for cells in rows).encode()


def _in_code_pages(content: bytes, name: str, layout: SheetLayout) -> Iterator[Sheet]:
    for page in CODE_PAGES:  # the last has a letter for every byte
        with suppress(UndecodableError):
            yield parse_sheet(decode(content, name, page), name, layout)


def _header(cells: list[str], layout: SheetLayout) -> list[str] | None:
    places = {}
    for column, titles in layout.titles.items():
        found = (
            place
            for title in titles
            for place, cell in enumerate(cells)
            if re.fullmatch(title, cell, re.IGNORECASE)
        )
        if (place := next(found, None)) is None:
            return None
        places[place] = column
    header = [places.get(place, cell) for place, cell in enumerate(cells)]
    # A column that lost to a better title must not be found in its place.
    return [
        cell.title() if cell in layout.titles and place not in places else cell
        for place, cell in enumerate(header)
    ]


def _quoted(cell: str) -> str:
    cell = cell.replace("\t", " ")
    return '"' + cell.replace('"', '""') + '"' if cell[:1] == '"' or "\n" in cell else cell
