"""The form in which a model sees each word: composed accents, and capitals kept or folded."""

import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.errors import InputError
from ppl_pos.runtime.arrays import count_each

if TYPE_CHECKING:
    from ppl_pos.corpus.encoder.encoded import Encoded

Case: TypeAlias = Literal["auto", "keep", "lower"]


class Lookup(NamedTuple):
    """Some sentences, with their words looked up in a vocabulary."""

    sentences: Sequence[Sequence[str]]  # as they are written; none is empty
    ids: NDArray[np.int64]  # [tokens] in the vocabulary, or past its end in `unseen`
    lengths: NDArray[np.int64]  # [sentences]
    unseen: list[str]  # the distinct forms that it lacks
    known_vectors: NDArray | None = None  # [tokens, dimensions] if they need not be computed

    def vectors(self, encoded: "Encoded") -> NDArray:
        """Return the encoder's [tokens, dimensions] vectors for these sentences."""
        if self.known_vectors is None:
            return encoded.of_text(NumberedText.of(self.sentences), None)
        return self.known_vectors


@dataclass(frozen=True)
class Casing:
    """A case setting, with what it learned from the training text.

    "auto" folds a sentence's first word, unless the text writes that word more often with its
    capital than without elsewhere in sentences, as it does a name.
    """

    case: Case
    folded: frozenset[str] = frozenset()  # the first words that "auto" lowers

    @classmethod
    def learn(cls, case: Case, text: NumberedText) -> "Casing":
        """Find out from a training text which first words to fold."""
        check_case(case)
        if case != "auto":
            return cls(case)
        forms, firsts = list(map(_compose, text.forms)), text.ids[text.first_words()]
        later, elsewhere = count_each(text.ids, len(forms)), Counter[str]()
        later -= count_each(firsts, len(forms))
        for form, count in zip(forms, later.tolist(), strict=True):
            elsewhere[form] += count
        return cls.of_counts(case, (forms[first] for first in np.unique(firsts)), elsewhere)

    @classmethod
    def of_counts(cls, case: Case, initial: Iterable[str], elsewhere: Counter[str]) -> "Casing":
        """Learn the same from the words that start a sentence, and the counts elsewhere."""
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

    def fold(self, text: NumberedText, vocabulary: Container[str] = ()) -> NumberedText:
        """Return the text with each word in the form that a model sees.

        A first word that the `vocabulary` has only in lower case is folded as well.
        """
        forms = list(map(self.form, text.forms))
        if self.case != "auto":
            return text._replace(forms=forms)
        ids, firsts = text.ids.copy(), text.first_words()
        initial, index = np.unique(ids[firsts], return_inverse=True)
        ids[firsts] = len(forms) + index
        as_first = [self.as_first(forms[number], vocabulary) for number in initial.tolist()]
        return NumberedText(forms + as_first, ids, text.lengths)

    def apply(
        self, sentences: Iterable[Sequence[str]], vocabulary: Container[str] = ()
    ) -> list[list[str]]:
        """Fold sentences that are lists of words. Empty ones are left out."""
        return list(self.fold(NumberedText.of(sentences), vocabulary).sentences())

    def look_up(self, sentences: Sequence[Sequence[str]], vocabulary: Mapping[str, int]) -> Lookup:
        """Number the words that `apply` gives, with little overhead. No sentence may be empty."""
        words = list[str]()
        for sentence in sentences:
            first = len(words)
            words += sentence
            if self.case == "auto":
                if not words[first][0].isalnum():
                    first += next(
                        (i for i, w in enumerate(sentence) if any(map(str.isalnum, w))), 0
                    )
                words[first] = self.as_first(_compose(words[first]), vocabulary)
        find, unseen = vocabulary.get, dict[str, int]()
        ids = np.array([find(word, -1) for word in words], np.int64)
        missing = (ids < 0).nonzero()[0]
        ids[missing] = [
            vocabulary[form]
            if (form := self.form(words[token])) in vocabulary
            else unseen.setdefault(form, len(vocabulary) + len(unseen))
            for token in missing.tolist()
        ]
        return Lookup(sentences, ids, np.array(list(map(len, sentences)), np.int64), list(unseen))

    def look_up_in_parts(
        self, sentences: Sequence[Sequence[str]], vocabulary: Mapping[str, int], tokens: int
    ) -> Iterator[Lookup]:
        """Look up about so many tokens at a time. Empty sentences are left out."""
        part, room = list[Sequence[str]](), tokens
        for sentence in filter(None, sentences):
            part.append(sentence)
            if (room := room - len(sentence)) <= 0:
                yield self.look_up(part, vocabulary)
                part, room = [], tokens
        if part:
            yield self.look_up(part, vocabulary)

    def form(self, word: str) -> str:
        """Return the form that a model sees for a word that does not start its sentence."""
        return _lower(word) if self.case == "lower" else _compose(word)

    def as_first(self, form: str, vocabulary: Container[str] = ()) -> str:
        """Return the form that a model sees for a sentence's first word, under "auto"."""
        lower = _lower(form)
        is_folded = form in self.folded or (form not in vocabulary and lower in vocabulary)
        return lower if is_folded else form

    def form_in(self, vocabulary: Container[str], word: str) -> str | None:
        """Return the form that a model would see for a lone word, if the vocabulary has it."""
        form = self.form(word)
        if form not in vocabulary and form in self.folded:
            form = _lower(form)
        return form if form in vocabulary else None


def check_case(case: str) -> None:
    if case not in get_args(Case):
        raise InputError(f"case must be one of {', '.join(get_args(Case))}, not {case!r}")


def forms_of(word: str) -> tuple[str, str]:
    """Return a word as written and in lower case, to look it up in a list from elsewhere."""
    return _compose(word), _lower(word)


def _compose(word: str) -> str:
    return unicodedata.normalize("NFC", word)


def _lower(word: str) -> str:
    # Python lowers the dotted capital I of Turkish to two code points, which no text uses.
    return _compose(_compose(word).replace("\u0130", "i").lower())
