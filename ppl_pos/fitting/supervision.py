"""From a user's dictionary of class names to a kernel's dictionary of tags."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from ppl_pos.corpus.dictionary import read_dictionary
from ppl_pos.corpus.reading import PathLike
from ppl_pos.corpus.training import TrainingText
from ppl_pos.errors import InputError

Dictionary: TypeAlias = PathLike | Mapping[str, str | Iterable[str]]


def dictionary_for(text: TrainingText, path: Path, encoding: str | None) -> dict[str, list[str]]:
    """The text's words help to tell a header from an entry."""
    ids = text.corpus._ids
    return read_dictionary(path, encoding, lambda word: bool(text.casing.form_in(ids, word)))


def supervise(
    dictionary: Dictionary | None, text: TrainingText, encoding: str | None
) -> tuple[tuple[str, ...], dict[str, set[int]]]:
    """The names of the first classes, and the classes that each listed word may take."""
    if dictionary is None:
        return (), {}
    if not isinstance(dictionary, Mapping):
        dictionary = dictionary_for(text, Path(dictionary), encoding)
    ids: dict[str, int] = {}
    tags: dict[str, set[int]] = {}
    vocabulary, absent = text.corpus._ids, []
    for word, names in dictionary.items():
        names = [names] if isinstance(names, str) else names
        allowed = {ids.setdefault(str(name), len(ids)) for name in names}
        form = text.casing.form_in(vocabulary, word)
        if form is None:
            absent.append(word)
        else:
            tags.setdefault(form, set()).update(allowed)
    if not tags:
        raise InputError(
            "no word of the dictionary is in the text: is each word before its classes?"
        )
    if absent:
        warnings.warn(
            f"{len(absent):,} of the dictionary's {len(dictionary):,} words are not in the text, "
            f"such as {', '.join(map(repr, absent[:3]))}",
            stacklevel=4,
        )
    return tuple(ids), tags
