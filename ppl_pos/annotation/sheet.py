"""A table of labels as text: written for a spreadsheet, and read as spreadsheets save it."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from ppl_pos.annotation.damage import CODE_PAGES, is_shown_by
from ppl_pos.annotation.text import CLOSE, OPEN, Text
from ppl_pos.corpus.formats.spreadsheets import SEPARATORS, split_rows
from ppl_pos.corpus.sources.encodings import UndecodableError, decode
from ppl_pos.errors import InputError

COLUMNS = ("sentence", "token", "word", "context", "tag", "suggestion", "check")

_NEEDED = ("sentence", "token", "word", "tag")
_NUMBER = re.compile(r"'?(\d{1,3}(?:[\s.,'\u2019]\d{3}){1,2}|\d{1,9})(?:[.,]0+)?")
_CONVERTED = re.compile(r".*\d.*|#.*")  # to a number, a date or an error
_FORMULA = re.compile(r"[-+=@\d]")


class Row(NamedTuple):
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
        """Whether it is one that we wrote. In a row that a user adds, it can be anything."""
        return OPEN in self.cells["context"] and CLOSE in self.cells["context"]

    @property
    def may_be_title(self) -> bool:
        return not self.place and not all(self.cells[name] for name in ("word", "tag"))

    def token_in(self, text: Text) -> int | None:
        """The token at its place, if the row still shows that token."""
        token = text.token_at(*place) if (place := self.place) else None
        return token if token is not None and self.shows(text, token) else None

    def shows(self, text: Text, token: int) -> bool:
        word, cell = text.word(token), self.cells["word"]
        if not self.has_context:
            return is_shown_by(word, cell)
        was_converted = word.lower() in ("true", "false") or (
            not word.isalpha() and _CONVERTED.fullmatch(cell) is not None
        )
        return (was_converted or is_shown_by(word, cell)) and is_shown_by(
            text.context(token), self.cells["context"]
        )

    def mismatch(self, text: Text) -> str:
        """Why it has no `token_in` the text."""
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


def read_rows(content: bytes, name: str, encoding: str | None, text: Text) -> list[Row]:
    """Without an `encoding`, a legacy code page is known by the words that it makes right."""
    for attempt in (None, encoding):
        with suppress(UndecodableError):
            return parse_rows(decode(content, name, attempt), name)
    readings = []
    for page in CODE_PAGES:
        with suppress(UndecodableError):
            readings.append(parse_rows(decode(content, name, page), name))
    rows = max(readings, key=lambda own: sum(row.token_in(text) is not None for row in own))
    for row in rows:
        if not all(cell.isascii() for c, cell in row.cells.items() if c not in ("word", "context")):
            raise InputError(
                f"{name}, line {row.line}: what was typed here is not UTF-8. Save the file as "
                "UTF-8, or name its encoding with --encoding"
            )
    return rows


def parse_rows(text: str, name: str) -> list[Row]:
    """A sort can put rows above the header. Anything else there is taken for a title."""
    for separator in SEPARATORS if text.strip() else ():
        lines = {line: cells for line, cells in split_rows(text, separator) if any(cells)}
        headers = (line for line in lines if set(_NEEDED) <= set(map(str.lower, lines[line])))
        if first := next(headers, None):
            names = [cell.lower() if cell.lower() in COLUMNS else cell for cell in lines.pop(first)]
            if twice := [column for column in COLUMNS if names.count(column) > 1]:
                raise InputError(f"{name} has two columns called '{twice[0]}': rename one")
            rows = (Row(line, _named(cells, names)) for line, cells in lines.items())
            return [row for row in rows if row.line > first or not row.may_be_title]
    if text.strip():
        raise NoTableError(f"{name} needs a header with the columns {', '.join(_NEEDED)}")
    return []


def table(rows: Iterable[Mapping[str, str]]) -> bytes:
    """With tabs, in UTF-8. The user's own columns follow ours."""
    rows = list(rows)
    header = list(dict.fromkeys([*COLUMNS, *(column for row in rows for column in row)]))
    lines = [header, *([row.get(column, "") for column in header] for row in rows)]
    return "".join("\t".join(map(_quoted, cells)) + "\n" for cells in lines).encode()


def tag_cell(tag: str) -> str:
    """As `as_cell`, but tags are typed, and Penn's closing quote must not lose its apostrophe."""
    return f"'{tag}" if _FORMULA.match(tag) else tag


def _named(cells: list[str], names: list[str]) -> dict[str, str]:
    named = dict.fromkeys([*COLUMNS, *filter(None, names)], "")
    for number, cell in enumerate(cells, start=1):
        name = names[number - 1] if number <= len(names) else ""
        if cell:
            named[name if name and name not in names[: number - 1] else f"column {number}"] = cell
    return named


def _quoted(cell: str) -> str:
    cell = cell.replace("\t", " ")
    return '"' + cell.replace('"', '""') + '"' if cell[:1] == '"' or "\n" in cell else cell
