"""A run's classes, or its learned tags, in the files of other tools."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.conllu import as_upos
from ppl_pos.corpus.ngrams.counted import Counted, unigrams
from ppl_pos.corpus.ngrams.grams import Grams
from ppl_pos.errors import InputError, checked_integer
from ppl_pos.hmm.scoring import class_bigrams_of
from ppl_pos.runs.folder import write_file
from ppl_pos.runtime.console import is_live
from ppl_pos.runtime.memory import check_room

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run

ExportFormat: TypeAlias = Literal["mkcls", "paths", "dictionary"]

_FIRST_CLASS = 2  # mkcls keeps 0 for the sentence boundary, and leaves 1 empty
_BYTES_A_PAIR = 32  # of clusters, in Brown's window


class _Entry(NamedTuple):
    word: str
    tag: int
    tokens: int


class _Grouping(NamedTuple):
    """What is exported: the run's classes, its learned tags, or a split of either."""

    classes: NDArray  # [tokens]
    names: Sequence[str]
    bigrams: Callable[[], sparse.csr_array]  # [classes + 1, classes + 1]
    paths: tuple[str, ...] = ()


def export(run: "Run", format: str, num_tags: int | None = None) -> dict[str, str]:
    """Return the text of each file of a format, by what its name adds to the output's name."""
    if num_tags is not None and format not in ("mkcls", "paths"):
        raise InputError(f"classes can be split in the formats mkcls and paths, not {format!r}")
    if format not in get_args(ExportFormat):
        raise InputError(f"format must be mkcls, paths or dictionary, not {format!r}")
    text, document, learned = run._text, run._document, run._annotations.tagger
    if learned:
        used, ids = np.unique(learned.tag(document).tags, return_inverse=True)
        names, tags = tuple(learned.tables.labels[tag] for tag in used), ids.astype(np.int32)
        grouping = _Grouping(tags, names, Corpus(names, tags, text.lengths)._bigrams)
    else:
        classes = run._text_classes
        grouping = _Grouping(
            classes,
            run.class_names,
            lambda: (
                class_bigrams_of(text, classes, run._spec.num_tags)
                if text._has_context
                else run._class_bigrams
            ),
            run._model.paths,
        )
    if num_tags is not None:
        grouping = _split(grouping, text, document, checked_integer("tags", num_tags, 1))
    entries = _entries(grouping, text, document)
    if format == "dictionary":
        written = [as_upos(name or str(tag)) for tag, name in enumerate(grouping.names)]
        return {"": "".join(f"{word}\t{written[tag]}\n" for word, tag, _ in sorted(entries))}
    if format == "paths":
        paths = grouping.paths or _paths(grouping, text)
        entries.sort(key=lambda entry: (paths[entry.tag], entry.tokens))
        return {"": "".join(f"{paths[tag]}\t{word}\t{tokens}\n" for word, tag, tokens in entries)}
    members = [["$"], *([] for _ in range(len(grouping.names) + _FIRST_CLASS - 1))]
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


def unexportable(words: Iterable[str]) -> set[str]:
    """Return the words that hold white space of any kind, with a warning that they are left out."""
    if spaced := {word for word in words if word.split() != [word]}:
        warnings.warn(
            f"{len(spaced):,} words with spaces, such as {min(spaced)!r}, are left out: other "
            "tools would split them",
            stacklevel=5,
        )
    return spaced


def _entries(grouping: _Grouping, corpus: Corpus, document: Document) -> list[_Entry]:
    """List each word in its commonest class, spelled as in the text, where other tools meet it."""
    text = Corpus._of(document.text)
    counts = sparse.csr_array((corpus._weights, (text.words, grouping.classes)))
    classes, tokens = counts.argmax(axis=1), counts.sum(axis=1)
    entries = list(map(_Entry, text.vocabulary, classes.tolist(), tokens.tolist()))
    left_out = unexportable(text.vocabulary)
    return [entry for entry in entries if entry.word not in left_out]


def _split(grouping: _Grouping, corpus: Corpus, document: Document, num_tags: int) -> _Grouping:
    """Split the classes by Brown clustering, so that a word's path starts with its class's."""
    from ppl_pos.estimators.brown import paths_within

    corpus._require_text(
        "a run from counts keeps no bigrams to split its classes by: "
        f"fit again with --model brown --tags {num_tags}"
    )
    # Spellings that the run reads as one word stay together, unless their classes differ.
    spelled, size = Corpus._of(document.text).words, len(grouping.names)
    word_of, class_of = (
        sparse.csr_array((corpus._weights, (spelled, ids))).argmax(axis=1).astype(np.int64)
        for ids in (corpus.words, grouping.classes)
    )
    keys, units = np.unique(word_of * size + class_of, return_inverse=True)
    if not (used := len(np.unique(class_of))) <= num_tags <= len(keys):
        raise InputError(
            f"cannot split {used:,} classes of {len(keys):,} words into {num_tags:,}: ask for a "
            "number between the two"
        )
    check_room(_BYTES_A_PAIR * num_tags**2, "Ask for fewer --tags")
    order = np.argsort(-np.bincount(units[spelled]), kind="stable")
    tokens, groups = order.argsort().astype(np.int32)[units][spelled], keys[order] % size
    bigrams = class_bigrams_of(corpus, tokens, len(keys))
    above = grouping.paths or _paths(grouping, corpus)
    below = paths_within(bigrams, groups, num_tags, is_live())
    paths, leaves = np.unique(
        [above[g] + path for g, path in zip(groups, below, strict=True)], False, True
    )
    classes = leaves[tokens]
    counted = partial(class_bigrams_of, corpus, classes, num_tags)
    return _Grouping(classes, ("",) * num_tags, counted, tuple(paths.tolist()))


def _paths(grouping: _Grouping, corpus: Corpus) -> tuple[str, ...]:
    """Give each class in use a bit string, by Brown's mergers on the classes' bigrams."""
    from ppl_pos.estimators.brown import brown
    from ppl_pos.estimators.problem import Problem

    num_tags = len(grouping.names)
    tokens = np.bincount(grouping.classes, corpus._weights, num_tags).astype(np.int64)
    used = np.flatnonzero(tokens)
    kept = np.append(used, num_tags)
    bigrams = grouping.bigrams()[kept][:, kept].tocoo()
    sizes = np.append(tokens[used], corpus._num_sentences)
    orders = [unigrams(sizes), Grams(np.column_stack(bigrams.coords), bigrams.data)]
    text = Counted.of(list(map(str, used)), sizes, orders=orders)
    found = brown(Problem(text, len(used), np.random.default_rng(0), iterations=1))
    leaves = found.tables.emissions.argmax(axis=1)
    path_of = {tag: found.paths[leaf] for tag, leaf in zip(used.tolist(), leaves, strict=True)}
    return tuple(path_of.get(tag, "") for tag in range(num_tags))
