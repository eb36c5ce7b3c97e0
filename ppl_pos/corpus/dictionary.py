"""Reading a tag dictionary, or prototype words for named classes."""

import re
from pathlib import Path

from ppl_pos.corpus.formats.spreadsheets import split_cells
from ppl_pos.corpus.sources.encodings import read_text
from ppl_pos.errors import InputError

_PROTOTYPES = re.compile(r"(\S+):\s+(.*)")
_QUOTED_CELLS = re.compile(r'".*"\t".*"')
_WORDS, _CLASSES = "(word|form|token)s?", "(tags?|class(es)?|[ux]?pos)"
_HEADER = re.compile(rf"{_WORDS}\s+{_CLASSES}|(?P<swapped>{_CLASSES}\t{_WORDS})", re.IGNORECASE)
_LONGEST_TITLE = 3  # lines
_JOINED_NAMES = re.compile(r"\w[,;]")


def read_dictionary(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """The class names of each word, from lines `word NAME NAME` or lines `NAME: word word`."""
    lines = {
        number: line.strip()
        for number, line in enumerate(read_text(path, encoding).split("\n"), start=1)
        if line.strip() and not (line.startswith("# ") and "\t" not in line)
    }
    lines = _below_the_header(_from_a_spreadsheet(lines))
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


def _below_the_header(lines: dict[int, str]) -> dict[int, str]:
    """Without a header and any title above it, and with the word first."""
    for start in list(lines)[: _LONGEST_TITLE + 1]:
        # Between spaces, "word POS" could be an entry, so only a first line is taken for a header.
        header = _HEADER.fullmatch(lines[start])
        if header and (start == min(lines) or "\t" in lines[start]):
            step = -1 if header["swapped"] else 1
            return {n: "\t".join(row.split("\t")[::step]) for n, row in lines.items() if n > start}
        if "\t" in lines[start]:
            break
    return lines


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
