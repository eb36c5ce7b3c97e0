"""Interlinear texts from Toolbox or Shoebox, whose fields start with a backslash and a marker."""

import re
import unicodedata
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

from ppl_pos.corpus.document import MACHINE, Document, TagDocument
from ppl_pos.corpus.formats.base import FileSample, listed, share, with_insertions
from ppl_pos.corpus.formats.interlinear import (
    JOINERS,
    Phrase,
    Word,
    document_of,
    is_affix,
    joined_gloss,
    labelled,
    name_beside,
    tag_of_stem,
    with_punctuation_apart,
)
from ppl_pos.errors import InputError

_MARKER = re.compile(r"^[ \t]*\\([\w-]+)(?!\S)[ \t]?", re.MULTILINE)
_TEXT, _MORPHEMES, _TAGS = ("tx", "t", "txt", "text"), ("mb", "m", "mr"), ("ps", "p", "pos")
_GLOSSES, _TRANSLATIONS = ("ge", "g", "gl"), ("ft", "f", "fte", "fe")
_UNPARSED = re.compile(r"\A\*(?=[^*])")  # Toolbox stars a morpheme that its lexicon lacks
_VERSE = re.compile(r"\\v \d|\A\\id [A-Z\d]{3}\b.*\n\\(?:h|ide|usfm|toc1|mt1?) ")  # as in USFM

# Toolbox lines up columns by UTF-8 bytes. Shoebox and editors go by characters, or by what shows.
_WIDTHS: tuple[Callable[[str], int], ...] = (
    len,
    lambda text: len(text.encode(errors="replace")),
    lambda text: sum(unicodedata.category(sign) != "Mn" for sign in text),
)


class _Field(NamedTuple):
    marker: str
    value: str  # with the further lines that it runs on to
    end: int  # its offset in the file


_Bundle = dict[str, list[_Field]]  # a line of the text, and the fields under it


class _Ruler(NamedTuple):
    """How a file counts columns."""

    width: Callable[[str], int]
    from_margin: bool  # or else from the end of the marker

    def indent(self, marker: str) -> int:
        return self.width(f"\\{marker} ") * self.from_margin

    def cells(self, fields: Sequence[_Field]) -> list["_Cell"]:
        cells: list[_Cell] = []
        lines = ((f, n, line) for f in fields for n, line in enumerate(f.value.split("\n")))
        for row, (field, number, line) in enumerate(lines):
            end = 0 if number else self.indent(field.marker)
            for gap, text in re.findall(r"(\s*+)(\S+)", line):
                start = end + self.width(gap)
                cells.append(_Cell(text, (row, start), (row, end := start + self.width(text))))
        return cells


class _Cell(NamedTuple):
    """A word, morpheme or tag, and the row and column where it starts and ends."""

    text: str
    start: tuple[int, int]
    end: tuple[int, int]
    value: str = ""  # a morpheme's tag or gloss


class _Text(NamedTuple):
    """A parsed Toolbox file. The place of each word is its cell."""

    phrases: Sequence[Phrase]
    bundles: list[_Bundle]
    marker: str
    ruler: _Ruler


def looks_like_toolbox(sample: FileSample) -> bool:
    markers = Counter(_MARKER.findall(sample.text))
    marked = share(map(_MARKER.match, sample.filled))
    if markers.keys() & _TEXT[:2]:
        return "_sh" in markers or marked > 0.5 or (marked > 0.2 and len(markers) > 1)
    if _VERSE.search(sample.text):
        return False
    return "_sh" in markers or (marked > 0.5 and sum(n > 1 for n in markers.values()) > 1)


def parse_toolbox(text: str, source: str, marker: str = "", tags: str = "") -> Document:
    return document_of(_walk(text, source, marker, tags).phrases, source)


def write_toolbox(
    text: str, source: str, tag: TagDocument, marker: str = "", tags: str = ""
) -> str:
    """Add a field to each bundle, with a tag under each word."""
    phrases, bundles, marker, ruler = _walk(text, source, marker, tags)
    name = name_beside(_MARKER.findall(text))
    labels = ("_".join(label.split()) for _, label in labelled(phrases, source, tag))
    interlinear = {marker, tags.lstrip("\\"), *_MORPHEMES, *_GLOSSES, *_TAGS}
    insertions = []
    for bundle in bundles:
        if not (words := _words(bundle, marker, ruler)):
            continue
        rows: dict[int, str] = {}
        for row, column in (word.start for word in words):
            line = rows.get(row, "")
            gap = column - ruler.width(line) - (0 if row else ruler.indent(name))
            rows[row] = line + " " * max(gap, bool(line)) + next(labels)
        above = (m for m in bundle if m in interlinear or m.startswith(MACHINE))
        end = max(bundle[each][-1].end for each in above)
        insertions.append((end, f"\n\\{name} " + "\n".join(rows.values())))
    return with_insertions(text, insertions)


def _walk(text: str, source: str, marker: str, tags: str) -> _Text:
    fields = list(_fields(text))
    counts = Counter(field.marker for field in fields)
    if not marker and len(usual := [each for each in _TEXT if each in counts]) > 1:
        warnings.warn(
            f"{source} is read by \\{usual[0]}, so its {counts[usual[1]]:,} lines of "
            f"\\{usual[1]} are left out. To read those, use --format toolbox:{usual[1]}",
            stacklevel=2,
        )
    marker, tags = marker.lstrip("\\") or _first(_TEXT, counts), tags.lstrip("\\")
    if marker not in counts or (tags and tags not in counts):
        raise InputError(
            f"{source} has the markers {listed(counts)}: name that of the text, and any of its "
            "tags, as in --format toolbox:MARKER or toolbox:MARKER:TAGS"
        )
    _warn_of_stray_markers(text, source, marker)
    tags, glosses = tags or _first(_TAGS, counts), _first(_GLOSSES, counts)
    morphemes, translation = _first(_MORPHEMES, counts), _first(_TRANSLATIONS, counts)
    records = list(_records(fields, marker, counts))
    bundles = [bundle for record in records for bundle in record]
    ruler, is_aligned = _ruler(bundles, marker, [morphemes, tags, glosses])
    phrases, unaligned = [], 0
    for record in records:
        words: list[Word] = []
        for bundle in record:
            is_padded = any("  " in field.value for group in bundle.values() for field in group)
            cells = _words(bundle, marker, ruler)
            middle = cells if marker == morphemes else ruler.cells(bundle.get(morphemes, []))
            tagged, glossed = (
                _analyses(
                    cells,
                    [] if each.startswith(MACHINE) else middle,  # ours are those of words
                    ruler.cells(bundle.get(each, [])),
                    is_aligned and is_padded,
                )
                for each in (tags, glosses)
            )
            unaligned += tagged is None
            for index, cell in enumerate(cells):
                tag = tag_of_stem(tagged[index]) if tagged else ""
                gloss = joined_gloss(gloss for _, gloss in glossed[index]) if glossed else ""
                words.append(Word(cell.text, tag, gloss, cell))
        translated = (field.value for bundle in record for field in bundle.get(translation, []))
        phrases.append(Phrase(words, " ".join(translated).strip()))
    if unaligned:
        message = f"{source} has {unaligned:,} \\{tags} lines without one tag a word, left unused"
        warnings.warn(message, stacklevel=2)
    return _Text(with_punctuation_apart(phrases), bundles, marker, ruler)


def _warn_of_stray_markers(text: str, source: str, marker: str) -> None:
    """Warn of lines that have something before the text's marker, and so start no field."""
    stray = re.compile(rf"^[ \t]*[^\s\\][^\n\\]*\\{re.escape(marker)}[ \t]", re.MULTILINE)
    if starts := [match.start() for match in stray.finditer(text)]:
        first = text.count("\n", 0, starts[0]) + 1
        warnings.warn(
            f"{source} has {len(starts):,} lines with something before \\{marker}, which are read "
            f"as part of the field above. The first is line {first}",
            stacklevel=3,
        )


def _first(usual: Sequence[str], counts: Counter[str]) -> str:
    return next((marker for marker in usual if marker in counts), "")


def _fields(text: str) -> Iterator[_Field]:
    found = list(_MARKER.finditer(text))
    ends = [*(match.start() for match in found[1:]), len(text)]
    for match, end in zip(found, ends, strict=False):
        value = text[match.end() : end].rstrip()
        line_end = text.find("\n", match.end() + len(value))
        yield _Field(match[1], value, len(text) if line_end < 0 else line_end)


def _records(
    fields: Sequence[_Field], marker: str, counts: Counter[str]
) -> Iterator[list[_Bundle]]:
    """Group the fields into records, each a sentence.

    A long sentence is wrapped into several bundles, until the marker that starts a record.
    """
    names = [field.marker for field in fields]
    above = {name for name in names[: names.index(marker)] if counts[name] > 1}
    starts = {"ref", "id"} if "ref" in counts else above - {"id", "_sh", *_TEXT} or {marker}
    record: list[_Bundle] = []
    for field in fields:
        if field.marker in starts and record:
            yield record
            record = []
        if field.marker == marker:
            record.append({})
        if record:
            record[-1].setdefault(field.marker, []).append(field)
    if record:
        yield record


def _words(bundle: _Bundle, marker: str, ruler: _Ruler) -> list[_Cell]:
    cells = ruler.cells(bundle[marker])
    if marker not in _MORPHEMES:
        return cells
    return [cell._replace(text=_UNPARSED.sub("", cell.text)) for cell in _without_joiners(cells)]


def _without_joiners(cells: Sequence[_Cell]) -> list[_Cell]:
    return [cell for cell in cells if cell.text not in JOINERS]


def _ruler(bundles: Sequence[_Bundle], marker: str, others: Sequence[str]) -> tuple[_Ruler, bool]:
    """Return the ruler that lines up most bundles, and whether the file is in columns at all."""
    lower = [other for other in others if other != marker]
    pairs = [(b[marker], b[other]) for b in bundles for other in lower if other in b]
    pairs = [pair for pair in pairs if all(" " in fields[0].value for fields in pair)]
    pairs = pairs[:: len(pairs) // 200 + 1]
    fits = {
        ruler: share(_by_column(*map(ruler.cells, pair)) for pair in pairs)
        for ruler in (_Ruler(width, margin) for margin, width in product((False, True), _WIDTHS))
    }
    best = max(fits, key=fits.__getitem__)
    return best, fits[best] > 0.5


def _analyses(
    words: list[_Cell], morphemes: list[_Cell], values: list[_Cell], is_aligned: bool
) -> list[list[tuple[str, str]]] | None:
    """Return each word's morphemes with their tags or glosses, or None if they do not match."""
    if not values:
        return []
    under = _by_column(words, values) if is_aligned else None
    are_of_words = under and max(map(len, under)) == 1
    cells = [] if are_of_words else _paired(morphemes, values, is_aligned)
    cells = cells or [value._replace(value=value.text) for value in values]
    if not (groups := (is_aligned and _by_column(words, cells)) or _by_count(words, cells)):
        return None
    return [[(m.text, m.value) for m in _without_joiners(group)] for group in groups]


def _paired(morphemes: list[_Cell], values: list[_Cell], is_aligned: bool) -> list[_Cell]:
    """Give each morpheme its value: that in its column, or else the next, if there are as many."""
    if is_aligned and (under := _by_column(morphemes, values)):
        texts = [" ".join(cell.text for cell in cells) for cells in under]
        return [m._replace(value=text) for m, text in zip(morphemes, texts, strict=True)]
    texts = [value.text for value in _without_joiners(values)]
    if len(texts) != len(_without_joiners(morphemes)):
        return []
    remaining = iter(texts)
    return [m if m.text in JOINERS else m._replace(value=next(remaining)) for m in morphemes]


def _by_column(upper: list[_Cell], lower: list[_Cell]) -> list[list[_Cell]] | None:
    """Return the cells under each upper one, if none starts late or reaches the next column."""
    starts = [cell.start for cell in upper]
    groups: list[list[_Cell]] = [[] for _ in upper]
    for cell in lower:
        index = bisect_right(starts, cell.start) - 1
        if index < 0 or starts[index][0] != cell.start[0]:
            return None
        if bisect_right(starts, cell.end) - 1 != index:
            return None
        if not groups[index] and cell.start != starts[index]:
            return None
        groups[index].append(cell)
    return groups


def _by_count(words: list[_Cell], morphemes: list[_Cell]) -> list[list[_Cell]] | None:
    """Return the morphemes of each word, where hyphens alone show which belong together."""
    is_word = [any(map(str.isalnum, word.text)) for word in words]  # punctuation may have no tag
    bare = _without_joiners(morphemes)
    ways = [_joined(morphemes), _joined(bare)]
    if [is_affix(word.text) for word in words] == [is_affix(cell.text) for cell in bare]:
        ways.append([[cell] for cell in bare])  # the words are morphemes themselves
    for groups in ways:
        if len(groups) == len(words):
            return groups
        if len(groups) == sum(is_word):
            remaining = iter(groups)
            return [next(remaining) if has_tag else [] for has_tag in is_word]
    return None


def _joined(morphemes: Sequence[_Cell]) -> list[list[_Cell]]:
    groups: list[list[_Cell]] = []
    for cell in morphemes:
        if groups and (cell.text.startswith(JOINERS) or groups[-1][-1].text.endswith(JOINERS)):
            groups[-1].append(cell)
        else:
            groups.append([cell])
    return groups
