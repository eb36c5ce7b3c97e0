"""Reading CoNLL-U, and writing it back with a class for each token."""

import re
import string
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, islice, pairwise

import numpy as np

from ppl_pos.corpus.document import GOLD_COLUMNS, NO_SPACE, NO_VALUE, Document
from ppl_pos.corpus.numbered_text import NumberedText, split_lines
from ppl_pos.errors import InputError

COLUMNS = 10
_HEAD = re.compile(r"(-?[0-9]+)?")
_RANGE_OR_EMPTY_NODE = re.compile(r"\d+[-.]\d+")
_NO_COMMENT = re.compile(r"^(?!#)[ \t]*(\S.*)", re.MULTILINE)
_SENTENCE_ID = re.compile(r"^#\s*sent_id\s*=\s*(\S+)", re.MULTILINE)
ROW = re.compile(r"\d+([-.]\d+)?(\t[^\t]*){3,}")


def looks_like_conllu(text: str) -> bool:
    """Whether its rows have a token id and several more columns. Any that lack them are faults."""
    shaped = [ROW.fullmatch(row) is not None for row in first_rows(text)]
    return any(shaped[:1]) or 2 * sum(shaped) > len(shaped)


def first_rows(text: str) -> list[str]:
    return [match[1].rstrip() for match in islice(_NO_COMMENT.finditer(text), 50)]


def trimmed(line: str) -> str:
    """Strip a line, but not of a no-break space or the like that ends its last column."""
    return line.lstrip().rstrip(string.whitespace)


def parse_conllu(text: str, source: str) -> Document:
    """Take the words. Comments, multiword ranges and empty nodes are kept for output only."""
    blocks, upos, xpos = list[str](), list[str](), list[str]()
    words = NumberedText.of(_sentences(text, source, blocks, upos, xpos))
    _check_text_is_there(words, upos, xpos, source)
    columns = zip(GOLD_COLUMNS, (upos, xpos), strict=True)
    gold = {column: tags for column, tags in columns if tags.count(NO_VALUE) < len(tags)}
    return Document(words, gold, "\n\n".join([*blocks, ""]))


def _sentences(
    text: str, source: str, blocks: list[str], upos: list[str], xpos: list[str]
) -> Iterator[list[str]]:
    """On the way, each sentence's lines are added to `blocks`, and its tags to the other two."""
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
    """A few underscores, all with one tag, can be the words themselves."""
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


def with_comments(document: Document) -> Document:
    """As Universal Dependencies requires: each sentence in NFC, with a `sent_id` and its `text`.

    A sentence that came with comments is left as it is.
    """
    conllu = document.conllu
    taken = set(_SENTENCE_ID.findall(conllu))
    ids = (id_ for id_ in map(str, count(1)) if id_ not in taken)
    blocks = conllu.split("\n\n")
    for index, block in enumerate(blocks):
        if block and block[0] != "#" and "\n#" not in block:
            commented = f"# sent_id = {next(ids)}\n# text = {_text_of(block)}\n{block}"
            blocks[index] = unicodedata.normalize("NFC", commented)
    return replace(document, annotated="\n\n".join(blocks))


def _text_of(block: str) -> str:
    parts, covered = [], 0  # a multiword token stands for the words up to this id
    for line in block.split("\n"):
        id_, form, rest = line.split("\t", 2)
        if "-" in id_:
            covered = int(id_.partition("-")[2])
        elif "." in id_ or (covered and int(id_) <= covered):
            continue
        parts.append(form if NO_SPACE in rest else f"{form} ")
    return "".join(parts).rstrip(" ")


def with_classes(document: Document, classes: Iterable[int]) -> Iterator[str]:
    """The document's lines, with `Class=7` in the MISC column of each token."""
    remaining = iter(classes)
    for line, _ in pairwise(split_lines(document.conllu)):  # not what follows the last line end
        if not line.partition("\t")[0].isdecimal():
            yield f"{line}\n"
            continue
        columns, _, misc = line.rpartition("\t")
        if misc.rstrip() == NO_VALUE:
            yield f"{columns}\tClass={next(remaining)}\n"
        else:
            kept = "".join(f"{item}|" for item in misc.split("|") if not item.startswith("Class="))
            yield f"{columns}\t{kept}Class={next(remaining)}\n"


def with_names(
    document: Document,
    classes: Sequence[int],
    names: Sequence[str],
    confidence: Sequence[float],
    replace_upos: bool,
) -> Iterator[str]:
    """As `with_classes`, with each token's name in UPOS and its `Confidence` in MISC."""
    if "upos" in document.gold and not replace_upos:
        message = "the text has UPOS tags already, which are kept; --replace-upos writes over them"
        warnings.warn(message, stacklevel=5)
    tokens = zip(names, confidence, strict=True)
    for line in with_classes(document, classes):
        fields = line.rstrip("\n").split("\t")
        if fields[0].isdecimal():
            name, sure = next(tokens)
            if replace_upos or fields[3] in (NO_VALUE, ""):
                fields[3] = as_upos(name)
            misc = [item for item in fields[9].split("|") if not item.startswith("Confidence=")]
            fields[9] = "|".join([*misc, f"Confidence={sure:.2f}"])
        yield "\t".join(fields) + "\n"


def as_upos(name: str) -> str:
    """The column allows no spaces."""
    return "_".join(name.split()) or NO_VALUE
