"""From a user's dictionary of class names to a kernel's dictionary of tags."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.dictionary import read_dictionary
from ppl_pos.corpus.neighbours import uncovered_words
from ppl_pos.corpus.reading import PathLike
from ppl_pos.corpus.training import TrainingText
from ppl_pos.errors import InputError

DictionarySource: TypeAlias = PathLike | Mapping[str, str | Iterable[str]]


class Supervision(NamedTuple):
    """The names of the first classes, and the classes that each listed word may take."""

    names: tuple[str, ...]
    seen: dict[str, list[int]]  # the words of the text
    unseen: dict[str, list[int]]  # those that only a new text can have

    def num_uncovered(self, corpus: Corpus) -> int:
        """Count the kinds of word in the text that are like none of the named classes."""
        seeds = np.zeros((len(corpus.vocabulary), len(self.names)))
        for word, tags in self.seen.items():
            seeds[corpus._ids[word], tags] = 1 / max(len(tags), 1)
        return len(uncovered_words(corpus, seeds))


def entries_of(
    dictionary: DictionarySource, corpus: Corpus, casing: Casing, encoding: str | None
) -> dict[str, list[str]]:
    """Return each word's class names. The text's words help to tell a header from an entry."""
    if isinstance(dictionary, Mapping):
        return {
            word: [names] if isinstance(names, str) else list(map(str, names))
            for word, names in dictionary.items()
        }
    ids = corpus._ids
    return read_dictionary(Path(dictionary), encoding, lambda word: bool(casing.form_in(ids, word)))


def by_form(
    entries: Mapping[str, Iterable[str]], corpus: Corpus, casing: Casing
) -> dict[str, list[str]]:
    """Merge the entries under the forms in which a model sees their words."""
    merged: dict[str, list[str]] = {}
    for word, names in entries.items():
        form = casing.form_in(corpus._ids, word) or casing.form(word)
        merged[form] = list(dict.fromkeys([*merged.get(form, ()), *names]))
    return merged


def supervise(
    dictionary: DictionarySource | None, text: TrainingText, encoding: str | None
) -> Supervision:
    """Number the dictionary's classes in order of appearance."""
    if dictionary is None:
        return Supervision((), {}, {})
    entries = entries_of(dictionary, text.corpus, text.casing, encoding)
    names = tuple(dict.fromkeys(name for listed in entries.values() for name in listed))
    supervision, forms = Supervision(names, {}, {}), by_form(entries, text.corpus, text.casing)
    for form, listed in forms.items():
        words = supervision.seen if form in text.corpus._ids else supervision.unseen
        words[form] = sorted(map(names.index, listed))
    advice = "If they are stems, ppl-pos annotate --dictionary learns from their inflected forms"
    if not supervision.seen:
        raise InputError(
            "no word of the dictionary is in the text: is each word before its classes? " + advice
        )
    if absent := list(supervision.unseen):
        warnings.warn(
            f"{len(absent):,} of the dictionary's {len(forms):,} words are not in the text, such "
            f"as {', '.join(map(repr, absent[:3]))}, and count only in new text"
            + f". {advice}"
            * (2 * len(absent) > len(forms)),
            stacklevel=4,
        )
    return supervision
