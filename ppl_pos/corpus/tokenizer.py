"""From prose to sentences of tokens, in any script that puts spaces between words."""

import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Container, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple

import regex

from ppl_pos.corpus.apostrophes import PARAGRAPH_BREAK, STAND_IN_LETTER, with_letters
from ppl_pos.corpus.casing import forms_of
from ppl_pos.corpus.words import ProseToken, tokens_of
from ppl_pos.errors import InputError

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
