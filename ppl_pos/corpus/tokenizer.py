"""A simple tokenizer for scripts that put spaces between words."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import regex  # `re` counts the vowel signs of many scripts as no part of a word

_TOKEN = regex.compile(
    r"""
      (?:https?://|www\.)\S*[\w/]                # an address
    | [\w.+-]{1,64}@\w+(?:[.-]\w+)+
    | (?:\p{L}\p{M}*\.){2,}(?!\w)                # U.S.A.
    | \w+(?:(?:[-'\u2019\xad]|(?<=\d)[.,:/](?=\d))\w+)*
    | [.!?]+ | -+
    | (?=\S)\X
    """,
    regex.VERBOSE,
)
_TERMINAL = regex.compile(r"[\p{Sentence_Terminal}\N{HORIZONTAL ELLIPSIS}]+")
_CLOSING = regex.compile(r"""[\p{Pe}\p{Pf}\p{Pi}"']""")
_PARAGRAPH_BREAK = regex.compile(r"\n\s*\n")
_GLUED = regex.compile(r"\p{L}[\p{L}\p{M}]{2,}[,.;]")
_LONGEST_ABBREVIATION = 4


def tokenize(text: str) -> list[list[str]]:
    """A sentence ends with its paragraph, or at a full stop that no small letter follows."""
    paragraphs = [list(_TOKEN.finditer(part)) for part in _PARAGRAPH_BREAK.split(text)]
    abbreviations = _abbreviations([token[0] for tokens in paragraphs for token in tokens])
    return [words for tokens in paragraphs for words in _sentences(tokens, abbreviations)]


def looks_untokenized(text: str) -> bool:
    """Whether commas and full stops stick to words more often than they stand alone."""
    tokens = text[:100_000].split()
    glued = sum(map(bool, map(_GLUED.fullmatch, tokens)))
    return glued > max(5, len(tokens) / 100, tokens.count(",") + tokens.count("."))


def _abbreviations(tokens: list[str]) -> set[str]:
    """Initials, and short capitalized words that recur and never lack a full stop, as Mr. does."""
    counts = Counter(tokens)
    stopped = Counter(word for word, following in pairwise(tokens) if following == ".")
    return {
        word
        for word, count in stopped.items()
        if word.istitle()
        and count == counts[word]
        and (len(word) == 1 or (len(word) <= _LONGEST_ABBREVIATION and count > 1))
    }


def _sentences(tokens: list[regex.Match[str]], abbreviations: set[str]) -> Iterator[list[str]]:
    words: list[str] = []
    ended, end = False, -1
    for match in tokens:
        token, adjacent, end = match[0], match.start() == end, match.end()
        if token == "." and adjacent and words[-1] in abbreviations:
            words[-1] += token
            continue
        closes = bool(adjacent and _CLOSING.fullmatch(token))
        if ended and not closes and not token[0].islower() and token not in ",;:":
            yield words
            words = []
        words.append(token)
        ended = bool(_TERMINAL.fullmatch(token)) or (ended and closes)
    yield words
