"""Cutting texts into pieces of whole sentences, each of which can be parsed anywhere."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ppl_pos.corpus.formats import sample
from ppl_pos.corpus.formats.detection import Choice, check_format, choose_format
from ppl_pos.corpus.reading import Source, files_of, read, streamable
from ppl_pos.corpus.sources.streaming import blocks
from ppl_pos.errors import InputError

_CHARACTERS = 2**22
_HEAD = 2 * sample.SIZE
_HEADLESS = ("text", "prose", "prose-lines", "conllu")  # their beginning decides nothing


class Piece(NamedTuple):
    text: str
    choice: Choice
    file: str
    lines_before: int = 0
    head: str = ""  # the file's first sentences, which have its header and decide how it is read

    def sentences(self) -> list[list[str]]:
        try:
            in_head = len(self.choice.parse(self.head, self.file).sentences) if self.head else 0
            return self.choice.parse(self.head + self.text, self.file).sentences[in_head:]
        except InputError as error:
            shift = self.lines_before - self.head.count("\n")
            shifted = re.sub(
                r"(?<=, line )\d+", lambda n: f"{int(n[0]) + shift}", str(error), count=1
            )
            raise InputError(shifted) from None


def pieces(source: Source, encoding: str | None, format: str | None) -> Iterator[Piece]:
    """Files are streamed if their format has a place to cut them."""
    check_format(format)
    items = streamable(source)
    if items is None:
        yield Piece(read(source, encoding, format).conllu, Choice("conllu"), "the text")
        return
    for name, file in chain.from_iterable(map(files_of, items)):
        yield from _pieces_of(blocks(file, name, encoding), name, format)


def _pieces_of(rest: Iterator[str], name: str, format: str | None) -> Iterator[Piece]:
    beginning = _gather(rest, _HEAD)
    choice = choose_format(beginning, name, format)
    pattern = choice.sentence_end(beginning)
    end = re.compile(pattern, re.MULTILINE) if pattern else None
    needs_head = choice.name not in _HEADLESS
    head, lines = "", 0
    for text in _cut(chain([beginning], rest), end, anywhere=choice.name == "prose"):
        if text.strip():
            yield Piece(text, choice, name, lines, head)
            choice = choice._replace(is_detected=False)  # only the beginning is checked
        if end and needs_head and not head:
            cut = end.search(text, _HEAD)
            head = text[: cut.end()] if cut else text
        lines += text.count("\n")


def _gather(rest: Iterator[str], size: int) -> str:
    parts = []
    for block in rest:
        parts.append(block)
        if (size := size - len(block)) <= 0:
            break
    return "".join(parts)


def _cut(rest: Iterator[str], end: re.Pattern[str] | None, anywhere: bool) -> Iterator[str]:
    """anywhere: whether any line will do, if a paragraph is longer than a block."""
    parts, size = list[str](), 0
    for block in rest:
        if end and size >= _CHARACTERS and ((match := end.search(block)) or anywhere):
            cut = match.end() if match else 0
            yield "".join([*parts, block[:cut]])
            parts, size, block = [], 0, block[cut:]
        parts.append(block)
        size += len(block)
    yield "".join(parts)
