"""Tagging files piece by piece, in bounded memory, with the result that the whole would get.

The output is CoNLL-U, JSON Lines, or a copy of the file that differs only in its added tags.
"""

import bz2
import codecs
import lzma
import os
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from rapidfuzz.distance import Levenshtein

from ppl_pos.corpus.covariates import NO_VALUE, from_conllu
from ppl_pos.corpus.document import Document, TagDocument, Tagged
from ppl_pos.corpus.formats.conllu import TagColumn, next_id, tag_in_misc, with_comments, with_tags
from ppl_pos.corpus.formats.detection import FORMATS
from ppl_pos.corpus.formats.json import tag_records
from ppl_pos.corpus.pieces import Piece, pieces
from ppl_pos.corpus.reading import STANDARD_INPUT
from ppl_pos.corpus.sources.decoding import as_saved
from ppl_pos.errors import InputError
from ppl_pos.runtime.files import refuse_to_replace

_JOINED = 2**20  # characters of short files, which are tagged together


class PieceTagger:
    """Tags the pieces of one text in turn, and remembers what later ones need of the earlier."""

    def __init__(self, tag: Callable[..., Tagged]) -> None:
        """Start at the beginning of a text.

        tag: takes a document, and as `seen` the copies so far of sentences with answers.
        """
        self._tag = partial(tag, seen=Counter())
        self._sentences, self._file = 0, NO_VALUE
        self._last_values: dict[str, str] = {}  # of each covariate that the text has had

    def __call__(self, document: Document) -> Tagged:
        if not document.num_tokens:
            return Tagged(None, [], [])
        files = document.sentence_files()
        covariates = cache(partial(self._covariate, document, files))
        tagged = self._tag(replace(document, given_covariates=covariates))
        self._sentences, self._file = self._sentences + len(files), files[-1]
        return tagged

    def _covariate(self, document: Document, files: list[str], name: str) -> list[str] | None:
        conllu, last = document.conllu, self._last_values.get(name)
        if name == "document" and last and files[0] == self._file:
            conllu = f"# newdoc id = {last}\n{conllu}"
        values = from_conllu(name, conllu, files, self._sentences + 1)
        if values or last:
            values = values or [NO_VALUE] * document.num_tokens
            self._last_values[name] = values[-1]
        return values


def tagged_conllu(
    files: list[str], encoding: str | None, format: str | None, tag: TagDocument, column: TagColumn
) -> Iterator[str]:
    """Give the files' sentences as CoNLL-U with tags, a piece at a time."""
    first_id = 1
    for document in _documents(files, encoding, format):
        commented = with_comments(document, first_id)
        first_id = max(first_id, next_id(commented))
        yield "".join(with_tags(commented, tag(commented), column))


def tagged_records(
    files: list[str], encoding: str | None, format: str | None, tag: TagDocument
) -> Iterator[str]:
    """Give the files' lines of JSON with tags, a piece at a time."""
    for piece in pieces(files, encoding, format, at_pauses=True):
        if piece.choice.name not in ("json", "jsonl") and piece.text.strip():
            found = FORMATS[piece.choice.name].description
            raise InputError(f"--output jsonl is for JSON Lines, and {piece.file} is {found}")
        if text := with_tagged_records(piece, tag):
            yield text.removesuffix("\n") + "\n"


def with_tagged_records(piece: Piece, tag: TagDocument) -> str:
    with piece.with_file_lines(piece.head):
        text, names = piece.head + piece.text, piece.choice.names
        return tag_records(text, piece.file, tag, *names, start=len(piece.head))


def _documents(files: list[str], encoding: str | None, format: str | None) -> Iterator[Document]:
    waiting, size = list[Document](), 0
    for item in files:
        has_words = False
        for piece in pieces(item, encoding, format, at_pauses=True):
            if piece.text.strip():
                document = piece.document()
                has_words |= document.num_tokens > 0
                if document.num_tokens or piece.lines_before:  # comments can end a file
                    waiting.append(document)
                    size += len(piece.text)
            if waiting and (size >= _JOINED or not piece.ends_file):
                yield Document.join(waiting)
                waiting, size = [], 0
        if not has_words:
            raise InputError(f"{'standard input' if item == STANDARD_INPUT else item} has no words")
    if waiting:
        yield Document.join(waiting)


_COMPRESSORS: dict[str, Callable[[], Any]] = {
    ".gz": partial(zlib.compressobj, wbits=16 + zlib.MAX_WBITS),
    ".bz2": bz2.BZ2Compressor,
    ".xz": lzma.LZMACompressor,
}
_ENDED = re.compile(r"\r\n?\Z|\n\Z")
_MARK, _END_OF_FILE = "\ufeff", "\x1a"


def _with_tagged_rows(piece: Piece, tag: TagDocument) -> str:
    with piece.with_file_lines(""):
        return tag_in_misc(piece.text, piece.file, tag)


# These take bounded memory. Any other format's `write_tags` is given the whole text.
_BY_PIECE = {"conllu": _with_tagged_rows, "jsonl": with_tagged_records, "json": with_tagged_records}


def check_copy(files: list[str], copy: Path) -> Path:
    """Return the one file that is to be copied, unless the copy would take its place."""
    original, *others = files
    if others or not os.path.isfile(original):  # noqa: PTH113, which raises on too long a name
        cause = f"and {len(files)} are named" if others else f"and {original} is no such file"
        raise InputError(f"--into copies one file on disk, {cause}")
    refuse_to_replace(copy, original)
    return Path(original)


def tagged_copy(
    original: Path, suffix: str, encoding: str | None, format: str | None, tag: TagDocument
) -> Iterator[bytes]:
    """Give the copy's bytes, in the original's encoding. suffix: it may call for compression."""
    cut = pieces(original, encoding, format)
    changes = _changes(next(cut), cut, tag)
    with as_saved(original, encoding) as saved:
        parts = (_with_ends_of(saved, old, new, is_last) for old, new, is_last in changes)
        encoded = codecs.iterencode(parts, saved.encoding)
        try:
            yield from _compressed(encoded, suffix.lower())
        except UnicodeEncodeError as error:
            raise InputError(
                f"a tag has {error.object[error.start]!r}, which {saved.encoding} cannot hold: "
                f"save {original} as UTF-8"
            ) from None


def _changes(
    first: Piece, rest: Iterator[Piece], tag: TagDocument
) -> Iterator[tuple[str, str, bool]]:
    """Give each part of the text, the same with tags, and whether it is the last."""
    choice, format = first.choice, FORMATS[first.choice.name]
    if first.is_unpacked:
        raise InputError(f"--into cannot write a file like {first.file}: save it as CSV or JSONL")
    if write := _BY_PIECE.get(choice.name):
        return ((piece.text, write(piece, tag), piece.ends_file) for piece in chain([first], rest))
    if not format.write_tags:
        able = [name for name, other in FORMATS.items() if other.write_tags or name in _BY_PIECE]
        raise InputError(
            f"{first.file} is {format.description}, and --into can add tags only to these "
            f"formats: {', '.join(able)}. Without --into, tag prints it as CoNLL-U"
        )
    text = "".join(piece.text for piece in chain([first], rest))
    return iter([(text, format.write_tags(text, first.file, tag, *choice.names), True)])


def _with_ends_of(saved: Iterable[str], old: str, new: str, is_last: bool) -> str:
    """Give the new text the line ends and byte-order marks that the old one had on disk.

    saved: the file's lines from the start of the old text on. A new line ends as its neighbour.
    """
    olds, news = old.split("\n"), new.split("\n")
    lines = [*islice(saved, len(olds) - (not is_last)), ""]
    ends = [match[0] for line in lines if (match := _ENDED.search(line[-2:]))] or ["\n"]
    places, parts, before = _places(olds, news), [], -1
    for line, place in zip(news, places, strict=True):
        has_mark = place > before and lines[place].startswith(_MARK)
        parts += [_MARK * has_mark, line, ends[min(place, len(ends) - 1)]]
        before = place
    parts[-1] = _END_OF_FILE * lines[len(olds) - 1].endswith(_END_OF_FILE)
    return "".join(parts)


def _places(olds: list[str], news: list[str]) -> list[int]:
    """Return for each new line the old one that it is, or that it follows."""
    if len(olds) == len(news):
        return list(range(len(olds)))
    blocks = Levenshtein.opcodes(olds, news, score_hint=abs(len(news) - len(olds)))
    return [
        max(block.src_start - 1, 0) if block.tag == "insert" else block.src_start + offset
        for block in blocks
        for offset in range(block.dest_end - block.dest_start)
    ]


def _compressed(parts: Iterator[bytes], suffix: str) -> Iterator[bytes]:
    if suffix not in _COMPRESSORS:
        yield from parts
        return
    compressor = _COMPRESSORS[suffix]()
    yield from map(compressor.compress, parts)
    yield compressor.flush()
