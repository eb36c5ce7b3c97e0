"""Cutting texts into pieces of whole sentences, each of which can be parsed anywhere."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ppl_pos.corpus.formats.detection import FORMATS, check_format, choose_format
from ppl_pos.corpus.reading import Source, files_of, read, streamable
from ppl_pos.corpus.sources.streaming import blocks
from ppl_pos.errors import InputError

_CHARACTERS = 2**22
_LAST_BLANK_LINE = re.compile(r".*\n(?:[ \t]*|</s>)\n", re.DOTALL)


class Piece(NamedTuple):
    text: str
    format: str
    file: str
    lines_before: int

    def sentences(self) -> list[list[str]]:
        try:
            return FORMATS[self.format].parse(self.text, self.file).sentences
        except InputError as error:
            shifted = re.sub(
                r"(?<=, line )\d+",
                lambda n: str(int(n[0]) + self.lines_before),
                str(error),
                count=1,
            )
            raise InputError(shifted) from None


def pieces(source: Source, encoding: str | None, format: str | None) -> Iterator[Piece]:
    """Files are streamed. The format is that of each one's beginning."""
    check_format(format)
    items = streamable(source)
    if items is None:
        yield Piece(read(source, encoding, format).conllu, "conllu", "the text", 0)
        return
    for name, file in chain.from_iterable(map(files_of, items)):
        pending, lines, chosen = "", 0, None
        for block in blocks(file, name, encoding):
            chosen = chosen or choose_format(block, name, format)
            pending += block
            if len(pending) >= _CHARACTERS and (cut := _end_of_a_sentence(pending, chosen)):
                yield Piece(pending[:cut], chosen, name, lines)
                pending, lines = pending[cut:], lines + pending.count("\n", 0, cut)
        if chosen and pending.strip():
            yield Piece(pending, chosen, name, lines)


def _end_of_a_sentence(text: str, format: str) -> int:
    if format in ("text", "slash"):
        return len(text)
    if match := _LAST_BLANK_LINE.match(text):
        return match.end()
    return len(text) if format == "prose" else 0  # a paragraph this long is lines of them
