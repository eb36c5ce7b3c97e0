"""CSV and TSV tables, with a column of texts as in CLDF, or with a header and a token a row."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from typing import NamedTuple

from ppl_pos.corpus.document import MACHINE, NO_VALUE, Document, TagDocument
from ppl_pos.corpus.formats.base import (
    BLANK_LINE,
    LINE,
    SAMPLE_ROWS,
    TAG_NAMES,
    TEXT_NAMES,
    WORD_NAMES,
    FileSample,
    Token,
    as_document,
    check_one_language,
    has_digit,
    is_stop,
    listed,
    nearly_all,
    share,
    split_at_stops,
    untagged,
)
from ppl_pos.corpus.formats.cells import TableReading, split_cells, with_column, without_our_marks
from ppl_pos.corpus.formats.columns import HEADER, has_stops, is_in_blocks
from ppl_pos.corpus.formats.text import StringSplitter, has_phrases
from ppl_pos.errors import InputError
from ppl_pos.runtime.display import from_cell

QUOTED_CELL = r'(?<![^\n\t,;]) *"(?:[^"]++|"")*+(?:"|\Z)'  # or as much of one as has been read

# Each separator, and whether a quote opens a cell, which may then have several lines.
_SEPARATORS = (("\t", False), ("\t", True), (",", True), (";", True), ("|", False))
_TEXTS = ("tokens", "words", *TEXT_NAMES)
_SENTENCE_ID = re.compile(r"sent(ence)?[ _]?(#|id|idx|no|num(ber)?)?")
_OTHER_NAME = re.compile(r"(.*[ _])?id|idx|index|label|lemma|translation|gloss|lang(uage)?|")
_ITEM_END = re.compile(r"\t|\\t")  # of CLDF's lists. Many files spell the tab out
_NAMES = re.compile(r"\w+([,;])\w+(?:\1\w+)+")  # a line that can hardly be anything but a header
_TITLE_LINES = 5  # the most that may stand above a header


class _Row(NamedTuple):
    line: int  # its first, from 1
    last_line: int
    cells: list[str]


class _Dialect(NamedTuple):
    """A table's separator, quoting and width, as its beginning shows them."""

    separator: str
    quoted: bool
    width: int
    rows: list[list[str]]  # those of the sample that have this width
    has_header: bool  # known by the names in it

    @classmethod
    def of(cls, sample: FileSample, column: str = "") -> "_Dialect":
        """Choose the separator that gives a header, or else most rows of one width.

        column: a name that the user has given, which then shows the header.
        """
        best, most = cls(",", True, 1, [], False), (False, 0.89)
        for separator, quoted in _SEPARATORS:
            if separator not in sample.text:
                continue
            table = _first_rows(sample, separator, quoted)
            is_named = column and not column.isdecimal() and table
            top = 0 if is_named and column in map(str.lower, table[0]) else _header_in(table)
            table = table[top:]
            widths = Counter(map(len, table)).most_common(1) or [(1, 0)]
            width = widths[0][0] if top is None else len(table[0])
            if table and all(0 < len(cell.split()) < 3 for cell in table[0]):
                # Below a row of names, the empty cells at the end of a row may be left out.
                names = len(table[0])
                table = [cells + [""] * (names - len(cells)) * (len(cells) > 1) for cells in table]
                width = names if names > 2 and names >= width else width
            rows = [cells for cells in table if len(cells) == width]
            score = (top is not None, len(rows) / max(len(table), 1))
            if (header := _NAMES.fullmatch(sample.lines[0])) and header[1] == separator:
                score = (score[0], max(score[1], 0.9))  # however uneven the rows below it are
            if width > 1 and score > most and score[1] > 0.5:
                best, most = cls(separator, quoted, width, rows, top is not None), score
        return best

    def column(self, index: int) -> list[str]:
        return [cells[index] for cells in self.rows[self.has_header :]]


def looks_like_table(sample: FileSample) -> bool:
    if sample.lines[0].strip('"').lower() in _TEXTS:  # of one column
        is_quoted = any(re.fullmatch(r'"\S.*\S"', line) for line in sample.filled[1:])
        if is_quoted or not {".csv", ".tsv"}.isdisjoint(sample.suffixes):
            return True
    if ".csv" in sample.suffixes and _NAMES.fullmatch(sample.lines[0]):
        return True
    dialect = _Dialect.of(sample)
    if len(dialect.rows) < 2 or HEADER.fullmatch(" ".join(dialect.rows[0])):
        return False
    phrases = [i for i in range(dialect.width) if has_phrases(dialect.column(i))]
    separator = dialect.separator
    # The commas of running text have a space beside them, or digits on both sides.
    running = re.compile(rf" \{separator}|\{separator} |\d,\d\d\d\b")
    if dialect.has_header:
        names = [cell.lower() for cell in dialect.rows[0]]
        is_plain = separator == "\t" or not running.search(sample.lines[0])
        return sum(map(_is_known, names)) > 1 or (bool(phrases) and is_plain)
    if not phrases:
        return False
    if separator == "\t":
        ids = dialect.column(0)
        is_numbered = nearly_all(map(str.isdecimal, ids)) and len({*ids}) == len(ids)
        return phrases[0] < 2 or is_numbered or not _has_sentence_ends(sample, dialect)
    firsts = [re.search(rf".?\{separator}.{{0,4}}", line) for line in sample.filled]
    is_named = ".csv" in sample.suffixes
    return (is_named or len(dialect.rows) >= 4) and (
        share(running.search(first[0]) for first in firsts if first) < 0.2
    )


def looks_like_cldf(sample: FileSample) -> bool:
    """Recognize an ExampleTable by the columns that CLDF requires of one."""
    names = {name.strip('" ') for name in re.split("[,;\t]", sample.lines[0].lower())}
    return {"id", "primary_text"} <= names


def table_sentence_end(sample: FileSample) -> str | None:
    """Give the pattern at which the file can be cut, outside a quoted cell."""
    dialect = _Dialect.of(sample)
    has_paragraphs = any("\n" in cell for cells in dialect.rows for cell in cells)
    if sample.count_breaks() > len(dialect.rows) / 200 and not has_paragraphs:
        return BLANK_LINE
    has_words = dialect.has_header and not {c.lower() for c in dialect.rows[0]}.isdisjoint(
        WORD_NAMES
    )
    has_texts = any(has_phrases(dialect.column(index)) for index in range(dialect.width))
    if dialect.width == 1 or (has_texts and not has_words):
        return LINE
    names = [cell.lower() for cell in dialect.rows[0]] if has_words else []
    if not (ids := [index for index, name in enumerate(names) if _SENTENCE_ID.fullmatch(name)]):
        return None
    mark = re.escape(dialect.separator)
    cell = rf'(?:(?:"[^"\n]*")++|[^{mark}\n]*+)'
    before = f"(?:{cell}{mark}){{{ids[0]}}}"
    # A row, if the next has a sentence's id, and not the same one.
    return rf"^{before}(?P<id>{cell}).*\n(?={before}(?!(?P=id)?(?:{mark}|$)))"


def _has_sentence_ends(sample: FileSample, dialect: _Dialect) -> bool:
    """Tell whether blank lines or final stops part the rows, as if they were tokens."""
    return is_in_blocks(sample, len(dialect.rows)) or any(
        has_stops(dialect.column(i)) for i in (0, 1)
    )


def parse_table(text: str, source: str, column: str = "", tags: str = "") -> Document:
    """Read a column, and another with its tags. Each is a name in the header, or a number from 1.

    After the first, @VALUE picks the rows that have a cell with this value.
    """
    return as_document(_read_table(text, source, column, tags).sentences, source)


def write_table(text: str, source: str, tag: TagDocument, column: str = "", tags: str = "") -> str:
    return with_column(text, source, _read_table(text, source, column, tags), tag)


def _read_table(text: str, source: str, column: str, tags: str) -> TableReading:
    """Find the header and the columns, and read the sentences with the row of each token."""
    text = without_our_marks(text, (column, tags))
    dialect = _Dialect.of(FileSample(text), column.lower())
    rows = list(_rows(text, dialect.separator, dialect.quoted, source))
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        return TableReading([], [], dialect.separator, dialect.quoted)
    header = dialect.rows[0] if dialect.has_header else None
    top = next((row for row in filled if row.cells == header), filled[0])
    names = [cell.lower() for cell in top.cells]
    column, _, value = (column, "", "") if column.lower() in names else column.partition("@")
    has_header = dialect.has_header or names[0] in _TEXTS or not (column or "0").isdecimal()
    has_header = has_header or (dialect.width > 1 and _heads_phrases(dialect))
    index = _find(column, names) if column else _text_column(dialect, names)
    tag = _find(tags, names) if tags else _first_of(TAG_NAMES, names if has_header else [])
    if index is None or (tags and tag is None):
        raise InputError(
            f"{source} is a table whose first row has {listed(top.cells)}: name the column of the "
            "text, or give its number, as in --format table:COLUMN or table:COLUMN:TAGS"
        )
    rows = [row for row in rows if row.line >= top.line]
    widths = {
        row.last_line: len(row.cells)
        for row in rows
        if any(row.cells) or (has_header and len(row.cells) > 1)
    }
    headers = [row.last_line for row in rows if has_header and row.cells == top.cells]
    rows = [row for row in rows if not (has_header and row.cells == top.cells)]
    added = [i for i, name in enumerate(names) if has_header and name.startswith(MACHINE)]
    for line, _, cells in rows:
        if any(cells) and (len(cells) <= index or any(cells[len(names) :])):
            fault = f"expected {len(names)} cells, and this row has {len(cells)}"
            raise InputError(f"{source}, line {line}: {fault}")
        cells += [""] * (len(names) - len(cells))
        for i in added:
            cells[i] = from_cell(cells[i])
    if value and not any(value in row.cells for row in rows):
        raise InputError(f"{source} has no row with the value {value!r}")
    rows = [row for row in rows if not value or value in row.cells or not any(row.cells)]
    if "primary_text" in names:
        rows = _examples(rows, names, source, is_chosen=bool(column or value))
    table = TableReading([], [], dialect.separator, dialect.quoted, headers, widths)
    is_text = names[index] in (*TEXT_NAMES, "analyzed_word")
    if has_header and not is_text and _are_tokens(rows, index):
        sentences = list(_from_tokens(rows, names, index, tag))
        return table._replace(
            sentences=sentences, rows=[r.last_line for r in rows if r.cells[index]]
        )
    return _with_texts(table, rows, index, tag, source)


def _examples(rows: list[_Row], names: list[str], source: str, is_chosen: bool) -> list[_Row]:
    """Keep CLDF's grammatical examples, which must be in one language unless the user chooses."""
    if "grammaticality_judgement" in names:
        rows = [row for row in rows if not row.cells[names.index("grammaticality_judgement")]]
    if "language_id" in names and not is_chosen:
        languages = Counter(row.cells[names.index("language_id")] for row in rows if any(row.cells))
        check_one_language(languages, source, "table:Primary_Text")
    return rows


def _rows(text: str, separator: str, quoted: bool, source: str) -> Iterator[_Row]:
    lines = [line.rstrip(" ") for line in text.split("\n")]
    if not quoted:
        all_quoted = all(line[0] == '"' for line in lines if line)
        for number, line in enumerate(lines, start=1):
            has_quotes = separator == "\t" and (all_quoted or '""' in line)
            cells = split_cells(line, separator) if has_quotes else line.split(separator)
            yield _Row(number, number, [cell.strip() for cell in cells])
        return
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, strict=True, skipinitialspace=True)
    limit, number = csv.field_size_limit(2**31 - 1), 1
    try:
        for cells in reader:
            yield _Row(number, reader.line_num, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {number}: a quoted cell is malformed: {error}") from None
    finally:
        csv.field_size_limit(limit)


def _first_rows(sample: FileSample, separator: str, quoted: bool) -> list[list[str]]:
    """List the sample's rows up to any fault, which may be only that it ends within a cell."""
    rows = []
    try:
        for row in _rows(sample.text, separator, quoted, ""):
            rows += [row.cells] * any(row.cells)
    except InputError:
        return [] if separator == "\t" and sample.is_whole else rows
    return rows


def _is_known(name: str) -> bool:
    known = name in (*_TEXTS, *WORD_NAMES, *TAG_NAMES) or name.startswith(MACHINE)
    return known or bool(name and (_SENTENCE_ID.fullmatch(name) or _OTHER_NAME.fullmatch(name)))


def _header_in(table: Sequence[list[str]]) -> int | None:
    """Find the row that names a column of texts or words. In a token's row, the tag recurs."""
    for index, cells in enumerate(table[:_TITLE_LINES]):
        names = [cell.lower() for cell in cells if cell]
        if (
            len(cells) > 1
            and not {*names}.isdisjoint((*_TEXTS, *WORD_NAMES))
            and len({*names}) == len(names)
            and not any(name.isdecimal() or len(name.split()) > 4 for name in names)
            and all(sum(map(bool, above)) < max(2, len(names)) for above in table[:index])
        ):
            others = [i for i, cell in enumerate(cells) if cell and not _is_known(cell.lower())]
            below = (row for row in table[index + 1 :] if len(row) == len(cells) and row != cells)
            return None if any(row[i] == cells[i] for row in below for i in others) else index
    return None


def _heads_phrases(dialect: _Dialect) -> bool:
    """Recognize a header of unknown names: it has no phrase or number, above rows of phrases."""
    first = dialect.rows[0]
    return not any(cell.isdecimal() or len(cell.split()) > 2 for cell in first) and (
        all(first[1:]) and any(has_phrases(dialect.column(i)[1:]) for i in range(dialect.width))
    )


def _find(column: str, names: list[str]) -> int | None:
    if column.lower() in names and not column.isdecimal():
        return names.index(column.lower())
    return next((i for i in range(len(names)) if str(i + 1) == column), None)


def _first_of(wanted: Sequence[str], names: list[str]) -> int | None:
    return next((names.index(name) for name in wanted if name in names), None)


def _text_column(dialect: _Dialect, names: list[str]) -> int | None:
    """Find the text's column by its name, or as the only one that is not ids or labels."""
    if dialect.width == 1:
        return 0 if len(names) == 1 else _first_of((*WORD_NAMES, *_TEXTS), names)
    if "primary_text" in names:
        return names.index("primary_text")
    if dialect.has_header:
        texts = [i for i, name in enumerate(names) if name in TEXT_NAMES]
        texts = [i for i in texts if not nearly_all(map(str.isdecimal, dialect.column(i)))]
        words = _first_of((*WORD_NAMES, "tokens", "words"), names)
        if len(texts) == 1 and (words is None or names[words] in WORD_NAMES):
            # A word list with example sentences has no tokens in a row.
            return texts[0] if words is None or has_phrases(dialect.column(texts[0])) else words
        return words
    columns = [dialect.column(i)[1:] for i in range(dialect.width)]
    rest = [
        i
        for i, cells in enumerate(columns)
        if has_phrases(cells)
        or not (2 * len({*cells}) <= len(cells) or nearly_all(map(has_digit, cells)))
    ]
    rest = [i for i in rest if not dialect.rows[0][i].startswith(MACHINE)]
    return rest[0] if len(rest) == 1 else None


def _are_tokens(rows: Sequence[_Row], index: int) -> bool:
    cells = (row.cells[index] for row in rows if row.cells[index])
    return share(" " in cell or _ITEM_END.search(cell) for cell in cells) < 0.3


def _from_tokens(
    rows: Sequence[_Row], names: list[str], index: int, tag: int | None
) -> Iterator[list[Token]]:
    """Group a token a row into sentences, at empty rows and new ids, or else at final stops."""
    ids = next((i for i, name in enumerate(names) if _SENTENCE_ID.fullmatch(name)), None)
    blocks: list[list[Token]] = [[]]
    current = ""
    for *_, cells in rows:
        sentence = current if ids is None else cells[ids] or current
        if sentence != current or not any(cells):
            blocks.append([])
        if cells[index]:
            blocks[-1].append((cells[index], NO_VALUE if tag is None else cells[tag]))
        current = sentence
    is_parted = ids is not None or sum(map(bool, blocks)) > 1
    return iter(blocks) if is_parted else split_at_stops(blocks)


def _with_texts(
    table: TableReading, rows: Sequence[_Row], index: int, tag: int | None, source: str
) -> TableReading:
    """Fill in the sentences of a column that has texts, or CLDF's lists of words."""
    texts = [row.cells[index] for row in rows]
    tags = ([] if tag is None else _items(row.cells[tag]) for row in rows)
    ends = [_ITEM_END.search(text) for text in texts[:SAMPLE_ROWS] if text]
    if share(ends) > 0.5:
        table = table._replace(between=next(filter(None, ends))[0])
        found = [[_listed(text, labels)] for text, labels in zip(texts, tags, strict=True)]
    else:
        splitter = StringSplitter(texts, source)
        table = table._replace(is_tokenized=splitter.is_raw)
        found = [
            [list(zip(text.split(), labels, strict=True))]
            if len(text.split()) == len(labels) and not splitter.is_raw
            else list(splitter.sentences(text))
            for text, labels in zip(texts, tags, strict=True)
        ]
    counts = (sum(map(len, sentences)) for sentences in found)
    places = chain.from_iterable(map(repeat, (row.last_line for row in rows), counts))
    return table._replace(sentences=list(chain.from_iterable(found)), rows=list(places))


def _listed(text: str, tags: list[str]) -> list[Token]:
    words = _ITEM_END.split(text) if text else []
    if len(tags) == len(words) - 1 > 0 and is_stop(words[-1]):  # its empty tag was stripped
        tags.append(NO_VALUE)
    return list(zip(words, tags, strict=True)) if len(tags) == len(words) else untagged(words)


def _items(cell: str) -> list[str]:
    return _ITEM_END.split(cell) if _ITEM_END.search(cell) else cell.split()
