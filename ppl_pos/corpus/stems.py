"""Finding the headwords that a text's other words may be forms of, in any language.

A word is linked to a headword if it contains that, or all of it but a short ending. The change from
one to the other is a rule, such as "take off -ar and add -aba". Most links are chance, but a rule
of the language links many headwords of one part of speech, so those that recur are trusted.
"""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.lexicons import JOINERS

_SHORTEST_STEM, _LONGEST_ENDING, _LONGEST_PREFIX, _LONGEST_WORD = 3, 3, 6, 40  # letters
# The log odds that a link gives the right tag, from a regression over five languages.
_BASE, _BY_LETTER, _BY_PREFIX, _BY_LOG_USES, _MOST_LETTERS = -1.7, 0.27, -0.4, 0.95, 7


class _Link(NamedTuple):
    """A word that contains the stem of a headword with these tags."""

    word: int
    tags: Collection[int]
    stem: str
    rule: tuple[str, str, str]  # the word's prefix, the headword's ending, and the word's suffix


def tags_by_stems(
    words: Sequence[str], entries: Mapping[str, Collection[int]], num_tags: int
) -> NDArray[np.float64]:
    """Return [words, tags] the chance of each tag by the word's best links, or 0 if it has none."""
    links, uses = list(_links(words, entries)), defaultdict(set)
    for link in links:
        for tag in link.tags:
            uses[link.rule, tag].add(link.stem)
    odds = np.zeros((len(words), num_tags))
    for word, tags, stem, rule in links:
        log_odds = _BASE + _BY_LETTER * min(len(stem), _MOST_LETTERS) + _BY_PREFIX * bool(rule[0])
        for tag in tags:
            by_link = math.exp(log_odds) * len(uses[rule, tag]) ** _BY_LOG_USES
            odds[word, tag] = max(odds[word, tag], by_link)
    return odds / (1 + odds.sum(axis=1, keepdims=True))


def _links(words: Sequence[str], entries: Mapping[str, Collection[int]]) -> Iterator[_Link]:
    headwords = defaultdict[str, set[int]](set)
    for headword, tags in entries.items():
        headwords[_without_accents(headword.strip(JOINERS))].update(tags)
    stems = defaultdict(list)
    for headword in headwords:
        for end in range(max(_SHORTEST_STEM, len(headword) - _LONGEST_ENDING), len(headword) + 1):
            stems[headword[:end]].append(headword)
    for number, word in enumerate(map(_without_accents, words)):
        for start in range(_LONGEST_PREFIX + 1):
            for end in range(start + _SHORTEST_STEM, min(len(word), _LONGEST_WORD) + 1):
                for headword in stems.get(word[start:end], ()):
                    ending, suffix = headword[end - start :], word[end:]
                    if not ending or ending[:1] != suffix[:1]:  # or else the stem is longer
                        rule = word[:start], ending, suffix
                        yield _Link(number, headwords[headword], word[start:end], rule)


def _without_accents(word: str) -> str:
    """Lower a word, and drop the marks of tone and stress that lexicons have and texts lack.

    Korean syllables come apart too.
    """
    letters = unicodedata.normalize("NFD", word.lower())
    return "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")
