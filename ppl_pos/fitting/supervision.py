"""From a user's dictionary of class names to a kernel's dictionary of tags."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.dictionary import read_dictionary
from ppl_pos.corpus.reading import PathLike
from ppl_pos.errors import InputError


class Supervision(NamedTuple):
    names: tuple[str, ...]  # of the first classes
    tags: dict[str, set[int]]  # that each word may take


def supervise(
    dictionary: PathLike | Mapping[str, str | Iterable[str]] | None,
    corpus: Corpus,
    casing: Casing,
    encoding: str | None,
) -> Supervision:
    if dictionary is None:
        return Supervision((), {})
    if not isinstance(dictionary, Mapping):
        dictionary = read_dictionary(Path(dictionary), encoding)
    ids: dict[str, int] = {}
    tags: dict[str, set[int]] = {}
    vocabulary, absent = set(corpus.vocabulary), []
    for word, names in dictionary.items():
        names = [names] if isinstance(names, str) else names
        allowed = {ids.setdefault(str(name), len(ids)) for name in names}
        form = casing.form_in(vocabulary, word)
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
            stacklevel=3,
        )
    return Supervision(tuple(ids), tags)
