"""What is known of each token besides its word: its document, its lemma, a label."""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError

Reader: TypeAlias = Callable[[str], list[str] | None]
"""From a covariate's name to its value at each token, or None if the text does not have it."""

NO_VALUE = "_"

_LEMMA, _MISC = 2, 9  # columns of CoNLL-U
_NEW_DOCUMENT = re.compile(r"#\s*newdoc\b(?:\s+id\s*=\s*(.*))?")


def positions(lengths: NDArray) -> NDArray[np.int64]:
    """Return [tokens] the position of each in its sentence, from 0."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def by_token(name: str, entries: Sequence, sentences: Sequence[Sequence[str]]) -> list[str]:
    """Spread a covariate over the tokens. Each sentence's entry is one value or a list."""
    if isinstance(entries, str) or len(entries) != len(sentences):
        raise InputError(
            f"covariate '{name}' needs one entry for each of {len(sentences)} sentences"
        )
    values = []
    for number, (entry, words) in enumerate(zip(entries, sentences, strict=True), start=1):
        of_sentence = list(entry) if np.ndim(entry) else [entry] * len(words)
        if len(of_sentence) != len(words):
            raise InputError(
                f"covariate '{name}' has {len(of_sentence)} values for the {len(words)} words of "
                f"sentence {number}"
            )
        values += [NO_VALUE if value is None else str(value) for value in of_sentence]
    return values


def from_conllu(name: str, conllu: str, files: Sequence[str], first: int = 1) -> list[str] | None:
    """Read a covariate's value at each token from CoNLL-U, or return None if it has none.

    files: the name of each sentence's file. first: the number of the first sentence.
    """
    comment = re.compile(rf"#\s*{re.escape(name)}\s*=\s*(.*)")
    entry = re.compile(rf"(?:^|\|){re.escape(name)}=([^|]*)")
    values, document, last_file = [], NO_VALUE, None
    for number, (block, file) in enumerate(zip(conllu.split("\n\n"), files, strict=False), first):
        document, last_file, of_sentence = document if file == last_file else file, file, None
        for line in block.split("\n"):
            if found := _NEW_DOCUMENT.match(line):
                document = found[1] or f"{file}, from sentence {number}"
            elif found := comment.match(line):
                of_sentence = found[1]
            elif (fields := line.split("\t"))[0].isdecimal():
                usual = {"lemma": fields[_LEMMA], "document": document}.get(name, NO_VALUE)
                found = entry.search(fields[_MISC])
                values.append((found[1] if found else of_sentence) or usual or NO_VALUE)
    return values if set(values) - {NO_VALUE} else None


def with_defaults(
    name: str, values: list[str] | None, tokens: Sequence[str] | NDArray, lengths: NDArray
) -> list[str] | None:
    """Fill in the covariates that every text has: "lemma", "position" and "document"."""
    if name == "lemma":
        pairs = zip(values or [NO_VALUE] * len(tokens), tokens, strict=True)
        return [word.lower() if lemma == NO_VALUE else lemma for lemma, word in pairs]
    if values is None and name == "position":
        return list(map(str, (positions(lengths) + 1).tolist()))
    return [NO_VALUE] * len(tokens) if values is None and name == "document" else values


def missing_covariate(name: str) -> InputError:
    return InputError(
        f"the text has no covariate '{name}'. In CoNLL-U, give it in a comment '# {name} = VALUE' "
        f"or in the MISC column as '{name}=VALUE'; in Python, give it to Corpus.from_sentences"
    )
