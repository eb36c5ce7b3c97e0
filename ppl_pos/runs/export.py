"""A run's classes in the files of mkcls and brown-cluster."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.ngrams.counted import Counted, unigrams
from ppl_pos.corpus.ngrams.grams import Grams
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import write_file
from ppl_pos.runs.record import Record

_FIRST_CLASS = 2  # mkcls keeps 0 for the sentence boundary, and leaves 1 empty


class _Entry(NamedTuple):
    word: str
    tag: int
    tokens: int


def export(record: Record, document: Document, format: str) -> dict[str, str]:
    """The text of each file, by the ending that its name adds to the first's."""
    if format not in ("mkcls", "paths"):
        raise InputError(f"format must be mkcls or paths, not {format!r}")
    entries = _entries(record, document)
    if format == "paths":
        paths = record.model.paths or _paths(record)
        entries.sort(key=lambda entry: (paths[entry.tag], entry.tokens))
        return {"": "".join(f"{paths[tag]}\t{word}\t{tokens}\n" for word, tag, tokens in entries)}
    members = [["$"], *([] for _ in range(record.num_tags + _FIRST_CLASS - 1))]
    entries.sort()
    for word, tag, _ in entries:
        members[tag + _FIRST_CLASS].append(word)
    return {
        "": "".join(f"{word}\t{tag + _FIRST_CLASS}\n" for word, tag, _ in entries),
        ".cats": "".join(
            f"{number}:{''.join(f'{word},' for word in words)}\n"
            for number, words in enumerate(members)
        ),
    }


def write_exported(files: dict[str, str], path: Path) -> None:
    for ending, text in files.items():
        write_file(path.with_name(path.name + ending), text)


def _entries(record: Record, document: Document) -> list[_Entry]:
    """Each word as the text spells it, which is how other tools meet it, in its commonest class."""
    text = Corpus.from_sentences(document.sentences)
    pairs = (record.corpus._weights, (text.words, record.classes))
    counts = sparse.csr_array(pairs, (len(text.vocabulary), record.num_tags))
    classes, tokens = counts.argmax(axis=1), counts.sum(axis=1)
    entries = list(map(_Entry, text.vocabulary, classes.tolist(), tokens.tolist()))
    if spaced := [entry.word for entry in entries if " " in entry.word]:
        warnings.warn(
            f"{len(spaced):,} words with spaces, such as {spaced[0]!r}, are left out: these "
            "formats would split them",
            stacklevel=4,
        )
    return [entry for entry in entries if " " not in entry.word]


def _paths(record: Record) -> tuple[str, ...]:
    """A tree over the classes in use, by Brown's mergers on their bigrams."""
    from ppl_pos.estimators.brown import brown
    from ppl_pos.estimators.problem import Problem

    used = np.flatnonzero(record.class_sizes)
    kept = np.append(used, record.num_tags)
    pairs = record.class_bigrams[kept][:, kept].tocoo()
    sizes = np.append(record.class_sizes[used], record.corpus._num_sentences)
    orders = [unigrams(sizes), Grams(np.column_stack(pairs.coords), pairs.data)]
    text = Counted.of(list(map(str, used)), sizes, orders=orders)
    found = brown(Problem(text, len(used), np.random.default_rng(0), iterations=1))
    leaves = found.tables.emissions.argmax(axis=1)
    path_of = {tag: found.paths[leaf] for tag, leaf in zip(used.tolist(), leaves, strict=True)}
    return tuple(path_of.get(tag, "") for tag in range(record.num_tags))
