"""Reading CoNLL-U, and writing it back with a class for each token."""

import re
import sys
from collections.abc import Iterable, Iterator

from ppl_pos.corpus.document import GOLD_COLUMNS, NO_VALUE, Document
from ppl_pos.errors import InputError

_COLUMNS = 10
_RANGE_OR_EMPTY_NODE = re.compile(r"\d+[-.]\d+")
_FIRST_ROW = re.compile(r"^(?!#)[ \t]*(\S.*)", re.MULTILINE)
_ROW = re.compile(r"\d+([-.]\d+)?(\t[^\t]*){3,}")


def looks_like_conllu(text: str) -> bool:
    """Whether the first line that is no comment has a token id and several more columns."""
    first = _FIRST_ROW.search(text)
    return first is not None and _ROW.fullmatch(first[1]) is not None


def parse_conllu(text: str, source: str) -> Document:
    """Take the words. Comments, multiword ranges and empty nodes are kept for output only."""
    sentences: list[list[str]] = []
    upos, xpos, lines = [], [], list[str]()
    in_sentence = False
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.strip()
        if not line:
            if in_sentence:
                lines.append(line)
            in_sentence = False
            continue
        lines.append(line)
        if line[0] == "#":
            continue
        fields = line.split("\t")
        if len(fields) != _COLUMNS:
            fault = f"CoNLL-U has {_COLUMNS} tab-separated columns, and this line has {len(fields)}"
        elif not fields[0].isdecimal():
            if _RANGE_OR_EMPTY_NODE.fullmatch(fields[0]):
                continue
            fault = f"{fields[0]!r} is not a token id"
        elif not fields[1]:
            fault = "the word is empty"
        elif in_sentence and fields[0] == "1":
            fault = "a new sentence needs a blank line before it"
        else:
            if not in_sentence:
                sentences.append([])
                in_sentence = True
            sentences[-1].append(sys.intern(fields[1]))
            upos.append(sys.intern(fields[3] or NO_VALUE))
            xpos.append(sys.intern(fields[4] or NO_VALUE))
            continue
        raise InputError(f"{source}, line {number}: {fault}")
    gold = {
        column: tags
        for column, tags in zip(GOLD_COLUMNS, (upos, xpos), strict=True)
        if any(tag != NO_VALUE for tag in tags)
    }
    return Document(sentences, gold, "\n".join(lines).rstrip("\n") + "\n\n")


def with_classes(document: Document, classes: Iterable[int]) -> Iterator[str]:
    """The document's lines, with `Class=7` in the MISC column of each token."""
    remaining = iter(classes)
    for line in document.conllu.split("\n")[:-1]:
        if not line.partition("\t")[0].isdecimal():
            yield f"{line}\n"
            continue
        columns, _, misc = line.rpartition("\t")
        if misc == NO_VALUE:
            yield f"{columns}\tClass={next(remaining)}\n"
        else:
            kept = "".join(f"{item}|" for item in misc.split("|") if not item.startswith("Class="))
            yield f"{columns}\t{kept}Class={next(remaining)}\n"
