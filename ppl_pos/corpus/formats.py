"""The formats of a text, and telling them apart."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from ppl_pos.corpus.columns import (
    looks_like_columns,
    looks_like_slashes,
    parse_columns,
    parse_slashes,
)
from ppl_pos.corpus.conllu import looks_like_conllu, looks_like_conllx, parse_conllu, parse_conllx
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.prose import looks_untokenized, tokenize
from ppl_pos.errors import InputError

_SAMPLE = 100_000  # characters


class Format(NamedTuple):
    description: str
    parse: Callable[[str, str], Document]  # takes the text, and a name for its faults


def _parse_text(text: str, source: str) -> Document:
    return Document.from_sentences(line.split() for line in text.split("\n"))


def _parse_prose(text: str, source: str) -> Document:
    return Document.from_sentences(tokenize(text))


FORMATS = {
    "text": Format("tokenized text", _parse_text),
    "prose": Format("raw prose", _parse_prose),
    "conllu": Format("CoNLL-U", parse_conllu),
    "conllx": Format("CoNLL-X", parse_conllx),
    "columns": Format("columns, a token a line", parse_columns),
    "slash": Format("word/TAG text", parse_slashes),
}


def check_format(format: str | None) -> None:
    if format is not None and format not in FORMATS:
        raise InputError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")


def parse(text: str, source: str, format: str | None) -> Document:
    """source: the name of the file."""
    chosen = format or _detect(text, source)
    if format is None and chosen == "text" and looks_untokenized(text):
        warnings.warn(
            f"{source} has punctuation stuck to its words: --format prose would split it off",
            stacklevel=2,
        )
    try:
        document = FORMATS[chosen].parse(text, source)
    except InputError as error:
        if format is None and chosen in ("columns", "slash") and "--format" not in str(error):
            raise InputError(f"{error}. If the file is plain text, use --format text") from None
        raise
    return replace(document, formats=(FORMATS[chosen].description,))


def _detect(text: str, source: str) -> str:
    """Prose is never guessed, since tokenizing would change a text that is tokenized already."""
    suffixes = PurePath(source.lower()).suffixes[-2:]
    if ".conllu" in suffixes:
        return "conllu"
    if looks_like_conllu(text):
        return "conllx" if looks_like_conllx(text) else "conllu"
    lines = [line.strip() for line in text.lstrip()[:_SAMPLE].split("\n")]
    if looks_like_slashes(lines):
        return "slash"
    return "columns" if looks_like_columns(lines) else "text"
