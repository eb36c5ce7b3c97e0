"""Telling a dictionary's title and header from its entries, in any language."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

_LONGEST_TITLE = 3  # lines
_SHORT = 4  # letters, as in the tags Det and NOUN, which one list may mix
_LABEL = re.compile(r"[UX]?POS|TAGS?|CLASS")  # many languages borrow these


class DictionaryRow(NamedTuple):
    """A line of a dictionary, split into its words and its classes."""

    words: list[str]
    names: list[str]  # of classes
    split: bool  # by a tab or a colon, as a title would not be


class HeadingDetector:
    """Judges a dictionary's first rows by the text and by the rows below them.

    One that shares a class with a row below is an entry. Another may be a heading, if the text
    lacks its word, or if its classes are written unlike all those below.
    """

    def __init__(
        self, rows: list[DictionaryRow], is_word: Callable[[str], bool] | None, prototypes: bool
    ) -> None:
        self._rows, self._is_word, self._prototypes = rows, is_word, prototypes

    def heading(self) -> int:
        """Count the rows at the top that are a title or a header."""
        for count in range(min(_LONGEST_TITLE + 1, len(self._rows) - 1), 0, -1):
            (*title, last), body = self._rows[:count], _RowsBelow(self._rows[count:])
            if all(self._is_title(row, body) for row in title) and (
                self._is_header(last, body, first=all(map(body.is_loose, title)))
            ):
                return count
        return 0

    def is_doubtful(self, count: int) -> bool:
        """Whether the row below a heading of this length could still be a header."""
        if len(self._rows) <= count or any(row.split for row in self._rows[:count]):
            return False
        row, body = self._rows[count], _RowsBelow(self._rows[count + 1 :])
        if not row.names or not body.could_follow(row):
            return False
        if not body.size:
            return not (self._prototypes or "".join(row.names).isupper())
        return body.differs_from(row) if self._prototypes else not body.resembles(row)

    def _is_title(self, row: DictionaryRow, body: "_RowsBelow") -> bool:
        if body.is_loose(row):
            return not (body.names & set(row.names) or body.resembles(row))
        return self._is_header(row, body, first=False)

    def _is_header(self, row: DictionaryRow, body: "_RowsBelow", first: bool) -> bool:
        """Tell whether a row is a header and no entry.

        first: whether no row above could be the header, so that less evidence will do.
        """
        if not body.could_follow(row) or body.resembles(row):
            return False
        absent = self._is_word is not None and not any(map(self._is_word, row.words))
        if not row.names:  # a title, or an entry that lacks its class
            return absent or self._prototypes
        if self._prototypes:
            return absent and body.differs_from(row)
        if absent:
            return first or body.differs_from(row)
        is_long = len(" ".join(row.names)) > max(_SHORT, *map(len, body.names), 0)
        is_foreign = not {script for script, _ in _styles(row.names)} <= body.scripts
        return body.size > 1 and body.differs_from(row) and (is_long or is_foreign)


class _RowsBelow:
    """The rows below one that is in question."""

    def __init__(self, rows: list[DictionaryRow]) -> None:
        self.size, self.names = len(rows), {name for row in rows for name in row.names}
        self._split = 2 * sum(row.split for row in rows) > len(rows)
        self._styles = _styles(self.names)
        self._word_cases = {_case(word) for row in rows[:1000] for word in row.words}
        self.scripts = {script for script, _ in self._styles}

    def is_loose(self, row: DictionaryRow) -> bool:
        """Tell whether a row lacks the columns that these have."""
        return not row.names or (self._split and not row.split)

    def could_follow(self, row: DictionaryRow) -> bool:
        """Tell whether a row could head these: it has letters, and none of their classes."""
        has_letters = _styles(row.words) and (_styles(row.names) or not row.names)
        return bool(has_letters) and self.names.isdisjoint(row.names)

    def differs_from(self, row: DictionaryRow) -> bool:
        """Tell whether a row has a class in a script or case that none of these has."""
        return not _styles(row.names) <= self._styles

    def resembles(self, row: DictionaryRow) -> bool:
        """Tell whether a row has tags in capitals beside a word that is not, as these do."""
        longest = max(map(len, self.names), default=0) + 2
        return (
            bool(row.names)
            and not self.differs_from(row)
            and all(
                n.isupper() and len(n) <= longest and not _LABEL.fullmatch(n) for n in row.names
            )
            and all(_case(word) in {"lower", "none", *self._word_cases} for word in row.words)
        )


def _styles(cells: list[str] | set[str]) -> set[tuple[str, str]]:
    """Return the script and the case of each cell that has a letter."""
    letters = {cell: next(filter(str.isalpha, cell), "") for cell in cells}
    return {
        (unicodedata.name(letter, "").partition(" ")[0], _case(cell))
        for cell, letter in letters.items()
        if letter
    }


def _case(cell: str) -> str:
    if cell.lower() == cell.upper():
        return "none"
    return "upper" if cell.isupper() else "lower" if cell.islower() else "mixed"
