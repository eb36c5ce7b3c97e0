"""classes.tsv: written for a spreadsheet, and read back for the names that the user typed."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ppl_pos.analysis.relabelling import matching, one_hot, weighted
from ppl_pos.corpus.sheets import Sheet, SheetLayout, read_sheet
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import explained
from ppl_pos.runs.learned.files import contents
from ppl_pos.runtime.display import as_cell, from_cell
from ppl_pos.runtime.files import replacing

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run

CLASSES = "classes.tsv"

_LAYOUT = SheetLayout({"class": ["class"], "name": ["name"]}, is_sortable=True)
_NUMBER = re.compile(r"'?([0-9]{1,9})(?:[.,]0+)?")
_FIGURE = re.compile(r"'?[0-9][0-9\s.,'%Ee+-]*")
_TOP_WORDS = 20


def top_words(run: "Run", count: int) -> list[list[str]]:
    """List the `count` most frequent words of each class."""
    by_class, vocabulary = run._words_by_class.T.tocsr(), run.corpus.vocabulary
    return [
        [vocabulary[word] for word in words[np.argsort(-tokens, stable=True)[:count]]]
        for words, tokens in zip(
            np.split(by_class.indices, by_class.indptr[1:-1]),
            np.split(by_class.data, by_class.indptr[1:-1]),
            strict=True,
        )
    ]


def write_class_table(run: "Run", folder: Path) -> None:
    counts, tops = run._words_by_class, top_words(run, _TOP_WORDS)
    columns: dict[str, Iterable] = {
        "class": range(run._spec.num_tags),
        "name": map(as_cell, run.class_names),
        "tokens": counts.sum(axis=0),
        "types": (counts > 0).sum(axis=0),
        "top_words": (as_cell(" ".join(" ".join(words).split())) for words in tops),  # on one line
    }
    for name, cells in (("anchor", run._model.anchors), ("path", run._model.paths)):
        if cells:
            columns[name] = map(as_cell, cells)
    with (folder / CLASSES).open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows([columns, *zip(*columns.values(), strict=True)])


def carried_names(old: "Run", new: "Run", folder: Path) -> tuple[str, ...]:
    """Return the names that the user gave the folder's run, on the matching classes of another."""
    names, num_tags = old.class_names, len(new.class_names)
    if not any(names) or len(names) != num_tags or not old.corpus._has_words_of(new.corpus):
        return new.class_names
    weights = new.corpus._weights
    now, then = (one_hot(run.classes, num_tags) for run in (new, old))
    number = matching(now, weighted(then, weights))
    kept = number[new.classes] == old.classes
    sizes, shared = (np.bincount(new.classes, w, num_tags) for w in (weights, weights * kept))
    carried = [
        names[k] if 2 * n >= size else "" for k, n, size in zip(number, shared, sizes, strict=True)
    ]
    if sorted(carried) != sorted(names) and (folder / CLASSES).exists():
        backup = folder / f"classes-at-{old._spec.sweeps}-sweeps.tsv"
        with explained(folder), replacing(backup) as file:
            file.write((folder / CLASSES).read_bytes())
        message = f"some classes changed too much to keep their names; the old table is {backup}"
        warnings.warn(message, stacklevel=4)
    return tuple(carried)


def read_class_names(
    folder: Path, saved: tuple[str, ...], encoding: str | None, run: "Run | None" = None
) -> tuple[str, ...]:
    """Read each class's name from classes.tsv, whose rows and columns can be in any order.

    A class without a row keeps its `saved` name.

    run: what the table was written from, by which its columns are known under any header.
    """
    if (content := contents(folder, CLASSES).get(CLASSES)) is None:
        return saved
    sheet = read_sheet(content, str(folder / CLASSES), encoding, _LAYOUT)
    sheet = sheet if sheet.header else _with_inferred_header(sheet, len(saved), run)
    header, names = sheet.header, dict[int, str]()
    for line, cells in sheet.rows.items():
        tag, name = sheet.cell(line, "class"), sheet.cell(line, "name")
        match = _NUMBER.fullmatch(tag)
        if not match and (line <= sheet.header_line or not name):  # a title, a total or a remark
            continue
        if not match or int(match[1]) >= len(saved):
            fault = f"{tag!r} is not a class from 0 to {len(saved) - 1}"
        elif int(match[1]) in names:
            fault = f"class {match[1]} has a second row"
        elif name.isdecimal() and header[-1] == "top_words" and not sheet.cell(line, "top_words"):
            fault = f"the name {name} looks like a count: has the row lost a cell?"
        elif sheet.separator == "\t" and "".join(cells[len(header) :]):
            fault = "the row has more cells than the header: is there a tab too many?"
        else:
            sheet.check_typed(line, [name])
            names[int(match[1])] = from_cell(name)
            continue
        raise InputError(f"{sheet.name}, line {line}: {fault}")
    return tuple(names.get(tag, name) for tag, name in enumerate(saved))


def _with_inferred_header(sheet: Sheet, num_tags: int, run: "Run | None") -> Sheet:
    """Tell the columns by what they hold, under a header in other words or under none."""

    def unclear(what: str) -> InputError:
        return InputError(
            f"{sheet.name}: cannot tell which column has the {what}. Put the headers 'class' "
            "and 'name' above those two columns, with tabs, commas or semicolons between the cells"
        )

    rows = {
        n: row for n, row in sheet.rows.items() if len(row) > 1 and any(map(_NUMBER.fullmatch, row))
    }
    width = Counter(map(len, rows.values())).most_common(1)[0][0] if rows else 0
    widest = max(map(len, rows.values()), default=0)
    rows = {n: row + [""] * (widest - len(row)) for n, row in rows.items()}
    if (tags := _class_column(list(rows.values()), num_tags)) is None:
        raise unclear("class numbers")
    classes = {n: int(m[1]) for n, row in rows.items() if (m := _NUMBER.fullmatch(row[tags]))}
    first = min(classes)
    above = {n: row for n, row in sheet.rows.items() if n < first}
    full = [n for n, row in above.items() if sum(map(bool, row)) > 1]
    if len(classes) < num_tags and full and (full[-1] in rows or len(full) > 1):
        first = full.pop()  # no header, but a row whose number was mistyped
    titles = [cell.lower() for cell in above[full[-1]]] if full else []
    width = max(width, len(titles))

    header = _written_columns({tag: rows[n] for n, tag in classes.items()}, run)
    header[tags] = "class"
    header += [""] * (width - len(header))
    titles += [""] * (len(header) - len(titles))
    free = [column for column, known in enumerate(header) if not known]
    filled = [c for c in free if any(c < widest and rows[n][c] for n in classes)]
    if "name" in titles and titles.index("name") != tags:
        choices = [titles.index("name")]
    elif header[tags + 1 : tags + 3] == ["", "figures"]:  # where it was written
        choices = [tags + 1]
    else:
        choices = [c for c in free if c in filled or titles[c]] if filled else free[:1]
    if len(choices) != 1:
        raise unclear("names")
    header[choices[0]] = "name"
    return sheet._replace(
        header_line=first - 1, header=header[: max(width, tags + 1, choices[0] + 1)]
    )


def _class_column(rows: list[list[str]], num_tags: int) -> int | None:
    """Find the column of class numbers.

    It is the one that lists every class once, or else the first, or the only one with numbers.
    """
    numbers = {
        column: found
        for column, cells in enumerate(zip(*rows, strict=True))
        if (found := [int(match[1]) for match in map(_NUMBER.fullmatch, cells) if match])
    }
    complete = {
        tuple(listed): c for c, listed in numbers.items() if sorted(listed) == [*range(num_tags)]
    }
    choices = list(complete.values()) or ([0] if 0 in numbers else list(numbers))
    return choices[0] if len(choices) == 1 else None


def _written_columns(rows: dict[int, list[str]], run: "Run | None") -> list[str]:
    """Name what most rows have in each column, or give "" if the run did not put it there."""
    tops = top_words(run, _TOP_WORDS) if run else []
    anchors = run._model.anchors if run else ()

    def kind(tag: int, cell: str) -> str:
        words, top = from_cell(cell).split(), " ".join(*tops[tag : tag + 1] or [[]]).split()
        if words and (words == top or len(words) == len(top) > 2):  # a code page can change some
            return "top_words"
        if from_cell(cell) in anchors[tag : tag + 1]:
            return "anchor"
        return "figures" if _FIGURE.fullmatch(cell) else ""

    kinds = [[kind(tag, cell) for cell in row] for tag, row in rows.items()]
    columns = [Counter(filter(None, column)) for column in zip(*kinds, strict=True)]
    return [
        max(votes, key=votes.__getitem__) if 2 * votes.total() >= len(rows) else ""
        for votes in columns
    ]
