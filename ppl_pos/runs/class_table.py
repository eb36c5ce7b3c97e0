"""classes.tsv: written for a spreadsheet, and read back for the names that the user typed."""

import csv
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ppl_pos.corpus.formats.spreadsheets import SEPARATORS, split_cells
from ppl_pos.corpus.sources.encodings import UndecodableError, read_text
from ppl_pos.errors import InputError
from ppl_pos.runs.record import Record
from ppl_pos.runtime.display import as_cell, from_cell

CLASSES = "classes.tsv"

_NUMBER = re.compile(r"'?([0-9]{1,9})(?:[.,]0+)?")


def top_words(record: Record, count: int) -> list[list[str]]:
    by_class, vocabulary = record.words_by_class.T.tocsr(), record.corpus.vocabulary
    return [
        [vocabulary[word] for word in words[np.argsort(-tokens, stable=True)[:count]]]
        for words, tokens in zip(
            np.split(by_class.indices, by_class.indptr[1:-1]),
            np.split(by_class.data, by_class.indptr[1:-1]),
            strict=True,
        )
    ]


def write_class_table(record: Record, folder: Path) -> None:
    counts, tops = record.words_by_class, top_words(record, 20)
    columns: dict[str, Iterable] = {
        "class": range(record.num_tags),
        "name": map(as_cell, record.class_names),
        "tokens": counts.sum(axis=0),
        "types": (counts > 0).sum(axis=0),
        "top_words": (as_cell(" ".join(words)) for words in tops),
    }
    for name, cells in (("anchor", record.model.anchors), ("path", record.model.paths)):
        if cells:
            columns[name] = map(as_cell, cells)
    with (folder / CLASSES).open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows([columns, *zip(*columns.values(), strict=True)])


def read_class_names(folder: Path, saved: tuple[str, ...], encoding: str | None) -> tuple[str, ...]:
    """Rows and columns can be in any order. A class without a row keeps its `saved` name."""
    path = folder / CLASSES
    if not path.exists():
        return saved
    for attempt in (None, encoding):
        with suppress(UndecodableError):
            return _names(read_text(path, attempt), path, saved)
    # The other columns are not read, so any code page will do if the names are ASCII.
    names = _names(read_text(path, "latin-1"), path, saved)
    if not "".join(names).isascii():
        raise InputError(
            f"{path} has names that are not UTF-8: save it as UTF-8, or name its encoding with "
            "--encoding"
        )
    return names


def _names(text: str, path: Path, saved: tuple[str, ...]) -> tuple[str, ...]:
    lines = text.split("\n")
    first, separator, header = _find_header(lines, path)
    columns, names = (header.index("class"), header.index("name")), dict[int, str]()
    for number, line in enumerate(lines[first:], start=first + 1):
        cells = split_cells(line, separator) + [""] * len(header)
        tag, name = (cells[column] for column in columns)
        match = _NUMBER.fullmatch(tag)
        if not match and not name:  # an empty row, a total or a remark
            continue
        if not match or int(match[1]) >= len(saved):
            fault = f"{tag!r} is not a class from 0 to {len(saved) - 1}"
        elif int(match[1]) in names:
            fault = f"class {match[1]} has a second row"
        elif name.isdecimal() and cells[len(header) - 1] == "" and header[-1] == "top_words":
            fault = f"the name {name} looks like a count: has the row lost a cell?"
        elif separator == "\t" and "".join(cells[len(header) :]):
            fault = "the row has more cells than the header: is there a tab too many?"
        else:
            names[int(match[1])] = from_cell(name)
            continue
        raise InputError(f"{path}, line {number}: {fault}")
    return tuple(names.get(tag, name) for tag, name in enumerate(saved))


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """Its line's number, the separator, and its cells. Lines above it are taken for a title."""
    for number, line in enumerate(lines, start=1):
        for separator in SEPARATORS:
            header = [cell.lower() for cell in split_cells(line, separator)]
            if {"class", "name"} <= set(header):
                return number, separator, header
    raise InputError(
        f"{path} has no header with the columns 'class' and 'name', split by tabs, commas or "
        "semicolons"
    )
