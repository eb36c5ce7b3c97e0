"""Feature templates: plain functions of a word, for `log_linear` and `feature_hmm`.

A template returns a category (a string, integer, bool or tuple), a list or set of categories, a
float, a mapping from names to floats, or None for no feature.
"""

from typing import TypeVar

__all__ = ["has_digit", "has_hyphen", "identity", "is_capitalized", "ngrams", "suffixes"]

_Outcome = TypeVar("_Outcome")
_LONGEST = 3


def identity(outcome: _Outcome) -> _Outcome:
    """The word or tag itself. With this alone, a log-linear measure is an ordinary multinomial."""
    return outcome


def has_digit(word: str) -> bool:
    return any(map(str.isdigit, word))


def has_hyphen(word: str) -> bool:
    return any(hyphen in word for hyphen in "-\N{HYPHEN}\N{NON-BREAKING HYPHEN}")


def is_capitalized(word: str) -> bool:
    return word[:1].istitle()


def ngrams(word: str) -> list[str]:
    """The word's runs of one to three characters."""
    sizes = range(1, _LONGEST + 1)
    return [word[start : start + size] for size in sizes for start in range(len(word) - size + 1)]


def suffixes(word: str) -> list[str]:
    """The word's last one, two and three characters."""
    return [word[-size:] for size in range(1, min(len(word), _LONGEST) + 1)]
