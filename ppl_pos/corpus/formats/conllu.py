"""Reading CoNLL-U, and writing it back with a class or a tag for each token.

CoNLL-X and CoNLL-U Plus, whose first line names its columns, are read by way of CoNLL-U.
"""

import re
import string
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, count, islice, pairwise
from typing import NamedTuple

import numpy as np

from ppl_pos.corpus.document import (
    GOLD_COLUMNS,
    NO_SPACE,
    NO_VALUE,
    Document,
    TagDocument,
    Tagged,
    unused_name,
)
from ppl_pos.corpus.formats.base import FileSample
from ppl_pos.corpus.numbered_text import NumberedText, split_lines
from ppl_pos.errors import InputError

COLUMNS = 10
_UPOS = 3  # the index of its column
_HEAD = re.compile(r"(-?[0-9]+)?")
_RANGE_OR_EMPTY_NODE = re.compile(r"\d+[-.]\d+")
_NO_COMMENT = re.compile(r"^(?!#)[ \t]*(\S.*)", re.MULTILINE)
_SENTENCE_ID = re.compile(r"^#\s*sent_id\s*=\s*(\S+)", re.MULTILINE)
_GIVEN_COMMENT = re.compile(r"^#(?! (?:speaker|translation) = )", re.MULTILINE)
ROW = re.compile(r"\d+([-.]\d+)?(\t[^\t]*){3,}")


def looks_like_conllu(text: str) -> bool:
    """Tell whether the rows have a token id and several more columns."""
    shaped = [ROW.fullmatch(row) is not None for row in first_rows(text)]
    return any(shaped[:1]) or 2 * sum(shaped) > len(shaped)


def first_rows(text: str) -> list[str]:
    return [match[1].rstrip() for match in islice(_NO_COMMENT.finditer(text), 50)]


def trimmed(line: str) -> str:
    """Strip a line, but not of a no-break space or the like that ends its last column."""
    return line.lstrip().rstrip(string.whitespace)


def parse_conllu(text: str, source: str) -> Document:
    """Read words and gold tags. Comments, ranges and empty nodes are kept for output only."""
    blocks, upos, xpos = list[str](), list[str](), list[str]()
    words = NumberedText.of(_sentences(text, source, blocks, upos, xpos))
    _check_text_is_there(words, upos, xpos, source)
    columns = zip(GOLD_COLUMNS, (upos, xpos), strict=True)
    gold = {column: tags for column, tags in columns if tags.count(NO_VALUE) < len(tags)}
    return Document(words, gold, "\n\n".join([*blocks, ""]))


def _sentences(
    text: str, source: str, blocks: list[str], upos: list[str], xpos: list[str]
) -> Iterator[list[str]]:
    """Yield each sentence's words, adding its lines to `blocks` and its tags to the others."""
    words, lines = list[str](), list[str]()
    for number, line in enumerate(chain(map(trimmed, split_lines(text)), [""]), start=1):
        if not line:
            if words:
                blocks.append("\n".join(lines))
                yield words
                words, lines = [], []
            continue
        lines.append(line)
        if line[0] == "#":
            continue
        fields = line.split("\t")
        if len(fields) != COLUMNS:
            fault = f"CoNLL-U has {COLUMNS} tab-separated columns, and this line has {len(fields)}"
        elif not fields[0].isdecimal():
            if _RANGE_OR_EMPTY_NODE.fullmatch(fields[0]):
                continue
            fault = f"{fields[0]!r} is not a token id"
        elif not fields[1]:
            fault = "the word is empty"
        elif fields[6] != NO_VALUE and not _HEAD.fullmatch(fields[6]):
            fault = f"the head {fields[6]!r} is not a token id"
        elif words and fields[0] == "1":
            fault = "a new sentence needs a blank line before it"
        else:
            words.append(fields[1])
            upos.append(sys.intern(fields[3] or NO_VALUE))
            xpos.append(sys.intern(fields[4] or NO_VALUE))
            continue
        raise InputError(f"{source}, line {number}: {fault}")
    if lines:  # comments after the last sentence
        blocks.append("\n".join(lines))


def _check_text_is_there(text: NumberedText, upos: list[str], xpos: list[str], source: str) -> None:
    """Refuse a treebank whose words are all "_". A few, with one tag, can be real words."""
    is_blank = np.array([form == NO_VALUE for form in text.forms], bool)[text.ids]
    blank = text.lengths[np.logical_and.reduceat(is_blank, np.cumsum(text.lengths) - text.lengths)]
    cause = "as in a treebank whose licence keeps its text out"
    if is_blank.all() and (len(upos) > 20 or len(set(zip(upos, xpos, strict=True))) > 1):
        raise InputError(
            f"{source} has no text: every word is {NO_VALUE}, {cause}. The treebank's README says "
            "where to get the text and how to merge it in"
        )
    if missing := np.sum(blank > 4):
        message = f"{source} has no text in {missing:,} of its sentences: every word is {NO_VALUE}"
        warnings.warn(f"{message}, {cause}", stacklevel=2)


def with_comments(document: Document, first_id: int = 1) -> Document:
    """Put each sentence in NFC with a `sent_id` and its `text`, as Universal Dependencies asks.

    A sentence that came with comments is left as it is, unless they are only a reader's notes.
    """
    conllu = document.conllu
    taken = set(_SENTENCE_ID.findall(conllu))
    ids = (id_ for id_ in map(str, count(first_id)) if id_ not in taken)
    blocks = conllu.split("\n\n")
    for index, block in enumerate(blocks):
        if _NO_COMMENT.search(block) and not ("#" in block and _GIVEN_COMMENT.search(block)):
            commented = f"# sent_id = {next(ids)}\n# text = {_text_of(block)}\n{block}"
            blocks[index] = unicodedata.normalize("NFC", commented)
    return replace(document, annotated="\n\n".join(blocks))


def next_id(document: Document) -> int:
    """Return the number after the highest that is a `sent_id`."""
    ids = _SENTENCE_ID.findall(document.conllu)
    return 1 + max((int(id_) for id_ in ids if id_.isdecimal() and len(id_) < 19), default=0)


def _text_of(block: str) -> str:
    parts, covered = [], 0  # a multiword token stands for the words up to this id
    for line in block.split("\n"):
        if line[0] == "#":
            continue
        id_, form, rest = line.split("\t", 2)
        if "-" in id_:
            covered = int(id_.partition("-")[2])
        elif "." in id_ or (covered and int(id_) <= covered):
            continue
        parts.append(form if NO_SPACE in rest else f"{form} ")
    return "".join(parts).rstrip(" ")


def with_classes(document: Document, classes: Iterable[int]) -> Iterator[str]:
    """Yield the document's lines, with `Class=7` in the MISC column of each token."""
    remaining = iter(classes)
    for line in _lines_of(document):
        if line.partition("\t")[0].isdecimal():
            columns, _, misc = line[:-1].rpartition("\t")
            line = f"{columns}\t{_with_item(misc, 'Class=', next(remaining))}\n"
        yield line


class TagColumn(NamedTuple):
    """The column that tags are written in, and whether they replace those that it has."""

    name: str
    replaces: bool

    @classmethod
    def of(cls, column: str | None, replace_upos: bool, replace_xpos: bool) -> "TagColumn":
        if column not in (None, *GOLD_COLUMNS):
            raise InputError(f"column must be {' or '.join(GOLD_COLUMNS)}, not {column!r}")
        is_xpos = column == "xpos" or replace_xpos
        if is_xpos and (column == "upos" or replace_upos):
            raise InputError("the tags go into one column: ask for UPOS or for XPOS, not for both")
        return cls("xpos" if is_xpos else "upos", replace_upos or replace_xpos)


def with_tags(document: Document, tagged: Tagged, column: TagColumn) -> Iterator[str]:
    """Give the document's lines, with any names in a column, and the rest of `tagged` in MISC."""
    classes, names, confidence = tagged
    lines = _lines_of(document) if classes is None else with_classes(document, classes)
    if names is None or confidence is None:
        if column.replaces:
            raise InputError(
                f"no class has a name to put in {column.name.upper()}: type some into classes.tsv"
            )
        yield from lines
        return
    if column.name in document.gold and not column.replaces:
        warnings.warn(
            f"the text has {column.name.upper()} tags already, which are kept; "
            f"--replace-{column.name} writes over them",
            stacklevel=3,
        )
    index = _UPOS + GOLD_COLUMNS.index(column.name)
    written = {name: as_upos(name) for name in set(names)}
    tokens = zip(names, confidence, strict=True)
    for line in lines:
        fields = line[:-1].split("\t")
        if fields[0].isdecimal():
            name, sure = next(tokens)
            if column.replaces or fields[index] in (NO_VALUE, ""):
                fields[index] = written[name]
            fields[-1] = _with_item(fields[-1], "Confidence=", f"{sure:.2f}")
        yield "\t".join(fields) + "\n"


def tag_in_misc(text: str, source: str, tag: TagDocument) -> str:
    """Return the text with each word's tag added to MISC, where it cannot pass for the user's."""
    tagged = tag(parse_conllu(text, source))
    labels, confidence = iter(tagged.labels()), iter(tagged.confidence or ())
    lines = text.split("\n")
    for index, line in enumerate(lines):
        if not line.lstrip().partition("\t")[0].isdecimal():
            continue
        row = line.rstrip(string.whitespace)
        columns, _, misc = row.rpartition("\t")
        items = [] if misc == NO_VALUE else misc.split("|")
        key = unused_name({item.partition("=")[0] for item in items})
        items.append(f"{key}={as_upos(next(labels))}".replace("|", "\\p"))  # as in SpacesAfter
        if tagged.confidence:
            items.append(f"{key}-confidence={next(confidence):.2f}")
        lines[index] = f"{columns}\t{'|'.join(items)}{line[len(row) :]}"
    return "\n".join(lines)


def _lines_of(document: Document) -> Iterator[str]:
    lines = pairwise(split_lines(document.conllu))  # not what follows the last line end
    return (f"{line}\n" for line, _ in lines)


def _with_item(misc: str, key: str, value: object) -> str:
    """Put an item last in MISC, in place of any that has its key."""
    if misc.rstrip() == NO_VALUE:
        return f"{key}{value}"
    if key not in misc:
        return f"{misc}|{key}{value}"
    kept = "".join(f"{item}|" for item in misc.split("|") if not item.startswith(key))
    return f"{kept}{key}{value}"


def as_upos(name: str) -> str:
    """Spell a name for a column of tags, which allows no spaces."""
    return "_".join(name.split()) or NO_VALUE


_CONLLX_COLUMNS = (6, 8, 10)


def looks_like_conllx(text: str) -> bool:
    """Tell CoNLL-X from CoNLL-U: it has six or eight columns, or a PHEAD."""
    fields = next(filter(ROW.fullmatch, first_rows(text))).split("\t")
    return len(fields) in _CONLLX_COLUMNS[:2] or (len(fields) == COLUMNS and fields[8].isdecimal())


def parse_conllx(text: str, source: str) -> Document:
    """Read CoNLL-X as CoNLL-U: CPOSTAG is UPOS, POSTAG is XPOS, and the last two go to MISC."""
    lines, width = text.split("\n"), None
    for index, line in enumerate(lines):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        fields = trimmed(line).split("\t")
        width = width or (len(fields) if len(fields) in _CONLLX_COLUMNS else COLUMNS)
        if len(fields) != width:
            fault = f"expected {width} tab-separated columns, and this line has {len(fields)}"
            raise InputError(f"{source}, line {index + 1}: {fault}")
        fields += [NO_VALUE] * (COLUMNS - width)
        projective = zip(("PHead", "PDeprel"), fields[8:], strict=True)
        misc = "|".join(f"{name}={value}" for name, value in projective if value != NO_VALUE)
        lines[index] = "\t".join([*fields[:8], NO_VALUE, misc or NO_VALUE])
    return parse_conllu("\n".join(lines), source)


_DECLARATION = re.compile(r"#\s*global\.columns\s*=(.*)")
_STANDARD = ["ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC"]


def looks_like_conllu_plus(sample: FileSample) -> bool:
    declared = _DECLARATION.fullmatch(sample.lines[0])
    return declared is not None and declared[1].upper().split() != _STANDARD


def parse_conllu_plus(text: str, source: str) -> Document:
    """Read CoNLL-U Plus as CoNLL-U, with its further columns in MISC."""
    lines, names, position = [], list[str](), 0
    for number, line in enumerate(map(trimmed, text.split("\n")), start=1):
        if declared := _DECLARATION.fullmatch(line):
            names, line = declared[1].upper().split(), ""
        # Without an ID first, a row can start with the word #.
        if not line or (line[0] == "#" and (names[:1] == ["ID"] or "\t" not in line)):
            lines.append(line)
            position *= bool(line)
            continue
        cells = line.split("\t")
        if "FORM" not in names:
            fault = "expected '# global.columns =' above it, with FORM among the names"
        elif len(cells) != len(names):
            fault = f"expected {len(names)} tab-separated columns, and this line has {len(cells)}"
        else:
            position += 1
            lines.append(_as_conllu({"ID": str(position), **dict(zip(names, cells, strict=True))}))
            continue
        raise InputError(f"{source}, line {number}: {fault}")
    return parse_conllu("\n".join(lines), source)


def _as_conllu(row: dict[str, str]) -> str:
    *columns, misc = (row.pop(name, NO_VALUE) for name in _STANDARD)
    items = [misc] * (misc not in (NO_VALUE, "")) + [
        f"{name}={value.replace('|', ',')}"
        for name, value in row.items()
        if value not in (NO_VALUE, "*", "")
    ]
    return "\t".join([*columns, "|".join(items) or NO_VALUE])
