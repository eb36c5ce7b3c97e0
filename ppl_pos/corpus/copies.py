"""A copy of a file with tags added, which differs from it in no other byte."""

import bz2
import codecs
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from rapidfuzz.distance import Levenshtein

from ppl_pos.corpus.formats.conllu import tag_in_misc
from ppl_pos.corpus.formats.detection import FORMATS
from ppl_pos.corpus.pieces import Piece, pieces
from ppl_pos.corpus.sources.streaming import as_saved
from ppl_pos.corpus.streams import with_tagged_records
from ppl_pos.corpus.tagged import TagDocument
from ppl_pos.errors import InputError
from ppl_pos.runtime.files import refuse_to_replace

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
