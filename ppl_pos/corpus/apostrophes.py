"""Telling an apostrophe that is a letter from a quotation mark, at either end of a word.

Many orthographies write a glottal stop or an ejective with the marks that others quote with, and
Unicode's rules cannot tell which is meant. A mark is taken for a letter if it has no partner.
"""

from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import accumulate, compress
from typing import NamedTuple

import regex

MARKS = "'`\N{ACUTE ACCENT}\u2018\u2019"
PARAGRAPH_BREAK = regex.compile(r"\n\s*\n|\N{PARAGRAPH SEPARATOR}")

STAND_IN_LETTER = "\N{MODIFIER LETTER APOSTROPHE}"
_OKINA, _LOW_QUOTE = "\u2018", "\u201a"
_OPENED_BY = {
    "'": "'`",
    "`": "`",
    "\N{ACUTE ACCENT}": "`\N{ACUTE ACCENT}",
    "\u2018": _LOW_QUOTE,
    "\u2019": f"\u2018\u2019{_LOW_QUOTE}",
}
_AT_AN_EDGE = regex.compile(
    rf"[{MARKS}{_LOW_QUOTE}](?!(?<=\w[{MARKS}]{{1,2}})[{MARKS}]?\w)|{PARAGRAPH_BREAK.pattern}"
)
_WORD = rf"\p{{L}}\p{{M}}*(?:[{MARKS}]{{0,2}}\p{{L}}\p{{M}}*){{0,40}}"
_WORD_AFTER, _WORD_BEFORE = regex.compile(_WORD), regex.compile(_WORD, regex.REVERSE)
_BEFORE_A_QUOTE = regex.compile(rf"(?<![^\s\p{{Ps}}\p{{Pd}}\"\u201c\xab{_LOW_QUOTE}])")
_PASSAGE_BREAK = regex.compile(r"\n|(?<=[.!?]) ")
_ENGLISH = regex.compile(
    r"""(?<![\w'\u2018\u2019])(?:the|and|of|that|this|with|from|you|your|they|their|there|she|his
    |was|were|been|have|has|had|will|would|said|which|what|when|but|not|for
    |[a-z]+(?:n['\u2019]t|['\u2019](?:ve|ll))|(?:it|he)['\u2019]s|i['\u2019]m
    |[a-z]{2,}(?:[a-su-z]s|in)['\u2019]|['\u2019](?:tis|twas))(?![\w'\u2018\u2019])""",
    regex.VERBOSE | regex.IGNORECASE,
)
_NO_CONTRACTION = regex.compile(rf"[{MARKS}](?!(?:[stdmn]|re|ve|ll|am|er|all|clock)\b)\p{{Ll}}")
_SHORT_QUOTE = 200  # characters. A longer one closes after punctuation
_CANDIDATES = 30  # the latest opening marks that a closing one is tried with


class _Mark(NamedTuple):
    """An apostrophe or single quotation mark at the edge of a word, or standing alone."""

    at: int
    sign: str
    opens: bool
    word: str  # the letters that it touches, if any


def with_letters(text: str, is_known: Callable[[str], bool]) -> str:
    """Return the text with a letter in place of each mark that is the first or last of a word.

    is_known: tells the words of a training text, which decide where they have just one reading.
    """
    paragraphs = _marks(text)
    if not any(paragraphs):
        return text
    quotes = _quotation_marks(paragraphs)
    characters, single = list(text), []
    for mark in (mark for marks in paragraphs for mark in marks if mark.word):
        is_letter = is_known(mark.sign + mark.word if mark.opens else mark.word + mark.sign)
        if is_letter == is_known(mark.word):
            single += [mark] * (mark not in quotes)
        elif is_letter:
            characters[mark.at] = STAND_IN_LETTER
    if not single:
        return "".join(characters)
    passages = _PASSAGE_BREAK.split(text)
    ends, english = list(accumulate(len(passage) + 1 for passage in passages)), _english(passages)
    for mark in single:
        # English has single marks too, in dogs' and 'tis, and they are tokens.
        if mark.sign != _LOW_QUOTE and (
            not english[bisect_right(ends, mark.at)]
            or (mark.sign == _OKINA and not mark.opens)
            or _NO_CONTRACTION.search(mark.word)
        ):
            characters[mark.at] = STAND_IN_LETTER
    return "".join(characters)


def _marks(text: str) -> list[list[_Mark]]:
    """List the marks of each paragraph, but not those inside a word."""
    paragraphs: list[list[_Mark]] = [[]]
    for match in _AT_AN_EDGE.finditer(text):
        sign, at = match[0], match.start()
        if sign.isspace():
            paragraphs.append([])
        elif word := _WORD_BEFORE.match(text, 0, at):
            paragraphs[-1].append(_Mark(at, sign, False, word[0]))
        elif word := _WORD_AFTER.match(text, at + 1):
            paragraphs[-1].append(_Mark(at, sign, True, word[0]))
        else:
            paragraphs[-1].append(_Mark(at, sign, bool(_BEFORE_A_QUOTE.match(text, at)), ""))
    return paragraphs


def _quotation_marks(paragraphs: list[list[_Mark]]) -> set[_Mark]:
    """Return the marks that pair up, and so are taken for quotation marks."""
    on_words = [mark for marks in paragraphs for mark in marks if mark.word]
    openings = Counter(mark.word.lower() for mark in on_words if mark.opens)
    pairs = [pair for marks in paragraphs for pair in _pairs(marks, openings)]
    paired = {mark for pair in pairs for mark in pair}
    uses = Counter((mark.sign, mark.opens) for mark in on_words)
    single = Counter((mark.sign, mark.opens) for mark in on_words if mark not in paired)

    def is_often_single(mark: _Mark) -> bool:
        return bool(mark.word) and 5 * single[mark.sign, mark.opens] > uses[mark.sign, mark.opens]

    # Where words both start and end with the letter, some of them pair up by chance.
    return {mark for pair in pairs if not all(map(is_often_single, pair)) for mark in pair}


def _pairs(marks: list[_Mark], openings: Counter[str]) -> Iterator[tuple[_Mark, _Mark]]:
    """Yield each closing mark of a paragraph after the opening mark that fits it best.

    openings: how often each word has a mark before it.
    """
    waiting = deque[_Mark](maxlen=_CANDIDATES)
    for mark in marks:
        if mark.opens:
            waiting.append(mark)
            continue
        fitting = [
            first
            for first in waiting
            if first.sign in _OPENED_BY.get(mark.sign, "")
            and (not mark.word or mark.at - first.at < _SHORT_QUOTE)
        ]
        if fitting:
            first = max(fitting, key=partial(_fit, mark, openings))
            waiting.remove(first)
            yield first, mark


def _fit(last: _Mark, openings: Counter[str], first: _Mark) -> tuple[int, ...]:
    """Rank `first` as the opening mark for `last`. A word that often has it has it as a letter."""
    is_one_word = bool(last.word) and first.at + len(first.word) + 1 == last.at
    is_utterance = not last.word and first.word[:1].isupper()
    return is_one_word, -openings[first.word.lower()], is_utterance, first.at


def _english(passages: list[str]) -> list[bool]:
    """Tell for each passage whether it is English.

    A short passage may show no sign of English, so a text that is mostly English is all so.
    """
    is_english = cache(lambda word: bool(_ENGLISH.search(word)))
    signs = [list(map(is_english, passage.split())) for passage in passages]
    english = [20 * sum(flags) > len(flags) for flags in signs]
    share = sum(map(len, compress(signs, english))) / sum(map(len, signs))
    return [True] * len(passages) if share > 2 / 3 else english
