"""Unicode's word boundaries (UAX 29), tailored for tagging."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import regex  # `re` lacks Unicode's properties. The WORD flag of `regex` departs from UAX 29
from unicode_segmentation_rs import split_word_bounds

from ppl_pos.corpus.apostrophes import MARKS

# Old releases of regex cannot read a character's name in a verbose pattern.
_WORDSPACE = "\N{ETHIOPIC WORDSPACE}"
WORD_SEPARATORS = "\N{ZERO WIDTH SPACE}" + _WORDSPACE

# What lies between two spaces. A narrow space joins a Mongolian suffix, but not a French "!".
_CHUNK = regex.compile(
    rf"""(?: [^\s\p{{Cc}}{WORD_SEPARATORS}]+
           | {_WORDSPACE}{{2}}
           | (?<=\d){_WORDSPACE}(?=\d)
           | (?<=\w)\u202f(?=\w) )+""",
    regex.VERBOSE,
)
# The tailoring: a character is shown to the rules as one of the class that it is to have.
_TAILORED = regex.compile(
    rf"""
      (?P<whole>
          (?<!\w|\w[-'\u2019])
          (?: (?:https?://|www\.)\S*[\w/]                    # an address
            | [\w.+-]{{1,64}}@\w+(?:[.-]\w+)+
            | (?:\p{{L}}\p{{M}}*\.){{2,20}}(?!\w) )          # U.S.A.
        | [.!?]{{2,}} | -{{2,}}
        | {_WORDSPACE}{{2}} | (?<=\p{{Ethiopic}})::          # typed for the full stop
      )
    | (?P<letters>
          (?<=\w)(?:[-\u2010\u2011]|[{MARKS}]{{1,2}})(?=\w)
        | (?<=\d)[.,:/{_WORDSPACE}](?=\d)
        | (?<=\p{{Latin}}\p{{M}}?)\xb7                     # a middle dot marks length
        | (?<=\w)[\u0f0b\u0f0c]                              # ends a Tibetan syllable
        | [\w--\p{{M}}--\p{{Cf}}--\p{{WB=ALetter}}--\p{{WB=Hebrew_Letter}}--\p{{WB=Numeric}}]
        | [\p{{Ethiopic}}&&\p{{No}}]                         # the rules part these one by one
      )
    | [.:;'\u2018\u2019\uff0c\uff0e\uff1a\uff1b\p{{Cs}}]     # where a space was left out
    """,
    regex.VERBOSE | regex.VERSION1,
)
_AS_LETTER, _AS_SYMBOL, _AS_EXTENDER = "a", "!", "\N{COMBINING GRAVE ACCENT}"
# Marks of direction and the like would make one word into several types.
_INVISIBLE = r"\p{Bidi_Control}\xad\u2060\ufeff"
_VISIBLE = regex.compile(rf"\P{{Cf}}(?:.*[^{_INVISIBLE}])?")


@dataclass(slots=True)
class ProseToken:
    """A token of raw prose, with its offset in the text."""

    form: str
    start: int
    space_after: bool


def tokens_of(text: str, shown: str) -> Iterator[ProseToken]:
    """Split a text. shown: the same, with a letter in place of each sign that counts as one."""
    spans = cache(_spans)
    for chunk in _CHUNK.finditer(shown):
        at = chunk.start()
        for start, end, is_last in spans(chunk[0]):
            yield ProseToken(text[at + start : at + end], at + start, is_last)


def _spans(chunk: str) -> list[tuple[int, int, bool]]:
    """List the start and end of each token in a chunk without spaces, and if it is the last."""
    if chunk.isascii() and chunk.isalnum():
        return [(0, len(chunk), True)]
    spans, end = [], 0
    for segment in split_word_bounds(_TAILORED.sub(_stand_in, chunk)):
        start, end = end, end + len(segment)
        if visible := _VISIBLE.search(chunk, start, end):
            spans.append(visible.span())
    return [(start, end, end == spans[-1][1]) for start, end in spans]


def _stand_in(match: regex.Match[str]) -> str:
    length = len(match[0])
    return _AS_LETTER * length if match["letters"] else _AS_SYMBOL + _AS_EXTENDER * (length - 1)
