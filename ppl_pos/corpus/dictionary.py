"""Reading a tag dictionary, a lexicon, or prototype words for named classes.

Its title and header, which may be in any language, are told from its entries by how they look.
"""

import re
import unicodedata
import warnings
from collections.abc import Callable, Collection
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ppl_pos.corpus.document import NO_VALUE, UNIVERSAL
from ppl_pos.corpus.lexicons import Entry, lexicon_entries, split_list, words_and_stems
from ppl_pos.corpus.sheets import Sheet, SheetLayout, decode_sheet, parse_sheet
from ppl_pos.corpus.sources.decoding import read_bytes
from ppl_pos.errors import InputError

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
        lists_letters = len(row.words) > 1 and all(len(word) == 1 for word in row.words)
        if not row.names or lists_letters or not body.could_follow(row):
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


_WORDS = ["(word|form|token)s?", "(head ?word|lexeme( form)?|lemma|stem|entry|lx)s?"]
_TAGS = [
    r"u?pos|parts?[ _-]of[ _-]speech|ps|grammatical[ _-](info\.?|category)|word[ _-]class",
    "tags?|xpos|category",
    "class(es)?",  # beside the others, it is rather the class of a noun
]
_LAYOUT = SheetLayout({"word": _WORDS, "tags": _TAGS})
_SPACED_HEADER = re.compile(rf"({_WORDS[0]}) +(tags?|class(es)?|[ux]?pos)", re.IGNORECASE)
_COMMENT = re.compile(r"^# [^\t\n]*$", re.MULTILINE)
_PROTOTYPES = re.compile(r"(\S+):\s+(.*)")
_JOINED_NAMES = re.compile(r"\w[,;]")
_PARTS_OF_SPEECH = frozenset({
    "noun", "verb", "adjective", "adverb", "pronoun", "preposition", "postposition", "determiner",
    "conjunction", "particle", "numeral", "article", "interjection", "punctuation",
})  # fmt: skip
_NO_TAGS = {NO_VALUE, "?", "***", "-", "N/A", "n/a"}  # what a lexicon has in place of one
_LONGEST_ABBREVIATION = 4  # letters


def read_dictionary(
    path: Path, encoding: str | None = None, is_word: Callable[[str], bool] | None = None
) -> dict[str, list[str]]:
    """Read the class names of each word from a table, a lexicon or lines `NAME: word word`.

    is_word: whether the text has it, which is evidence of a header and of the columns' order.
    """
    text = decode_sheet(read_bytes(path), str(path), encoding)
    entries, is_lexicon = lexicon_entries(text, str(path)), True
    if entries is None:
        entries, is_lexicon = _typed_entries(_COMMENT.sub("", text), path, is_word)
    no_tags = _NO_TAGS if is_lexicon else {NO_VALUE}
    entries = [e._replace(tags=[tag for tag in e.tags if tag not in no_tags]) for e in entries]
    if is_lexicon:
        pairs = list(words_and_stems(entries, is_word or (lambda word: False)))
    else:
        pairs = [(form, tag) for forms, tags, _ in entries for form in forms for tag in tags]
    if not pairs:
        raise InputError(f"{path} has no entries" + " with a part of speech" * bool(entries))
    if blank := [entry.forms[0] for entry in entries if entry.forms and not entry.tags]:
        warnings.warn(
            f"{path}: {len(blank):,} of its {len(entries):,} entries are left out for having no "
            f"part of speech, such as {blank[0]!r}",
            stacklevel=2,
        )
    _warn_of_like_tags({tag for _, tag in pairs}, path)
    names: dict[str, list[str]] = {}
    for word, name in dict.fromkeys(pairs):
        names.setdefault(word, []).append(name)
    return names


def _warn_of_like_tags(tags: Collection[str], path: Path) -> None:
    first: dict[str, str] = {}
    for tag in sorted(tag for tag in tags if tag[0].isalpha()):
        if (other := first.setdefault(tag.casefold().rstrip(".?"), tag)) != tag:
            message = f"{path} has both {other!r} and {tag!r}, which are read as two tags"
            warnings.warn(message, stacklevel=3)
            return


def _typed_entries(
    text: str, path: Path, is_word: Callable[[str], bool] | None
) -> tuple[list[Entry], bool]:
    """Return the entries of a sheet, and whether it has further columns, as a lexicon does."""
    sheet = parse_sheet(text, str(path), _LAYOUT)
    written = {n: line.strip() for n, line in enumerate(text.split("\n"), 1) if line.strip()}
    is_wide = sum(map(bool, sheet.header)) > 2
    if sheet.header:
        lines = _below_the_header(sheet, is_wide)
    elif written and _SPACED_HEADER.fullmatch(written[min(written)]):
        lines = dict(islice(written.items(), 1, None))
    else:
        if _is_table(sheet):
            lines, is_wide = _two_columns(sheet, is_word)
        else:
            lines = written
        lines = _without_a_heading(_word_first(lines, path, is_word), path, is_word)
    prototypes = [_PROTOTYPES.fullmatch(line) for line in lines.values()]
    if all(prototypes):
        return [Entry(match[2].split(), [match[1]]) for match in filter(None, prototypes)], False
    is_table = bool(sheet.header) or 2 * sum("\t" in line for line in lines.values()) > len(lines)
    cells = {n: _word_and_cell(line, is_table, f"{path}, line {n}") for n, line in lines.items()}
    tags = _split_tags({cell for n, (_, cell) in cells.items() if "\t" in lines[n]}, is_wide, path)
    entries = []
    for number, (word, cell) in cells.items():
        # The word "a" with its quotes is typed like a quoted cell.
        is_quoted = is_word and written[number].startswith(f'"{word}"') and is_word(f'"{word}"')
        word = f'"{word}"' if is_word and is_quoted and not is_word(word) else word
        entries.append(Entry([word], tags[cell] if "\t" in lines[number] else cell.split()))
    return entries, is_wide


def _below_the_header(sheet: Sheet, is_wide: bool) -> dict[int, str]:
    """Return each row as a line with the word first. A known header leaves no doubt to report."""
    lines = {}
    for line, cells in sheet.rows.items():
        word, tags = sheet.cell(line, "word"), sheet.cell(line, "tags")
        if line < sheet.header_line or not word:
            continue
        if is_wide and any(cells[len(sheet.header) :]):  # its other cells may have moved
            raise InputError(f"{sheet.name}, line {line}: the row has more cells than the header")
        untitled = [cell for n, cell in enumerate(cells) if not "".join(sheet.header[n : n + 1])]
        if len(cells) == 1 and not is_wide:  # typed with spaces
            lines[line] = word
        else:
            lines[line] = "\t".join([word, tags, *filter(None, untitled * (not is_wide))])
    return lines


def _is_table(sheet: Sheet) -> bool:
    """Tell whether the lines are cells. `run NOUN,VERB` is not: its word ends at the space."""
    spaced = sum(" " in cells[0] for cells in sheet.rows.values())
    return sheet.separator == "\t" or (bool(sheet.separator) and 2 * spaced < len(sheet.rows))


def _two_columns(
    sheet: Sheet, is_word: Callable[[str], bool] | None
) -> tuple[dict[int, str], bool]:
    """Return the rows as lines, and whether columns were dropped. Only tags repeat much."""
    width = max(map(len, sheet.rows.values()), default=0)
    rows = {line: cells + [""] * (width - len(cells)) for line, cells in sheet.rows.items()}
    body = list(rows.values())
    columns = {n: [row[n] for row in body if row[n]] for n in range(width)}
    columns = {n: cells for n, cells in columns.items() if cells}
    chosen, is_wide = list(columns), False
    if len(columns) > 2:
        word = max(columns, key=lambda n: sum(map(is_word, set(columns[n]))) if is_word else 0)
        repeating = [
            n
            for n, cells in columns.items()
            if n != word
            and 2 * len(cells) > len(body)
            and 1 < len(set(cells)) <= max(0.5 * len(cells), min(len(cells) - 1, 5))
            and 2 * sum(any(map(str.isalpha, cell)) for cell in cells) > len(cells)
        ]
        others = {cell for n in columns.keys() - {word, *repeating} for cell in columns[n]}
        if len(repeating) == 1 and others.isdisjoint({*columns[repeating[0]], *UNIVERSAL}):
            chosen, is_wide = [word, *repeating], True
            message = (
                f"the words are read from column {word + 1}, and the tags from {chosen[1] + 1}"
            )
            warnings.warn(f"{sheet.name}: {message}", stacklevel=2)
    lines = {line: "\t".join(row[n] for n in chosen) for line, row in rows.items()}
    if is_wide:
        return {n: line for n, line in lines.items() if rows[n][chosen[0]]}, True
    return {n: line.strip() for n, line in lines.items()}, False


def _word_first(
    lines: dict[int, str], path: Path, is_word: Callable[[str], bool] | None
) -> dict[int, str]:
    """Swap two columns if the text has most of the second, and little of the first."""
    rows = {number: line.split("\t" if "\t" in line else None) for number, line in lines.items()}
    pairs = [[cell.strip() for cell in row] for row in rows.values() if len(row) == 2]
    if not is_word or 2 * len(pairs) <= len(rows) or _has_prototypes(lines):
        return lines
    columns = [set(column) for column in zip(*pairs, strict=True)]
    first, second = (sum(map(is_word, column)) for column in columns)
    if 2 * first >= min(second, len(columns[0])) or 2 * second <= len(columns[1]):
        return lines
    message = f"{path} has the text's words in its second column, so the first is read as classes"
    warnings.warn(message, stacklevel=2)
    return {n: "\t".join(row[::-1]) if len(row) == 2 else lines[n] for n, row in rows.items()}


def _without_a_heading(
    lines: dict[int, str], path: Path, is_word: Callable[[str], bool] | None
) -> dict[int, str]:
    """Drop a title and a header. They can be any words, so this is always reported."""
    numbers, prototypes = list(lines), _has_prototypes(lines)
    detector = HeadingDetector(
        [_row(line, prototypes) for line in lines.values()], is_word, prototypes
    )
    count = detector.heading()
    if count:
        skipped = ", ".join(f"line {n} ({lines[n]!r})" for n in numbers[:count])
        remedy = "" if prototypes else ". To keep every line, put the line 'word<TAB>tags' on top"
        warnings.warn(f"{path}: skipped as a title or header: {skipped}{remedy}", stacklevel=2)
    if detector.is_doubtful(count):
        warnings.warn(
            f"{path}: line {numbers[count]} ({lines[numbers[count]]!r}) is read as an entry, but "
            "no other line has its classes. If it is a header, delete it",
            stacklevel=2,
        )
    return dict(islice(lines.items(), count, None))


def _has_prototypes(lines: dict[int, str]) -> bool:
    """Tell whether most lines have the form `NAME: word word`."""
    return 2 * sum(bool(_PROTOTYPES.fullmatch(line)) for line in lines.values()) > len(lines)


def _row(line: str, prototypes: bool) -> DictionaryRow:
    if prototypes:
        match = _PROTOTYPES.fullmatch(line)
        return (
            DictionaryRow(match[2].split(), [match[1]], True)
            if match
            else DictionaryRow(line.split()[:1], [], False)
        )
    word, *rest = line.split("\t" if "\t" in line else None, 1)
    return DictionaryRow([word.strip()], "".join(rest).split(), "\t" in line)


def _word_and_cell(line: str, is_table: bool, where: str) -> tuple[str, str]:
    """Split a line into its word and its classes, or explain what is wrong with it."""
    word, cell = [*line.split("\t" if "\t" in line else None, 1), ""][:2]
    if "\n" in line:
        fault = "a cell goes on in the next line: is there a quote too many?"
    elif not cell and not is_table:
        fault = "expected a word and then its classes, with tabs or spaces between"
    elif "\t" not in line and _PROTOTYPES.fullmatch(line):
        fault = "this is a `CLASS: words` line, but other lines are `word CLASS`; use one form"
    elif "\t" in cell.strip():
        fault = (
            "a third column would be read as classes; put all classes in the second, or give "
            "each column a header, with 'word' and 'tags' among them"
        )
    elif any(map(_JOINED_NAMES.search, split_list(cell) if "\t" in line else [cell])):
        fault = "separate the classes with spaces, not with commas or semicolons alone"
    else:
        return word.strip(), cell.strip()
    raise InputError(f"{where}: {fault}")


def _split_tags(cells: Collection[str], is_wide: bool, path: Path) -> dict[str, list[str]]:
    """Tell the tags in each cell: "NOUN VERB" is two, and "Transitive verb" is one."""
    lists = {cell: list(filter(None, split_list(cell))) for cell in cells}
    parts = {part for items in lists.values() for part in items}
    has_commas = any(len(items) > 1 for items in lists.values())
    alone, tags, doubts = {part for part in parts if " " not in part}, {}, []
    for part in sorted(parts):
        words = part.split()
        new = [word for word in words if word not in alone and word not in UNIVERSAL]
        spelled = {word.lower() for word in new if len(word) > _LONGEST_ABBREVIATION}
        if len(words) == 1 or not new:
            is_one = False
        elif has_commas or (spelled and words[0].istitle() and part[1:].islower()):
            is_one = True
        elif part.isupper() or not (is_wide or spelled - _PARTS_OF_SPEECH):
            is_one = False
            doubts += [part] * (part.islower() and words[0] in alone and not spelled)  # as "v tr"
        else:
            is_one = is_wide or words[-1].lower() in _PARTS_OF_SPEECH or alone.isdisjoint(words)
            doubts.append(part)
        tags[part] = [" ".join(words)] if is_one else words
    if doubts:
        reading = "one tag" if len(tags[doubts[0]]) == 1 else "several tags"
        warnings.warn(
            f"{path}: {doubts[0]!r} is read as {reading}. To leave no doubt, join the words of one "
            "tag with _, and put a comma and a space between several",
            stacklevel=2,
        )
    return {cell: [tag for part in items for tag in tags[part]] for cell, items in lists.items()}
