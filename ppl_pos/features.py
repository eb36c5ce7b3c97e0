"""Feature templates: plain functions of a word, for `log_linear` and `feature_hmm`.

A template returns a category (a string, integer, bool or tuple), a list or set of categories, a
float, a mapping from names to floats, or None for no feature.
"""

from typing import TypeVar

__all__ = ["has_digit", "has_hyphen", "identity", "is_capitalized", "ngrams", "suffixes"]

_Outcome = TypeVar("_Outcome")
_LONGEST = 3


def identity(outcome: _Outcome) -> _Outcome:
    """Return `outcome`, a word or tag, unchanged, so that it has a feature of its own.

    With this template alone, a log-linear measure is an ordinary multinomial.

    Examples:
        >>> from ppl_pos.features import identity
        >>> identity("dog")
        'dog'
    """
    return outcome


def has_digit(word: str) -> bool:
    """Return whether `word` contains a digit.

    Examples:
        >>> from ppl_pos.features import has_digit
        >>> has_digit("1990s"), has_digit("nineties")
        (True, False)
    """
    return any(map(str.isdigit, word))


def has_hyphen(word: str) -> bool:
    """Return whether `word` contains a hyphen.

    Examples:
        >>> from ppl_pos.features import has_hyphen
        >>> has_hyphen("well-known"), has_hyphen("known")
        (True, False)
    """
    return any(hyphen in word for hyphen in "-\N{HYPHEN}\N{NON-BREAKING HYPHEN}")


def is_capitalized(word: str) -> bool:
    """Return whether `word` starts with a capital letter.

    Examples:
        >>> from ppl_pos.features import is_capitalized
        >>> is_capitalized("Paris"), is_capitalized("iPod")
        (True, False)
    """
    return word[:1].istitle()


def ngrams(word: str) -> list[str]:
    """Return all substrings of `word` with one to three characters.

    Examples:
        >>> from ppl_pos.features import ngrams
        >>> ngrams("dog")
        ['d', 'o', 'g', 'do', 'og', 'dog']
    """
    sizes = range(1, _LONGEST + 1)
    return [word[start : start + size] for size in sizes for start in range(len(word) - size + 1)]


def suffixes(word: str) -> list[str]:
    """Return the last one, two and three characters of `word`.

    Examples:
        >>> from ppl_pos.features import suffixes
        >>> suffixes("walking")
        ['g', 'ng', 'ing']
    """
    return [word[-size:] for size in range(1, min(len(word), _LONGEST) + 1)]
