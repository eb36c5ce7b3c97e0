"""Functions of a word, in forms that a corpus can remember and a run can save without code."""

import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import ClassVar, TypeAlias, TypeVar

from ppl_pos.corpus.casing import forms_of

WordFunction: TypeAlias = Callable[[str], object]
_Function = TypeVar("_Function", bound=WordFunction)


def pure(function: _Function) -> _Function:
    """Mark a function whose results never change, so that `Corpus.map` applies it only once."""
    vars(function)["_is_pure"] = True
    return function


def is_pure(function: WordFunction) -> bool:
    return getattr(function, "_is_pure", False) is True


@dataclass(frozen=True)
class Composed:
    """Several functions of a word in turn, as one `Corpus.map` after another applies them."""

    steps: tuple[WordFunction, ...]

    def __call__(self, word: str) -> str:
        for step in self.steps:
            word = str(step(word))
        return word


@dataclass(frozen=True, eq=False)
class Listed:
    """A number for each listed word. Any other has that of its lower case, or else -1."""

    numbers: Mapping[str, int]
    _is_pure: ClassVar[bool] = True

    def __call__(self, word: str) -> int:
        as_written, lower = forms_of(word)
        return self.numbers.get(as_written, self.numbers.get(lower, -1))


def steps_of(function: WordFunction) -> tuple[WordFunction, ...]:
    return function.steps if isinstance(function, Composed) else (function,)


def composed(*functions: WordFunction) -> WordFunction:
    """Compose functions of a word from left to right. `str` stands for the word itself."""
    steps = [step for function in functions for step in steps_of(function) if step is not str]
    return Composed(tuple(steps)) if len(steps) > 1 else steps[0] if steps else str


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


SAVED_BY_NAME = (shape_of, unit_of, pattern_of, ending_of)
"""The functions that built-in programs observe. A saved run leaves out the site of any other."""


@cache
def _kind_of(character: str) -> str:
    if character.isdigit():
        return "9"
    if character.isupper():
        return "A"
    return "a" if unicodedata.category(character)[0] in "LM" else "."  # letters, and their marks
