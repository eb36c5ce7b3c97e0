"""The form in which a model sees each word: composed accents, and capitals kept or folded."""

import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, TypeAlias, get_args

from ppl_pos.errors import InputError

Case: TypeAlias = Literal["auto", "keep", "lower"]


@dataclass(frozen=True)
class Casing:
    """A case setting, with what it learned from the training text.

    "auto" folds a sentence's first word, unless the text writes that word more often with its
    capital than without elsewhere in sentences, as it does a name.
    """

    case: Case
    folded: frozenset[str] = frozenset()  # the first words that "auto" lowers

    @classmethod
    def learn(cls, case: Case, sentences: Sequence[Sequence[str]]) -> "Casing":
        check_case(case)
        if case != "auto":
            return cls(case)
        initial, elsewhere = set(), Counter[str]()
        for words in cls("keep").apply(sentences):
            first = first_word(words)
            initial.add(words[first])
            elsewhere.update(words[first + 1 :])
        return cls.of_counts(case, initial, elsewhere)

    @classmethod
    def of_counts(cls, case: Case, initial: Iterable[str], elsewhere: Counter[str]) -> "Casing":
        """From the words that start a sentence, and the counts of words in other places."""
        if case != "auto":
            return cls(case)
        return cls(
            case,
            frozenset(
                word
                for word in initial
                if _lower(word) != word and elsewhere[_lower(word)] >= max(elsewhere[word], 1)
            ),
        )

    def apply(
        self, sentences: Iterable[Sequence[str]], vocabulary: Container[str] = ()
    ) -> list[list[str]]:
        """A first word that the `vocabulary` has only in lower case is folded as well."""
        normalize = cache(_lower if self.case == "lower" else _compose)
        result = [list(map(normalize, sentence)) for sentence in sentences]
        if self.case == "auto":
            for words in filter(None, result):
                first = first_word(words)
                word, lower = words[first], _lower(words[first])
                if word in self.folded or (word not in vocabulary and lower in vocabulary):
                    words[first] = lower
        return result

    def form(self, word: str) -> str:
        """That of a word which does not start its sentence."""
        return _lower(word) if self.case == "lower" else _compose(word)

    def as_first(self, form: str) -> str:
        return _lower(form) if form in self.folded else form

    def form_in(self, vocabulary: Container[str], word: str) -> str | None:
        """The form that a model would see for a word on its own, if the vocabulary has it."""
        form = self.form(word)
        if form not in vocabulary and form in self.folded:
            form = _lower(form)
        return form if form in vocabulary else None


def check_case(case: str) -> None:
    if case not in get_args(Case):
        raise InputError(f"case must be one of {', '.join(get_args(Case))}, not {case!r}")


def forms_of(word: str) -> tuple[str, str]:
    """Under which to look it up in another's list: as it is written, and in lower case."""
    return _compose(word), _lower(word)


def _compose(word: str) -> str:
    return unicodedata.normalize("NFC", word)


def _lower(word: str) -> str:
    # Python lowers the dotted capital I of Turkish to two code points, which no text uses.
    return _compose(_compose(word).replace("\u0130", "i").lower())


def first_word(words: Sequence[str]) -> int:
    """The index of the first token after any opening quotes, dashes and brackets."""
    return next((index for index, word in enumerate(words) if any(map(str.isalnum, word))), 0)
