"""The formats of a text, and telling them apart."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.columns import looks_like_columns, parse_columns
from ppl_pos.corpus.formats.conllu import looks_like_conllu, parse_conllu
from ppl_pos.corpus.formats.conllx import looks_like_conllx, parse_conllx
from ppl_pos.corpus.formats.ngrams import NGRAM_FORMATS, ngram_format
from ppl_pos.corpus.formats.slash import looks_like_slashes, parse_slashes
from ppl_pos.corpus.formats.text import parse_prose, parse_text
from ppl_pos.corpus.tokenizer import looks_untokenized
from ppl_pos.errors import InputError

_SAMPLE = 100_000  # characters


class Format(NamedTuple):
    description: str
    parse: Callable[[str, str], Document]  # takes the text, and a name for its faults


FORMATS = {
    "text": Format("tokenized text", parse_text),
    "prose": Format("raw prose", parse_prose),
    "conllu": Format("CoNLL-U", parse_conllu),
    "conllx": Format("CoNLL-X", parse_conllx),
    "columns": Format("columns, a token a line", parse_columns),
    "slash": Format("word/TAG text", parse_slashes),
}


def check_format(format: str | None) -> None:
    if format is not None and format not in FORMATS:
        raise InputError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")


def choose_format(text: str, source: str, format: str | None) -> str:
    if format is not None:
        return format
    if kind := ngram_format(text):
        raise InputError(
            f"{source} seems to hold {NGRAM_FORMATS[kind]}, where a text is needed. If it is one, "
            "name its --format"
        )
    chosen = _detect(text, source)
    if chosen == "text" and looks_untokenized(text):
        warnings.warn(
            f"{source} has punctuation stuck to its words: --format prose would split it off",
            stacklevel=2,
        )
    return chosen


def parse(text: str, source: str, format: str | None) -> Document:
    """source: the name of the file."""
    chosen = choose_format(text, source, format)
    try:
        document = FORMATS[chosen].parse(text, source)
    except InputError as error:
        if format is None and chosen in ("columns", "slash") and "--format" not in str(error):
            raise InputError(f"{error}. If the file is plain text, use --format text") from None
        raise
    lines = _first_lines(text, chosen)
    places = [(source, lines)] if len(lines) == len(document.sentences) else []
    return replace(document, formats=(FORMATS[chosen].description,), places=places)


def _first_lines(text: str, format: str) -> list[int]:
    """Of each line with words, or in a format with a token a line, of each block of them."""
    filled = [bool(line) and not line.isspace() for line in text.split("\n")]
    one_line = format in ("text", "slash")
    return [
        n + 1 for n, has in enumerate(filled) if has and (one_line or not (n and filled[n - 1]))
    ]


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
