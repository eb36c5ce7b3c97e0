"""Reading a tag dictionary, or prototype words for named classes."""

import re
import warnings
from collections.abc import Callable
from itertools import islice
from pathlib import Path

from ppl_pos.corpus.formats.spreadsheets import split_cells
from ppl_pos.corpus.headings import LONGEST_TITLE, Evidence, Row
from ppl_pos.corpus.sources.encodings import read_text
from ppl_pos.errors import InputError

_PROTOTYPES = re.compile(r"(\S+):\s+(.*)")
_QUOTED_CELLS = re.compile(r'".*"\t".*"')
_WORDS, _CLASSES = "(word|form|token)s?", "(tags?|class(es)?|[ux]?pos)"
_HEADER = re.compile(rf"{_WORDS}\s+{_CLASSES}|(?P<swapped>{_CLASSES}\t{_WORDS})", re.IGNORECASE)
_JOINED_NAMES = re.compile(r"\w[,;]")


def read_dictionary(
    path: Path, encoding: str | None = None, is_word: Callable[[str], bool] | None = None
) -> dict[str, list[str]]:
    """The class names of each word, from lines `word NAME NAME` or lines `NAME: word word`.

    is_word: whether the text has it, which is evidence of a header and of the columns' order.
    """
    lines = {
        number: line.strip()
        for number, line in enumerate(read_text(path, encoding).split("\n"), start=1)
        if line.strip() and not (line.startswith("# ") and "\t" not in line)
    }
    lines = _from_a_spreadsheet(lines)
    if (entries := _below_a_plain_header(lines)) is None:
        entries = _without_a_heading(_word_first(lines, path, is_word), path, is_word)
    lines = entries
    if not lines:
        raise InputError(f"{path} has no entries")
    prototypes = [_PROTOTYPES.fullmatch(line) for line in lines.values()]
    if all(prototypes):
        pairs = [
            (word, match[1]) for match in filter(None, prototypes) for word in match[2].split()
        ]
    else:
        pairs = [pair for number, line in lines.items() for pair in _entry(line, path, number)]
    names: dict[str, list[str]] = {}
    for word, name in dict.fromkeys(pairs):
        names.setdefault(word, []).append(name)
    return names


def _below_a_plain_header(lines: dict[int, str]) -> dict[int, str] | None:
    """With the word first, if a header names the columns as we do. It leaves no doubt to report."""
    for start in list(lines)[: LONGEST_TITLE + 1]:
        # Between spaces, "word POS" could be an entry, so only a first line is taken for a header.
        header = _HEADER.fullmatch(lines[start])
        if header and (start == min(lines) or "\t" in lines[start]):
            step = -1 if header["swapped"] else 1
            return {n: "\t".join(row.split("\t")[::step]) for n, row in lines.items() if n > start}
        if "\t" in lines[start]:
            break
    return None


def _word_first(
    lines: dict[int, str], path: Path, is_word: Callable[[str], bool] | None
) -> dict[int, str]:
    """Two columns change places if the text has most of the second, and little of the first."""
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
    """A title and a header can be any words, so what is made of them is always reported."""
    numbers, prototypes = list(lines), _has_prototypes(lines)
    evidence = Evidence([_row(line, prototypes) for line in lines.values()], is_word, prototypes)
    count = evidence.heading()
    if count:
        skipped = ", ".join(f"line {n} ({lines[n]!r})" for n in numbers[:count])
        remedy = "" if prototypes else ". To keep every line, put the line 'word<TAB>tags' on top"
        warnings.warn(f"{path}: skipped as a title or header: {skipped}{remedy}", stacklevel=2)
    if evidence.is_doubtful(count):
        warnings.warn(
            f"{path}: line {numbers[count]} ({lines[numbers[count]]!r}) is read as an entry, but "
            "no other line has its classes. If it is a header, delete it",
            stacklevel=2,
        )
    return dict(islice(lines.items(), count, None))


def _has_prototypes(lines: dict[int, str]) -> bool:
    return 2 * sum(bool(_PROTOTYPES.fullmatch(line)) for line in lines.values()) > len(lines)


def _row(line: str, prototypes: bool) -> Row:
    if prototypes:
        match = _PROTOTYPES.fullmatch(line)
        return (
            Row(match[2].split(), [match[1]], True) if match else Row(line.split()[:1], [], False)
        )
    word, *rest = line.split("\t" if "\t" in line else None, 1)
    return Row([word.strip()], "".join(rest).split(), "\t" in line)


def _from_a_spreadsheet(lines: dict[int, str]) -> dict[int, str]:
    """With tabs between the cells, and without quotes and empty rows."""
    rows = [line for line in lines.values() if line.strip(";,")]
    if not any("\t" in row for row in rows):
        separators = [s for s in ";," if sum(_is_split_by(row, s) for row in rows) > len(rows) / 2]
    else:  # otherwise a word in quotes is just that
        quoted = all(map(_QUOTED_CELLS.fullmatch, rows)) or any('""""' in row for row in rows)
        separators = ["\t"] * quoted
    if not separators:
        return lines
    joined = {n: "\t".join(split_cells(line, separators[0])).strip() for n, line in lines.items()}
    return {number: line for number, line in joined.items() if line}


def _is_split_by(row: str, separator: str) -> bool:
    """`run NOUN,VERB` is not: its word ends at the space."""
    word, *others = split_cells(row, separator)
    return bool(others) and (" " not in word or row.startswith('"'))


def _entry(line: str, path: Path, number: int) -> list[tuple[str, str]]:
    word, *rest = line.split("\t" if "\t" in line else None, 1)
    names = "".join(rest).split()
    if not names:
        fault = "expected a word and then its classes, with tabs or spaces between"
    elif "\t" not in line and _PROTOTYPES.fullmatch(line):
        fault = "this is a `CLASS: words` line, but other lines are `word CLASS`; use one form"
    elif "\t" in rest[0].strip():
        fault = "a third column would be read as classes; put all classes in the second"
    elif any(map(_JOINED_NAMES.search, names)):
        fault = "separate the classes with spaces, not with commas or semicolons"
    else:
        return [(word.strip(), name) for name in names]
    raise InputError(f"{path}, line {number}: {fault}")
