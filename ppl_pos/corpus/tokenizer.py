"""From prose to sentences of tokens, in any script that puts spaces between words.

Words are cut at Unicode's word boundaries (UAX 29), tailored for tagging. Many orthographies
write a glottal stop or an ejective with the marks that others quote with, and Unicode's rules
cannot tell which is meant. So a mark at either end of a word is taken for a letter if it has no
partner.
"""

import warnings
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, compress, groupby, pairwise
from typing import NamedTuple

import regex
from unicode_segmentation_rs import split_word_bounds

from ppl_pos.corpus.casing import forms_of
from ppl_pos.errors import InputError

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


# Unicode's terminals, without the Myanmar comma, and with the stops of Tibetan and Khmer.
_STOP = regex.compile(
    r"[\p{Sentence_Terminal}\N{HORIZONTAL ELLIPSIS}\u0f0d\u0f0e\u17d4\u17d5--\u104a]+"
    r"|\N{ETHIOPIC WORDSPACE}{2}|::",
    regex.VERSION1,
)
_LATIN_STOP = regex.compile(r"[.!?\N{HORIZONTAL ELLIPSIS}]+")
_CLOSING = regex.compile(r"""[\p{Pe}\p{Pf}\p{Pi}"']""")
_CLOSING_AFTER_A_SPACE = regex.compile(r"[[\p{Pe}\p{Pf}]--\p{ASCII}--\u2019]", regex.VERSION1)
_CONTINUING = regex.compile(r"[;\u061b[\p{SB=SContinue}--\p{Pd}]]", regex.VERSION1)
_SMALL_LETTER = regex.compile(r"\u2018?\p{SB=Lower}")  # Georgian's letters are not
_LETTER = regex.compile(r"\p{L}")
_CASELESS = regex.compile(r"\p{Lo}")
_LINE_BREAK = regex.compile(r"\n")
_LONGEST_ABBREVIATION = 4  # letters before its full stop
# What an orthography might have as a letter: no stop, comma, bracket, quote, long dash or emoji.
_SIGN = regex.compile(
    r"""[[\p{P}\p{S}\p{No}]--[\p{Ps}\p{Pe}\p{Pi}\p{Pf}\p{Sc}\p{So}\p{Terminal_Punctuation}]"""
    r"""--["'`\xa1\xbf\u2012-\u2015\u2026]||[:!?]]{1,4}""",
    regex.VERSION1,
)
_EDGE_SIGNS = ":+=-"  # of those in ASCII; the others are markup or punctuation at a word's edge
_OFTEN_INSIDE, _OFTEN_AT_AN_EDGE = 0.005, 0.03  # of all tokens


class _Orthography(NamedTuple):
    """What is known of a language's spelling, beyond what the text at hand shows."""

    letters: str = ""  # signs that are letters in it
    vocabulary: Container[str] = ()  # that of a run
    # Without one: how often each sign was split off from inside a word (True) or its edge (False).
    # Under None are all tokens.
    signs: Counter[tuple[str, bool] | None] | None = None

    def is_known(self, word: str) -> bool:
        return any(form in self.vocabulary for form in forms_of(word))


# Many readers tokenize somewhere deep down, and none of them needs to know of this.
_orthography = ContextVar("orthography", default=_Orthography())  # noqa: B039, as it is a tuple


@contextmanager
def tokenizing(letters: str | None, vocabulary: Container[str] = ()) -> Iterator[None]:
    """Have the tokenizer take more signs for letters, and follow the words of a run.

    The words tell it which are abbreviations, and which have an apostrophe as a letter. Without
    any, it warns at the end of further signs that may be letters.
    """
    outer, signs = _orthography.get(), Counter[tuple[str, bool] | None]()
    vocabulary = vocabulary or outer.vocabulary
    letters = checked_letters(checked_letters(letters) + outer.letters)
    inner = _Orthography(letters, vocabulary, None if vocabulary else signs)
    earlier = _orthography.set(inner)
    try:
        yield
    finally:
        _orthography.reset(earlier)
    if likely := _likely_letters(signs):
        warnings.warn(
            f"words were cut at {' '.join(likely)}. If such a sign is a letter in this language, "
            f"name it, as in --letters='{letters}{''.join(likely)}'",
            stacklevel=3,
        )


def checked_letters(letters: str | None) -> str:
    """Return the distinct signs in order, without the spaces that may part them."""
    if not isinstance(letters, str | None):
        raise InputError(f"letters must be one string of signs, such as ':+=', not {letters!r}")
    return "".join(sorted({*"".join((letters or "").split())}))


def is_unseen(word: str) -> bool:
    """Tell whether the text is read for a run, which lacks this word."""
    orthography = _orthography.get()
    return bool(orthography.vocabulary) and not orthography.is_known(word)


def as_letters(text: str) -> str:
    """Return the text with a letter in place of each sign that has been named as one."""
    letters = _orthography.get().letters
    return text.translate(dict.fromkeys(map(ord, letters), STAND_IN_LETTER)) if letters else text


def tokenize(text: str) -> list[list[str]]:
    return [[token.form for token in sentence] for sentence in sentences_of(text)]


def sentences_of(text: str) -> list[list[ProseToken]]:
    """Split prose into sentences, at paragraphs and at stops that nothing continues."""
    is_stop = cache(_STOP.fullmatch)
    sentences = []
    for tokens in _parts(text, PARAGRAPH_BREAK):
        start = 0
        for index in [index for index, token in enumerate(tokens) if is_stop(token.form)]:
            if end := _end_of_sentence(tokens, index):
                sentences.append(tokens[start:end])
                start = end
        sentences.append(tokens[start:])
    return sentences


def lines_of(text: str) -> list[list[ProseToken]]:
    """Tokenize prose that has a sentence on each line."""
    return _parts(text, _LINE_BREAK)


def _parts(text: str, separator: regex.Pattern[str]) -> list[list[ProseToken]]:
    orthography = _orthography.get()
    tokens = list(tokens_of(text, as_letters(with_letters(text, orthography.is_known))))
    if orthography.signs is not None:
        _count_signs(tokens, orthography.signs)
    tokens = list(_with_abbreviations(tokens, orthography))
    breaks = [match.start() for match in separator.finditer(text)]
    return [list(part) for _, part in groupby(tokens, lambda t: bisect_right(breaks, t.start))]


def _count_signs(tokens: list[ProseToken], signs: Counter[tuple[str, bool] | None]) -> None:
    """Add to `signs` how often each sign was split off from a word's inside or its edge."""
    signs[None] += len(tokens)
    word, pending = False, set[str]()  # whether one comes before these signs, with no space
    for token in tokens:
        is_sign = not token.form.isalpha() and _SIGN.fullmatch(token.form) and token.form != "--"
        if is_sign:
            pending.update(token.form)
        if token.space_after or not is_sign:
            is_word = bool(_LETTER.search(token.form))
            signs.update((sign, word and is_word) for sign in pending if word or is_word)
            word, pending = is_word and not token.space_after, set()


def _likely_letters(signs: Counter[tuple[str, bool] | None]) -> list[str]:
    """List the signs that words often have. A few will do for one that is rare as punctuation."""
    likely = []
    for sign in sorted({key[0] for key in signs if key}):
        inside, at_edges, total = signs[sign, True], signs[sign, False], signs[None]
        is_unusual = not sign.isascii() or sign in _EDGE_SIGNS
        if inside >= max(_OFTEN_INSIDE * total, 1 if is_unusual else 3) or (
            is_unusual and at_edges >= max(_OFTEN_AT_AN_EDGE * total, 1 + (sign in ":-"))
        ):
            likely.append(sign)
    return likely


def _with_abbreviations(
    tokens: list[ProseToken], orthography: _Orthography
) -> Iterator[ProseToken]:
    """Join each abbreviation to its full stop. A run's words decide, if they have one reading."""
    guessed, joined = _abbreviations([token.form for token in tokens]), None
    for token, stop in pairwise([*tokens, ProseToken("", 0, True)]):
        form = token.form
        if token is joined:
            continue
        if stop.form == "." and stop.start == token.start + len(form):
            is_listed = len(form) <= _LONGEST_ABBREVIATION and orthography.is_known(f"{form}.")
            if form in guessed if is_listed == orthography.is_known(form) else is_listed:
                token, joined = ProseToken(f"{form}.", token.start, stop.space_after), stop
        yield token


def _abbreviations(forms: list[str]) -> set[str]:
    """Guess the abbreviations: initials, and short capitalized words that recur only with a stop.

    A script without capitals needs none, if its sentences end in a stop of its own.
    """
    counts = Counter(forms)
    native_stops = (n for form, n in counts.items() if not form.isascii() and _STOP.fullmatch(form))
    is_only_for_abbreviations = sum(native_stops) > counts["."]
    stopped = Counter(word for word, following in pairwise(forms) if following == ".")
    return {
        word
        for word, count in stopped.items()
        if (word.istitle() or (is_only_for_abbreviations and _CASELESS.match(word)))
        and count == counts[word]
        and (len(word) == 1 or (len(word) <= _LONGEST_ABBREVIATION and count > 1))
    }


def _end_of_sentence(tokens: list[ProseToken], stop: int) -> int | None:
    """Return where the next sentence starts, if this stop ends one within the paragraph.

    These are the rules of UAX 29 on tokens, but a small letter also continues after "!" and "?".
    """
    form, end = tokens[stop].form, stop + 1
    while end < len(tokens) and _closes(tokens[end - 1], tokens[end]):
        end += 1
    if end == len(tokens) or _CONTINUING.fullmatch(following := tokens[end].form):
        return None
    if _LATIN_STOP.fullmatch(form):
        goes_on = _SMALL_LETTER.match(following) or (
            _STOP.fullmatch(following) and not _LATIN_STOP.fullmatch(following)
        )
    else:
        goes_on = _STOP.fullmatch(following)
    return None if goes_on else end


def _closes(previous: ProseToken, token: ProseToken) -> bool:
    if previous.space_after:  # as in French, or in segmented Chinese
        return token.space_after and bool(_CLOSING_AFTER_A_SPACE.fullmatch(token.form))
    return bool(_CLOSING.fullmatch(token.form))
