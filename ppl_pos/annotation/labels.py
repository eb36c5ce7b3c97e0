"""labels.tsv: the questions and their answers, which several programs may change."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from filelock import FileLock

from ppl_pos.annotation.faults import fault_list
from ppl_pos.annotation.sheet import LabelRow, read_rows, table, tag_cell
from ppl_pos.annotation.tagset import is_answer
from ppl_pos.annotation.text import RunText
from ppl_pos.corpus.reading import read
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import explained, regular_file
from ppl_pos.runs.learned.files import LABELS, contents
from ppl_pos.runs.run_files import TAGGED
from ppl_pos.runtime.display import as_cell
from ppl_pos.runtime.files import replacing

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
