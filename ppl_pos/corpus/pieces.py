"""Cutting texts into pieces of whole sentences, each of which can be parsed anywhere."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, NamedTuple

import regex

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.base import LINE, SAMPLE_SIZE, ends_in_stop
from ppl_pos.corpus.formats.binary import is_binary
from ppl_pos.corpus.formats.detection import (
    FORMATS,
    FormatChoice,
    check_format,
    choose_format,
    unpack,
)
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.reading import Source, files_of, read, streamable
from ppl_pos.corpus.sources.decoding import BinaryFileError, Pipe, blocks
from ppl_pos.errors import InputError

_CHARACTERS = 2**20  # in a piece, roughly
_HEAD = 2 * SAMPLE_SIZE  # the characters that are read before the format is chosen
_LINE_END = re.compile(LINE)
_AFTER_A_ROW = r"^[ \t]*[^#\s].*\n[ \t]*\n"  # a comment belongs to the sentence below it
# Where a token a line has nothing else to part its sentences, they end at final stops.
_AFTER_A_STOP = r"^(?:\d+[\t ,;])?\p{STerm}(?:[\t ,;].*|[/_]\S*)?\n(?=(?:\d+[\t ,;])?\p{L})"
# Lines that show no format yet: comments, markup, brackets, markers and the names of columns.
_PREAMBLE = re.compile(
    r"(?:[^\S\n]*+(?:#\s*new(?:doc|par).*|#[\w .]+=.*|<.*>|[\[{]+|\\\w+(?: .*)?"
    r'|"?\w*+"?(?:[,;\t]"?\w++"?)+)?[^\S\n]*+\n)*+'
)


class Piece(NamedTuple):
    """Some whole sentences of a file, with all that is needed to parse them anywhere."""

    text: str
    choice: FormatChoice
    file: str
    lines_before: int = 0
    head: str = ""  # the file's first sentences, which have its header and decide how it is read
    ends_file: bool = True
    head_size: int = 0  # the characters of the head's words
    is_unpacked: bool = False  # from a binary file

    def document(self) -> Document:
        """Parse the piece as it would be read within its whole file."""
        if self.head:
            with self.with_file_lines(self.head):
                both = self.choice.read(self.head + self.text, self.file)
            # Sentences cannot be counted: after a short head, the piece decides how both are split.
            ends = _sentence_offsets(both)
            if self.head_size in ends:
                return self._placed(_without_first(ends.index(self.head_size), both), self.head)
        with self.with_file_lines(""):
            return self._placed(self.choice.read(self.text, self.file), "")

    @contextmanager
    def with_file_lines(self, head: str) -> Iterator[None]:
        """Give an error about `head + text` the number that its line has in the file."""
        try:
            yield
        except InputError as error:
            shift = self.lines_before - head.count("\n")
            shifted = re.sub(
                r"(?<=, line )\d+", lambda n: f"{int(n[0]) + shift}", str(error), count=1
            )
            raise InputError(shifted) from None

    def _placed(self, document: Document, head: str) -> Document:
        shift = self.lines_before - head.count("\n")
        places = [(file, [line + shift for line in lines]) for file, lines in document.places]
        return replace(document, places=places)


def _sentence_offsets(document: Document) -> list[int]:
    """Count the characters of the words up to each sentence, and up to the end."""
    sizes = (sum(map(len, words)) for words in document.text.sentences())
    return list(accumulate(sizes, initial=0))


def _without_first(count: int, document: Document) -> Document:
    forms, ids, lengths = document.text
    tokens = int(lengths[:count].sum())
    return replace(
        document,
        text=NumberedText(forms, ids[tokens:], lengths[count:]),
        gold={column: tags[tokens:] for column, tags in document.gold.items()},
        annotated=document.annotated and document.annotated.split("\n\n", count)[-1],
        places=[(file, lines[count:]) for file, lines in document.places],
    )


def pieces(
    source: Source,
    encoding: str | None,
    format: str | None,
    at_pauses: bool = False,
    scale: int = 1,
) -> Iterator[Piece]:
    """Stream the files whose format has a place to cut them, and give any other text whole.

    at_pauses: whether a pipe is also cut whenever its writer pauses.
    scale: how many times the usual size a piece has.
    """
    check_format(format)
    items = streamable(source)
    if items is None:
        yield Piece(read(source, encoding, format).conllu, FormatChoice("conllu"), "the text")
        return
    for name, file in chain.from_iterable(map(files_of, items)):
        with ExitStack() as stack:
            pipe = _as_pipe(file, stack) if at_pauses else None
            text = blocks(pipe or file, name, encoding, is_binary=is_binary)
            try:
                yield from _pieces_of(text, name, format, pipe, scale * _CHARACTERS)
            except BinaryFileError as found:
                yield Piece(*unpack(found.content, name, format), name, is_unpacked=True)


def _as_pipe(file: Any, stack: ExitStack) -> Pipe | None:
    if isinstance(file, Path) and not os.path.isfile(file):  # noqa: PTH113, as /dev/stdin is not
        with suppress(OSError):  # which `blocks` explains
            file = stack.enter_context(file.open("rb"))
    return Pipe(file) if hasattr(file, "read1") and not file.seekable() else None


def _pieces_of(
    rest: Iterator[str], name: str, format: str | None, pipe: Pipe | None, size: int
) -> Iterator[Piece]:
    """Choose a file's format by its beginning, and cut its blocks into pieces."""

    def is_paused() -> bool:
        return pipe is not None and pipe.is_paused

    beginning = ""
    for block in rest:
        beginning += block
        if len(beginning) >= _HEAD or (is_paused() and _has_a_sentence(beginning, name, format)):
            break
    choice = choose_format(beginning, name, format)
    if is_paused() and choice.is_detected:
        rest = _detected_again(rest, beginning, choice, name)
    ends, head, head_size, lines = _SentenceEnds(choice, beginning), "", 0, 0
    for text, is_last in ends.cut(chain([beginning], rest), size, is_paused):
        yield Piece(text, choice, name, lines, head, is_last, head_size)
        choice = choice._replace(is_detected=False)  # only the beginning is checked
        # The head is parsed again with each piece, so it stays short for a stream of single lines.
        if FORMATS[choice.name].needs_head and len(head.lstrip()) < _HEAD // 100 and not is_last:
            head += text[: ends.first(text, _HEAD) or None]
            head_size = _sentence_offsets(choice.parse(head, name))[-1] if head.strip() else 0
        lines += text.count("\n")


def _has_a_sentence(beginning: str, name: str, format: str | None) -> bool:
    if format is None and _PREAMBLE.fullmatch(beginning) and "\n\n" not in beginning.lstrip():
        return False
    choice = choose_format(beginning, name, format)
    return bool(beginning[: _SentenceEnds(choice, beginning).last(beginning)].strip())


def _detected_again(
    rest: Iterator[str], text: str, choice: FormatChoice, name: str
) -> Iterator[str]:
    """Pass the blocks on, and warn if they show that a stream's first lines misled."""
    checked = len(text)
    for block in rest:
        text += block
        if len(text) >= min(2 * checked, _HEAD):
            checked = len(text)
            try:
                found = FORMATS[choose_format(text, name, None).name]
                is_same, doubt = found.parse is FORMATS[choice.name].parse, found.description
            except InputError:
                is_same, doubt = False, "something else"
            if not is_same:
                warnings.warn(
                    f"{name} is read as {FORMATS[choice.name].description}, as its first lines "
                    f"were, but now looks like {doubt}: name its --format",
                    stacklevel=2,
                )
                checked = _HEAD
        yield block
        if checked >= _HEAD:
            break
    yield from rest


class _SentenceEnds:
    """Finds the places in a text, from the start of a sentence on, where a sentence ends."""

    def __init__(self, choice: FormatChoice, beginning: str) -> None:
        format, pattern = FORMATS[choice.name], choice.sentence_end(beginning)
        self._is_prose, self._never_cut = choice.name == "prose", format.never_cut
        if format.is_conllu:
            pattern = _AFTER_A_ROW
        elif "@" in "".join(choice.names):  # rows are picked by a value that a piece may lack
            pattern = None
        elif format.may_end_at_stops and len(beginning) >= _HEAD:
            is_parted = pattern and regex.search(pattern, beginning.strip(), regex.MULTILINE)
            pattern = pattern if is_parted else _AFTER_A_STOP
        if pattern and format.never_cut:
            pattern = f"(?:{pattern})|(?P<enclosed>{format.never_cut})"
        self._pattern = regex.compile(pattern, regex.MULTILINE) if pattern else None

    def cut(
        self, rest: Iterator[str], size: int, is_paused: Callable[[], bool]
    ) -> Iterator[tuple[str, bool]]:
        """Give each piece, and whether it is the last."""
        if not self._pattern:
            yield "".join(rest), True
            return
        text, start = "", size
        for block in rest:
            text += block
            while end := self.first(text, start) or self._within_a_paragraph(text, size):
                yield text[:end], False
                text, start = text[end:], size
            start = max(start, text.rfind("\n", 0, -1))
            if is_paused() and (end := self.last(text)):
                yield text[:end], False
                text, start = text[end:], size
        yield text, True

    def first(self, text: str, start: int) -> int:
        """Return the first end after `start`, or 0."""
        return next(self._all(text, start), 0)

    def last(self, text: str) -> int:
        """Return the last end, or 0. A paused paragraph need not be over for its sentence to be."""
        stops = _after_stops(text, 0) if self._is_prose else ()
        return max(chain(self._all(text, 0), stops), default=0)

    def _all(self, text: str, start: int) -> Iterator[int]:
        if self._pattern:
            for match in self._pattern.finditer(text, 0 if self._never_cut else start):
                if match.end() > start and not match.groupdict().get("enclosed"):
                    yield match.end()

    def _within_a_paragraph(self, text: str, size: int) -> int:
        """Return where to cut prose whose paragraph is longer than a piece, or 0."""
        if not self._is_prose or len(text) < 2 * size:
            return 0
        return next(_after_stops(text, size), 0) or text.find("\n", size) + 1


def _after_stops(text: str, start: int) -> Iterator[int]:
    ends = (match.end() for match in _LINE_END.finditer(text, start))
    return (end for end in ends if ends_in_stop(text[max(end - 40, 0) : end]))
