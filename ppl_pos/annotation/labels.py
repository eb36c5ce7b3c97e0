"""labels.tsv: the questions and their answers, which several programs may change.

It is written for a spreadsheet, and read as spreadsheets save it, even through a legacy code
page.
"""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from anyascii import anyascii
from filelock import FileLock

from ppl_pos.annotation.tagset import fault_list, is_answer
from ppl_pos.annotation.text import CLOSE, OPEN, RunText
from ppl_pos.corpus.reading import read
from ppl_pos.corpus.sheets import CODE_PAGES, Sheet, SheetLayout, read_sheet, sheet_bytes
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import explained, regular_file
from ppl_pos.runs.learned.files import LABELS, contents
from ppl_pos.runs.run_files import TAGGED
from ppl_pos.runtime.display import as_cell, from_cell
from ppl_pos.runtime.files import replacing

_UNDEFINED = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}  # Windows passes such bytes on


def is_shown_by(text: str, cell: str) -> bool:
    """Tell whether a cell holds the text, allowing for our apostrophe and a code page's damage."""
    cells = {cell, from_cell(cell)}
    if text in cells:
        return True
    wanted, found = _plain(text), set(map(_plain, cells))
    if wanted in found or any(_has_lost_letters(wanted, shown) for shown in found):
        return True
    return not text.isascii() and any(_misread(text, page) in found for page in CODE_PAGES)


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _has_lost_letters(text: str, cell: str) -> bool:
    """Tell whether the cell is the text with "?" or ASCII for letters that a code page lacks."""
    beyond_utf16 = "".join("\ufffd\ufffd" if ord(c) > 0xFFFF else c for c in text)
    return any(
        len(form) == len(cell)
        and all(
            letter == saved or (not letter.isascii() and saved in ("?", "\ufffd", anyascii(letter)))
            for letter, saved in zip(form, cell, strict=True)
        )
        for form in {text, beyond_utf16}
    )


def _misread(text: str, page: str) -> str:
    """Return what a spreadsheet shows if it opens UTF-8 text in this code page."""
    return _plain(text.encode().decode(page, "surrogateescape").translate(_UNDEFINED))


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


REMOVED = "labels-removed.tsv"
_LAST_SEEN, _LOCK = ".labels-last-seen.tsv", ".labels.lock"
_EARLIER, _REVIEWED = "earlier", "reviewed"  # columns that a row gets when it needs them
_SAVED_AS = ("csv", "txt", "xlsx", "xls", "ods")


class Label(NamedTuple):
    """One row of labels.tsv: a question, and its answer if it has one."""

    tag: str  # "" until it is answered
    cells: Mapping[str, str]  # of its row, but for the tag
    where: str = ""  # the file and line that it was read from

    @classmethod
    def new(
        cls, text: RunText, token: int, suggestion: str = "", is_check: bool = False
    ) -> "Label":
        notes = {"suggestion": tag_cell(suggestion), "check": "yes" * is_check}
        return cls("", _cells_of(text, token) | notes)

    @classmethod
    def of_row(cls, row: LabelRow, text: RunText, token: int, name: str) -> "Label":
        """Make a label from a row, with the word and context restored from the text."""
        return cls(row.tag, row.cells | _cells_of(text, token), f"{name}, line {row.line}")

    @property
    def is_check(self) -> bool:
        return bool(self.cells["check"])

    @property
    def earlier(self) -> str:
        """The answer that was last replaced or taken back, if any."""
        return LabelRow(0, {"tag": self.cells.get(_EARLIER, "")}).tag

    @property
    def is_reviewed(self) -> bool:
        """Whether its tag was chosen or kept in a review."""
        return self.cells.get(_REVIEWED) == tag_cell(self.tag)

    def with_tag(self, tag: str, is_reviewed: bool = False) -> "Label":
        """Return the label with another tag. Its row keeps a copy of the answer that goes."""
        notes = {_REVIEWED: tag_cell(tag)} if is_reviewed else {}
        if not is_reviewed and self.cells.get(_REVIEWED):  # as when a review is taken back
            notes[_REVIEWED] = ""
        if is_answer(self.tag) and tag != self.tag:
            notes[_EARLIER] = tag_cell(self.tag)
        return Label(tag, {**self.cells, **notes}, self.where)


Labels: TypeAlias = dict[int, Label]
"""By token, in the order of the rows."""


class LabelFile:
    """Reads and edits labels.tsv under a lock, and keeps a copy of any answer that goes."""

    def __init__(self, folder: Path, text: RunText, encoding: str | None) -> None:
        self._folder, self._text, self._encoding = folder, text, encoding
        self.path, self._lock = folder / LABELS, FileLock(folder / _LOCK)
        self._content: bytes | None = None
        self._labels: Labels = {}
        self.lost: Labels = {}  # answers that another program has dropped from the file
        self._text_stamp = self._stamp()

    def peek(self) -> Labels:
        """Read the file, and write nothing."""
        return self._matched(self._saved_rows(LABELS))

    def read(self) -> Labels:
        with self.locked():
            content = contents(self._folder, LABELS).get(LABELS, b"")
            if content != self._content:
                labels = self._matched(
                    read_rows(content, str(self.path), self._encoding, self._text)
                )
                self._keep_removed(labels)
                self._content, self._labels = content, labels
            back = (t for t in self.lost if t in self._labels and is_answer(self._labels[t].tag))
            for token in list(back):
                del self.lost[token]
            return dict(self._labels)

    def settle_lost(self, restore: bool) -> None:
        """Put the `lost` answers back, or else leave them in labels-removed.tsv alone."""
        with self.locked():
            with self.editing() as labels:
                labels |= self.lost if restore else {}
            self.lost.clear()

    @contextmanager
    def editing(self) -> Iterator[Labels]:
        """Yield the labels to change, and write the changes on leaving."""
        with self.locked():
            labels = self.read()
            yield labels
            if labels != self._labels:
                content = _table(labels)
                self._write(LABELS, content)
                self._write(_LAST_SEEN, content)
                self._content, self._labels = content, self._with_lines(labels)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and commands from the answers. A spreadsheet ignores this lock."""
        lock = self._folder / _LOCK
        self._check_run()  # first, as the lock would make a missing folder anew
        with explained(self._folder):
            if lock.is_symlink() or (lock.exists() and regular_file(lock).stat().st_nlink > 1):
                lock.unlink()
            self._lock.acquire()
        try:
            yield
        finally:
            self._lock.release()

    def warn_of_newer_copies(self) -> None:
        """Warn if a spreadsheet has saved the answers under another file extension."""
        for copy in (self.path.with_suffix(f".{ending}") for ending in _SAVED_AS):
            with suppress(OSError):
                if copy.stat().st_mtime > self.path.stat().st_mtime:
                    warnings.warn(
                        f"{copy} is newer than {LABELS}, and is not read. If it has answers, add "
                        "them with --labels",
                        stacklevel=3,
                    )

    def set_aside(self, rows: Iterable[Mapping[str, str]]) -> None:
        """Keep answers that labels.tsv no longer has."""
        earlier = [row.cells for row in self._saved_rows(REMOVED)]
        self._write(REMOVED, table([*earlier, *rows]))

    def _stamp(self) -> tuple[int, int]:
        """Return what shows a change to the run's text."""
        try:
            status = (self._folder / TAGGED).stat()
        except OSError:
            raise InputError(
                f"the run is no longer in {self._folder}. If it was moved or renamed, move it "
                "back, or start ppl-pos annotate on its new name"
            ) from None
        return status.st_size, status.st_mtime_ns

    def _check_run(self) -> None:
        """Refuse to go on if the folder has moved, or now holds a run of another text."""
        if (stamp := self._stamp()) != self._text_stamp:
            if read(self._folder / TAGGED, format="conllu").sentences != self._text.sentences:
                raise InputError(
                    f"{self._folder} now holds a run of another text: start ppl-pos annotate again"
                )
            self._text_stamp = stamp

    def _matched(self, rows: list[LabelRow]) -> Labels:
        """Match rows to tokens, and refuse those that match none or contradict each other."""
        labels, faults = Labels(), []
        for row in rows:
            if (token := row.token_in(self._text)) is None:
                faults.append(f"{self.path}, line {row.line}: {row.mismatch(self._text)}")
                continue
            label, other = Label.of_row(row, self._text, token, str(self.path)), labels.get(token)
            if other and is_answer(other.tag) and is_answer(label.tag) and other.tag != label.tag:
                faults.append(f"{label.where}: the same token is {other.tag} in {other.where}")
            elif not (other and is_answer(other.tag)):
                labels[token] = label
        if faults:
            advice = (
                "Correct or delete each such row. If the run has a new text, rename the file and "
                "give it to --labels, which finds the tokens by their contexts"
            )
            raise InputError(fault_list(faults, advice))
        return labels

    def _keep_removed(self, labels: Labels) -> None:
        """Set aside the answers that have gone from the file since it was last seen, and warn.

        A spreadsheet that was open all along saves over whatever the page has added since.
        """
        kept = {self._text.place(token) for token, label in labels.items() if is_answer(label.tag)}
        last_seen = self._saved_rows(_LAST_SEEN)
        if gone := [row for row in last_seen if is_answer(row.tag) and row.place not in kept]:
            self.set_aside(row.cells for row in gone)
        # After a fit to a new text, the old rows have to go, and that is no surprise.
        if gone and all(row.token_in(self._text) is not None for row in last_seen):
            self.lost |= self._matched(gone)
            warnings.warn(
                f"{self.path} has lost {len(gone):,} of its answers. If you did not mean to remove "
                f"them, get them back with --labels {self._folder / REMOVED}",
                stacklevel=4,
            )
        if labels or last_seen:
            self._write(_LAST_SEEN, _table(labels))

    def _saved_rows(self, name: str) -> list[LabelRow]:
        content = contents(self._folder, name).get(name, b"")
        return read_rows(content, str(self._folder / name), self._encoding, self._text)

    def _with_lines(self, labels: Labels) -> Labels:
        """Give each label the line at which it now stands in the file."""
        numbered, line = Labels(), 2
        for token, label in labels.items():
            numbered[token] = label._replace(where=f"{self.path}, line {line}")
            line += 1 + "".join(label.cells.values()).count("\n")
        return numbered

    def _write(self, name: str, content: bytes) -> None:
        try:
            with replacing(self._folder / name) as file:
                file.write(content)
        except OSError as error:
            raise InputError(
                f"cannot write {self._folder / name}: {error.strerror or error}"
                + ". If a spreadsheet has it open, close it" * isinstance(error, PermissionError)
            ) from error


def cells_with_tag(label: Label) -> dict[str, str]:
    return {**label.cells, "tag": tag_cell(label.tag)}


def _table(labels: Labels) -> bytes:
    return table(map(cells_with_tag, labels.values()))


def _cells_of(text: RunText, token: int) -> dict[str, str]:
    sentence, position = text.place(token)
    word, context = as_cell(text.word(token)), as_cell(text.context(token))
    return {"sentence": str(sentence), "token": str(position), "word": word, "context": context}
