"""What the built-in programs see of a word's form. A saved run knows these by their names."""

import unicodedata
from functools import cache
from itertools import groupby

from ppl_pos.corpus.word_functions import pure


@pure
def shape_of(word: str) -> str:
    """Classify a token as "word", "number" or "punctuation"."""
    if word.isalpha():
        return "word"
    if any(map(str.isdigit, word)):
        return "number"
    return "word" if any(map(str.isalnum, word)) else "punctuation"


@pure
def unit_of(word: str) -> str:
    """Return the word itself, but "." for all punctuation."""
    return "." if shape_of(word) == "punctuation" else word


@pure
def pattern_of(word: str) -> str:
    """Return a word's first three runs of like characters: "Aa" for Paris, "9.9" for 3,000."""
    if word.isalpha() and word[1:].islower():  # as most are
        return "Aa" if word[0].isupper() else "a"
    return "".join(kind for kind, _ in groupby(map(_kind_of, word)))[:3]


@pure
def ending_of(word: str) -> str:
    return word[-2:]


@cache
def _kind_of(character: str) -> str:
    if character.isdigit():
        return "9"
    if character.isupper():
        return "A"
    return "a" if unicodedata.category(character)[0] in "LM" else "."  # letters, and their marks
