"""From whatever the user names as a text to a `Document`."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ppl_pos.corpus.conllu import looks_like_conllu, parse_conllu
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.decoding import read_text
from ppl_pos.corpus.demo import demo_sentences
from ppl_pos.corpus.document import Document
from ppl_pos.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = PathLike | Iterable[PathLike] | Corpus | Iterable[Sequence[str]]
"""A file, several files, "demo", a `Corpus`, or sentences as lists of words."""

DEMO = "demo"


def read(source: Source, encoding: str | None = None) -> Document:
    if isinstance(source, Corpus):
        return Document.from_sentences(source.decode(source.words))
    items: list[Any] = [source] if isinstance(source, str | os.PathLike) else list(source)
    if items and all(isinstance(item, str | os.PathLike) for item in items):
        return Document.join([_read_file(item, encoding) for item in items])
    return Document.from_sentences(items)


def _read_file(name: PathLike, encoding: str | None) -> Document:
    """CoNLL-U, or plain text with one sentence a line and spaces between the words."""
    path = Path(name)
    if name == DEMO and not path.is_file():
        return Document.from_sentences(demo_sentences())
    text = read_text(path, encoding)
    if ".conllu" in path.suffixes[-2:] or looks_like_conllu(text):
        document = parse_conllu(text, str(path))
    else:
        lines = [line.strip() for line in text.split("\n")]
        if _is_a_table(lines):
            raise InputError(
                f"{path} has tab-separated columns but is not CoNLL-U. Give CoNLL-U, or words with "
                "spaces between them, so that gold tags or line numbers are not taken for words"
            )
        document = Document.from_sentences(line.split() for line in lines)
    if not document.sentences:
        raise InputError(f"{path} has no words")
    return document


def _is_a_table(lines: list[str]) -> bool:
    """Whether there are several lines, all with the same number of tabs and not none."""
    tabs = [line.count("\t") for line in lines if line]
    return len(tabs) > 1 and min(tabs) == max(tabs) > 0
