"""Fitted emission measures as tables, which score unseen words quickly and hold no text."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.word_functions import WordFunction
from ppl_pos.measures.context import CHAR, MARK, OUTCOME, TAG
from ppl_pos.measures.hierarchy import PitmanYor, Spelled
from ppl_pos.measures.predictive import Floats, level_predictive
from ppl_pos.runtime.arrays import blocks_of, places_in

_BITS = 21  # of a code point
_SHIFTS = {OUTCOME: 0, CHAR[-1]: _BITS, CHAR[-2]: 2 * _BITS}
_LAST, _LAST_TWO = 2**_BITS - 1, 2 ** (2 * _BITS) - 1
_NO_CHARACTER = 0x110000  # past the last code point
_WORDS_AT_ONCE = 1024


class LetterLevel(NamedTuple):
    """One level of a character model: p(letter | context) = own + backed_off * p(below).

    A code packs a letter and the two before it. Each table's last row is for all other codes.
    The names of the fields are part of a saved file's format.
    """

    mask: int  # the bits of its context
    contexts: NDArray[np.int64]  # ascending, as are the events
    backed_off: Floats  # [contexts + 1, tags]
    events: NDArray[np.int64]
    own: Floats  # [events + 1, tags]

    @classmethod
    def of(cls, level: PitmanYor, num_tags: int) -> "LetterLevel":
        assert level.counts is not None
        given, keys = [part for part in level.given if part != TAG[0]], level.counts.keys

        def table(parts: list, parent: float) -> tuple[NDArray, Floats]:
            codes = _codes({part: keys[part] for part in parts}) + np.zeros_like(keys[OUTCOME])
            codes, first = np.unique(codes, return_index=True)
            events = {OUTCOME: np.full(len(codes), _NO_CHARACTER)}
            events |= {part: keys[part][first] for part in parts}
            last = np.full((1, num_tags), parent)
            return codes, np.vstack([level_predictive(level, events, last), last])

        mask = sum(_LAST << _SHIFTS[part] for part in given)
        return cls(mask, *table(given, 1.0), *table([*given, OUTCOME], 0.0))


class Speller(NamedTuple):
    """A character model for each tag."""

    levels: tuple[LetterLevel, ...]  # from the lowest up
    reverse: bool
    alphabet_size: int  # with the end of a word

    @classmethod
    def of(cls, base: Spelled, num_tags: int) -> "Speller":
        levels = (LetterLevel.of(level, num_tags) for level in reversed(base.characters.chain))
        return cls(tuple(levels), base.reverse, base.characters.uniform.size)

    def log_probabilities(self, words: Sequence[str]) -> Floats:
        """Return [words, tags] log p(spelling | tag)."""
        codes, firsts = list[int](), list[int]()
        for word in words:
            firsts.append(len(codes))
            code = 0
            for letter in (*map(ord, word[::-1] if self.reverse else word), MARK):
                code = (code & _LAST_TWO) << _BITS | letter - MARK
                codes.append(code)
        letters, probability = np.array(codes), np.array(1 / self.alphabet_size)
        for mask, contexts, backed_off, events, direct in self.levels:
            probability = probability * backed_off.take(places_in(contexts, letters & mask), axis=0)
            probability += direct.take(places_in(events, letters & (mask | _LAST)), axis=0)
        return np.add.reduceat(np.log(probability), firsts)


class SiteTable(NamedTuple):
    """What one site says of a word's tag, through a function of the word."""

    site: str
    function: WordFunction
    rows: Mapping[str, int]  # of the values that training saw
    scores: Floats  # [rows + 1, tags] log probabilities; the last is for any other value
    speller: Speller | None = None  # whose score such a value adds

    def log_probabilities(self, words: Sequence[str]) -> Floats:
        try:
            values = [str(self.function(word)) for word in words]
        except Exception as error:  # as a lookup in a table of the training words does
            warnings.warn(
                f"new text is tagged without the site '{self.site}', because its function fails "
                f"on a new word with {error!r}",
                stacklevel=2,
            )
            return np.zeros((len(words), self.scores.shape[1]))
        rows = [self.rows.get(value, -1) for value in values]
        scores = self.scores.take(rows, axis=0)
        if self.speller and (new := [i for i, row in enumerate(rows) if row < 0]):
            scores[new] += self.speller.log_probabilities([values[i] for i in new])
        return scores


class WordTables(NamedTuple):
    """The tables of all sites that score a word.

    log p(word | tag) is the sum of their scores, up to a term for the word.
    """

    sites: tuple[SiteTable, ...]

    def log_probabilities(self, words: Sequence[str]) -> Floats:
        """Return [words, tags] the scores of words that training never saw."""
        scores = np.zeros((len(words), self.sites[0].scores.shape[1]))
        for part in blocks_of(len(words), _WORDS_AT_ONCE):
            for site in self.sites:
                scores[part] += site.log_probabilities(words[part])
        return scores


def _codes(parts: Mapping) -> NDArray[np.int64]:
    shifted = ((values.astype(np.int64) - MARK) << _SHIFTS[part] for part, values in parts.items())
    return np.asarray(sum(shifted), np.int64)
