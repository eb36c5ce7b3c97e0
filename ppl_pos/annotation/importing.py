"""Answers from elsewhere: a partly tagged text, or another table of labels."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ppl_pos.annotation.labels import Label, LabelRow, Labels, NoTableError, read_rows
from ppl_pos.annotation.tagset import fault_list, is_answer
from ppl_pos.annotation.text import CLOSE, OPEN, RunText
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.binary import is_binary
from ppl_pos.corpus.reading import Source, read
from ppl_pos.corpus.sources.decoding import read_bytes
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import regular_file, write_file
from ppl_pos.runs.learned.files import LABELS, SENTENCES
from ppl_pos.runs.learned.tagger import numbered_copies
from ppl_pos.runtime.display import as_cell

Sentences: TypeAlias = dict[tuple[str, ...], dict[int, tuple[str, str]]]
"""For the words of each, and then by position from 0, an answer and where it was read."""

SOURCE = "imported from"  # a column by which a mistaken import can be found and deleted

_MARKED = re.compile(f"{re.escape(OPEN)}(.+?){re.escape(CLOSE)}(?: |$)")


class Imported(NamedTuple):
    """Answers for tokens of the run's text, and for sentences outside it."""

    labels: Labels  # of the run's own tokens
    sentences: Sentences  # which the run's text lacks

    @property
    def answers(self) -> list[tuple[str, str]]:
        """Each tag, and where it was read."""
        in_text = [
            (label.tag, label.where) for label in self.labels.values() if is_answer(label.tag)
        ]
        return in_text + [answer for tags in self.sentences.values() for answer in tags.values()]


def read_answers(
    source: Source, text: RunText, encoding: str | None, format: str | None, tags: Collection[str]
) -> Imported:
    """Read the answers in a table of labels or a partly tagged text.

    tags: those in use, which decide between a file's UPOS and XPOS.
    """
    if format is None and isinstance(source, str | os.PathLike) and Path(source).is_file():
        content = read_bytes(Path(source))
        with suppress(InputError if is_binary(content) else NoTableError):
            rows = read_rows(content, str(source), encoding, text)
            return Imported(_of_table(rows, text, str(source)), {})
    document = read(source, encoding, format)
    if not document.gold:
        raise InputError(
            "no tags were found in the labelled text. CoNLL-U has them as UPOS or XPOS. With "
            "slashes, write every token as word/TAG, or as word/_ if it has no tag"
        )
    if "Confidence=" in document.conllu:
        warnings.warn(
            "the labelled text was tagged by ppl-pos, and each tag in it now counts as yours. If "
            f"you have not checked them all, delete the rows of {LABELS} that are '{SOURCE}' it",
            stacklevel=4,
        )
    column = max(document.gold, key=lambda name: sum(tag in tags for tag in document.gold[name]))
    return _of_document(document, column, text)


def read_sentences(folder: Path) -> Sentences:
    if not regular_file(folder / SENTENCES).exists():
        return {}
    document = read(folder / SENTENCES, format="conllu")
    column = next(iter(document.gold), None)
    return _of_document(document, column, RunText([])).sentences if column else {}


def write_sentences(folder: Path, sentences: Sentences) -> None:
    tagged = (
        [(word, tags.get(position, ("", ""))[0]) for position, word in enumerate(words)]
        for words, tags in sentences.items()
    )
    write_file(folder / SENTENCES, Document.from_tagged(tagged).conllu)


def _of_document(document: Document, column: str, text: RunText) -> Imported:
    """Match the tags in a document to the tokens of the run's text.

    A sentence is known by its words. The n-th of equal ones is the text's n-th, or its last.
    """
    starts, imported = defaultdict(list), Imported({}, {})
    for (words, _), start in zip(
        numbered_copies(text.sentences), text.starts.tolist(), strict=False
    ):
        starts[words].append(start)
    tags = iter(document.gold[column])
    for number, (words, copy) in enumerate(numbered_copies(document.sentences)):
        for position, (_, tag) in enumerate(zip(words, tags, strict=False)):
            if not is_answer(tag):
                continue
            where = f"{document.where(number)}, token {position + 1}"
            if words in starts:
                token = starts[words][min(copy, len(starts[words]) - 1)] + position
                cells = {**Label.new(text, token).cells, SOURCE: as_cell(where)}
                imported.labels[token] = Label(tag, cells, where)
            else:
                imported.sentences.setdefault(words, {})[position] = tag, where
    return imported


def _of_table(rows: Iterable[LabelRow], text: RunText, name: str) -> Labels:
    """Match the answered rows of a table to tokens, and warn of those that match none."""
    labels, lost = Labels(), []
    for row in (row for row in rows if is_answer(row.tag)):
        if (token := _found(row, text, labels)) is None:
            lost.append(f"{name}, line {row.line}: {row.mismatch(text)}")
        else:
            labels[token] = Label.of_row(row, text, token, name)
    if lost:
        advice = "No other token has its context either, so each such row is left out"
        warnings.warn(fault_list(lost, advice), stacklevel=5)
    return labels


def _found(row: LabelRow, text: RunText, taken: Collection[int]) -> int | None:
    """Find a row's token at its place, or else wherever the text has its context now."""
    if (token := row.token_in(text)) is not None:
        return token
    marked = _MARKED.search(row.cells["context"])
    tokens = [t for t in text.tokens_of(marked[1]) if row.shows(text, t)] if marked else []
    return min(tokens, key=taken.__contains__, default=None)
