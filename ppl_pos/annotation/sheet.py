"""A table of labels as text: written for a spreadsheet, and read as spreadsheets save it."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ppl_pos.annotation.damage import is_shown_by
from ppl_pos.annotation.text import CLOSE, OPEN, RunText
from ppl_pos.corpus.sheets import Sheet, SheetLayout, read_sheet, sheet_bytes
from ppl_pos.errors import InputError

COLUMNS = ("sentence", "token", "word", "context", "tag", "suggestion", "check")

_LAYOUT = SheetLayout(
    {name: [name] for name in ("sentence", "token", "word", "tag")}, is_sortable=True
)
_NUMBER = re.compile(r"'?(\d{1,3}(?:[\s.,'\u2019]\d{3}){1,2}|\d{1,9})(?:[.,]0+)?")
_CONVERTED = re.compile(r".*\d.*|#.*")  # to a number, a date or an error
_FORMULA = re.compile(r"[-+=@\d]")


class LabelRow(NamedTuple):
    """A row of a table of labels, before it is matched to a token."""

    line: int
    cells: dict[str, str]  # by column, with all of COLUMNS

    @property
    def tag(self) -> str:
        cell = self.cells["tag"]
        return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell, 1) else cell

    @property
    def place(self) -> tuple[int, int] | None:
        sentence, token = (_NUMBER.fullmatch(self.cells[name]) for name in ("sentence", "token"))
        if not (sentence and token):
            return None
        return int(re.sub(r"\D", "", sentence[1])), int(re.sub(r"\D", "", token[1]))

    @property
    def has_context(self) -> bool:
        """Whether the context marks its word. In a row that a user adds, it can be anything."""
        return OPEN in self.cells["context"] and CLOSE in self.cells["context"]

    @property
    def may_be_title(self) -> bool:
        return not self.place and not all(self.cells[name] for name in ("word", "tag"))

    def token_in(self, text: RunText) -> int | None:
        """Return the token at the row's place, if the row still shows that token."""
        token = text.token_at(*place) if (place := self.place) else None
        return token if token is not None and self.shows(text, token) else None

    def shows(self, text: RunText, token: int) -> bool:
        """Tell whether the row has this token's word and context, as a spreadsheet saves them."""
        word, cell = text.word(token), self.cells["word"]
        if not self.has_context:
            return is_shown_by(word, cell)
        was_converted = word.lower() in ("true", "false") or (
            not word.isalpha() and _CONVERTED.fullmatch(cell) is not None
        )
        return (was_converted or is_shown_by(word, cell)) and is_shown_by(
            text.context(token), self.cells["context"]
        )

    def mismatch(self, text: RunText) -> str:
        """Explain why the row matches no token of the text."""
        if not (place := self.place):
            cells = f"{self.cells['sentence']!r} and {self.cells['token']!r}"
            return f"{cells} are not the numbers of a sentence and a token"
        if (token := text.token_at(*place)) is None:
            return f"the text has no token {place[1]} in sentence {place[0]}"
        where = f"token {place[1]} of sentence {place[0]}"
        if not is_shown_by(text.word(token), self.cells["word"]):
            return f"{where} is {text.word(token)!r}, and the row has {self.cells['word']!r}"
        return f"{where} has another context: {text.context(token)}"


class NoTableError(InputError):
    """The text has no header with the columns of labels."""


def read_rows(content: bytes, name: str, encoding: str | None, text: RunText) -> list[LabelRow]:
    """Read a table of labels.

    Without an `encoding`, it takes the legacy code page under which most rows match the text.
    """

    def rating(sheet: Sheet) -> int:
        return sum(row.token_in(text) is not None for row in _rows(sheet))

    rows = _rows(sheet := read_sheet(content, name, encoding, _LAYOUT, rating))
    for row in rows:
        sheet.check_typed(row.line, (row.cells[c] for c in row.cells.keys() - {"word", "context"}))
    return rows


def _rows(sheet: Sheet) -> list[LabelRow]:
    """Name the cells of each row by the header.

    A sort can put rows above the header. Anything else there is taken for a title.
    """
    if sheet.rows and not sheet.header:
        needed = ", ".join(_LAYOUT.titles)
        raise NoTableError(f"{sheet.name} needs a header with the columns {needed}")
    names = [cell.lower() if cell.lower() in COLUMNS else cell for cell in sheet.header]
    if twice := [column for column in COLUMNS if names.count(column) > 1]:
        raise InputError(f"{sheet.name} has two columns called '{twice[0]}': rename one")
    rows = (LabelRow(line, _named(cells, names)) for line, cells in sheet.rows.items())
    return [row for row in rows if row.line > sheet.header_line or not row.may_be_title]


def table(rows: Iterable[Mapping[str, str]]) -> bytes:
    """Write rows with tabs, in UTF-8. The user's own columns follow ours."""
    rows = list(rows)
    header = list(dict.fromkeys([*COLUMNS, *(column for row in rows for column in row)]))
    return sheet_bytes([header, *([row.get(column, "") for column in header] for row in rows)])


def tag_cell(tag: str) -> str:
    """Write a tag as a cell, with an apostrophe only if it would be read as a formula or number.

    `as_cell` would not do: users type tags, and Penn's closing quote must keep its apostrophes.
    """
    return f"'{tag}" if _FORMULA.match(tag) else tag


def _named(cells: list[str], names: list[str]) -> dict[str, str]:
    named = dict.fromkeys([*COLUMNS, *filter(None, names)], "")
    for number, cell in enumerate(cells, start=1):
        name = names[number - 1] if number <= len(names) else ""
        if cell:
            named[name if name and name not in names[: number - 1] else f"column {number}"] = cell
    return named
