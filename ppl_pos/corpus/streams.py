"""Tagging a text piece by piece, in bounded memory, with the result that the whole would get."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

from ppl_pos.corpus.covariates import NO_VALUE, from_conllu
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.conllu import TagColumn, next_id, with_comments, with_tags
from ppl_pos.corpus.formats.detection import FORMATS
from ppl_pos.corpus.formats.json_output import tag_records
from ppl_pos.corpus.pieces import Piece, pieces
from ppl_pos.corpus.reading import STANDARD_INPUT
from ppl_pos.corpus.tagged import TagDocument, Tagged
from ppl_pos.errors import InputError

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
