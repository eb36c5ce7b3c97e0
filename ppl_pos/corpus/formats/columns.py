"""A token a line, with or without its tag."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.spreadsheets import split_cells
from ppl_pos.errors import InputError

_MOST = 0.9  # the share of rows that shows the format; the others are then faults
_HEADER = re.compile(r"(id )?(word|form|token)s? (tags?|[ux]?pos(tag)?)( .*)?", re.IGNORECASE)
_COMMENT = re.compile(r"# [^\t]*")
_CONLLU_COMMENT = re.compile(r"# (new(doc|par)|[\w .]+=[^\t]*)")
_MARKUP = re.compile(r"</?[a-z]\w*( [^\t]*)?/?>|-DOCSTART-.*")
_TAG = re.compile(r"[^\sa-z]+")
_LEAST_EVIDENCE = 20  # rows, where a file could as well be text


def looks_like_columns(lines: Sequence[str]) -> bool:
    """lines: the first of a file, without the space around them."""
    separator, rows = _separator(lines), _rows(lines)
    if separator == "\t":  # even if rows are faulty, or their tags would be trained on
        return True
    table = [_cells(line, separator, quoted=False) for line in rows]
    width = _usual_width(table)
    table = [cells for cells in table if len(cells) == width]
    if len(table) < max(2, _MOST * len(rows) - 1):
        return False
    # A text that is written with a blank line after each sentence has no rows in a row.
    in_blocks = 0 < "\n".join(lines).strip().count("\n\n") < len(table) / 2
    if width == 1:
        return in_blocks and len(table) >= _LEAST_EVIDENCE
    words, tags = ([cells[i + _is_numbered(table)] for cells in table] for i in (0, 1))
    in_capitals = sum(map(bool, map(_TAG.fullmatch, tags))) >= _MOST * len(tags) - 1
    if in_capitals and sum(tag.isupper() and len(tag) > 1 for tag in tags) > len(tags) / 3:
        return sum(map(str.islower, words)) > len(words) / 3 or len(table) >= _LEAST_EVIDENCE
    return in_blocks and len(table) >= _LEAST_EVIDENCE and 2 * len(set(tags)) < len(set(words))


def parse_columns(text: str, source: str) -> Document:
    """The word, then its tag if there is one. Token numbers may stand before, and more after."""
    lines = [line.strip() for line in text.split("\n")]
    separator, rows = _separator(lines), _rows(lines)
    quoted = all(row[0] == '"' for row in rows) or any('""""' in row for row in rows)
    sample = [_cells(row, separator, quoted) for row in rows[:1000]]
    header = rows[0] if sample and _HEADER.fullmatch(" ".join(sample[0])) else None
    width, first = _usual_width(sample), _is_numbered(sample[bool(header) :])
    sentences: list[list[tuple[str, str]]] = [[]]
    for number, line in enumerate(lines, start=1):
        cells = _cells(line, separator, quoted)
        if not any(cells) or line == "</s>":
            sentences.append([])
        elif line == header:
            header = None
        elif _is_row(line) or (len(cells) == width > 1 and _could_be_a_row(line)):
            if len(cells) != width or not cells[first]:
                raise InputError(
                    f"{source}, line {number}: expected {width} filled columns as on other lines, "
                    f"but found {sum(map(bool, cells))}"
                )
            sentences[-1].append((cells[first], cells[first + 1] if width > 1 else NO_VALUE))
    if 2 * sum(any(" " in cell for cell in cells[:2]) for cells in sample) > len(sample):
        raise InputError(
            f"{source} has tab-separated columns of whole phrases, not of words and tags. Cut out "
            "the column of the text, or if the tabs are just spaces, use --format text"
        )
    words, tags = ({token[i] for tokens in sentences for token in tokens} for i in (0, 1))
    if len(tags) >= _LEAST_EVIDENCE and len(tags) > 2 * len(words):
        raise InputError(f"{source} seems to have its tags before its words: put the words first")
    return Document.from_tagged(sentences)


def _rows(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if line and _is_row(line)]


def _is_row(line: str) -> bool:
    return not (_COMMENT.fullmatch(line) or _MARKUP.fullmatch(line))


def _could_be_a_row(line: str) -> bool:
    """Between spaces, `# SYM` is the token # and no comment."""
    return line.startswith("# ") and not _CONLLU_COMMENT.fullmatch(line)


def _separator(lines: Sequence[str]) -> str:
    rows = _rows(lines[:1000])
    found = (s for s in chain("\t", ";,") if sum(s in row for row in rows) > len(rows) / 2)
    separator = next(found, " ")
    spaced = 2 * sum(f" {separator}" in row or row.count(" ") > 2 for row in rows) > len(rows)
    return " " if separator != "\t" and spaced else separator  # the commas of running text


def _cells(line: str, separator: str, quoted: bool) -> list[str]:
    if separator == " ":
        return line.split()
    if separator == "\t" and not quoted:  # where a word in quotes is just that
        return [cell.strip() for cell in line.split("\t")]
    return split_cells(line, separator)


def _usual_width(table: Sequence[list[str]]) -> int:
    widths = Counter(len(cells) for cells in table if any(cells))
    return widths.most_common(1)[0][0] if widths else 1


def _is_numbered(table: Sequence[list[str]]) -> bool:
    numbers = sum(len(cells) > 2 and cells[0].isdecimal() for cells in table)
    return numbers > _MOST * len(table)
