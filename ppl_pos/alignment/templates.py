"""Features of a `Pair`: whether its words are alike or listed, and the parts that they have."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import regex
import snowballstemmer
from anyascii import anyascii
from rapidfuzz.distance import Levenshtein

from ppl_pos.alignment.pairs import Pair
from ppl_pos.corpus.templates import Template

PREFIX = 4  # characters
_LIKENESS_BINS = 10
_LEAST_LIKENESS = 0.3  # words that are less alike get no feature for it
_IDEOGRAPH = regex.compile(r"[\p{Han}\p{Hangul}]")
_FIRST_IDEOGRAPH = "\N{HANGUL CHOSEONG KIYEOK}"


def in_latin(word: str) -> str:
    """Spell a word in lower-case Latin letters."""
    return word.lower() if word.isascii() else _transliterated(word)


@lru_cache(2**16)
def _transliterated(word: str) -> str:
    return anyascii(word).lower() or word


def _ideographs(word: str) -> list[str]:
    return [] if word.isascii() or max(word) < _FIRST_IDEOGRAPH else _IDEOGRAPH.findall(word)


def built_in(settings: Mapping[str, Any]) -> dict[str, Template]:
    """Return the built-in templates by name.

    settings["dictionary"] lists pairs of a source and a target word.
    """
    listed = set(map(tuple, settings["dictionary"]))
    porter = snowballstemmer.stemmer("porter")
    stem_of = cache(porter.stemWord)

    def edit_distance(pair: Pair) -> tuple[int, int] | None:
        """Bin the words' likeness in Latin letters, by length: short words are alike by chance."""
        if pair.given is None or pair.word is None:
            return None
        first, second = in_latin(pair.given), in_latin(pair.word)
        likeness = Levenshtein.normalized_similarity(first, second, score_cutoff=_LEAST_LIKENESS)
        return (
            (int(_LIKENESS_BINS * likeness), min(len(first), len(second), 5)) if likeness else None
        )

    def dictionary(pair: Pair) -> bool | None:
        return (
            (pair.word, pair.given) if pair.reverse else (pair.given, pair.word)
        ) in listed or None

    def stem(pair: Pair) -> str | None:
        """Pair the source word's Porter stem, which is for English, with the target word."""
        if pair.given is None or pair.word is None:
            return None
        if pair.reverse:
            return f"{pair.given} {stem_of(pair.word)}"
        return f"{stem_of(pair.given)} {pair.word}"

    def prefix(pair: Pair) -> list[str] | None:
        if pair.given is None or pair.word is None:
            return None
        given, word = f"{pair.given[:PREFIX]}-", f"{pair.word[:PREFIX]}-"
        return [f"{given} {pair.word}", f"{pair.given} {word}", f"{given} {word}"]

    def character(pair: Pair) -> list[str] | None:
        """Pair each Chinese or Korean character of one word with the whole of the other."""
        if pair.given is None or pair.word is None:
            return None
        given = [f"{each} {pair.word}" for each in _ideographs(pair.given)]
        return given + [f"{pair.given} -{each}" for each in _ideographs(pair.word)] or None

    templates = (edit_distance, dictionary, stem, prefix, character)
    return {template.__name__: template for template in templates}
