"""Plain text: a tokenized sentence a line, running prose, or numbered lines as Leipzig's.

`StringSplitter` reads the strings that other formats hold, which may be tokenized, tagged or
raw.
"""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

import regex

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.base import (
    LEAST_EVIDENCE,
    SAMPLE_SIZE,
    TEXT_NAMES,
    FileSample,
    Token,
    as_document,
    ends_in_stop,
    nearly_all,
    share,
    split_at_stops,
    untagged,
)
from ppl_pos.corpus.formats.inline_tags import tag_notation
from ppl_pos.corpus.formats.markup import has_markup, is_markup
from ppl_pos.corpus.numbered_text import NumberedText, split_lines
from ppl_pos.corpus.tokenizer import (
    WORD_SEPARATORS,
    ProseToken,
    as_letters,
    is_unseen,
    lines_of,
    sentences_of,
    tokenize,
)
from ppl_pos.errors import InputError

# The scripts without spaces, and about how many syllables a letter of each stands for.
_SYLLABLES = {
    regex.compile(r"\p{Han}"): 1.0,
    regex.compile(r"[\p{Hiragana}\p{Myanmar}](?<=\p{L})"): 0.65,
    regex.compile(r"[\p{Thai}\p{Lao}\p{Khmer}](?<=\p{L})"): 0.5,
    regex.compile(r"[\p{Katakana}\p{Tibetan}](?<=\p{L})"): 0.4,
}
_SYLLABLES_OF_OTHER_LETTERS = 0.3
_PHRASE = 5  # syllables, which few words have
_LETTER = regex.compile(r"\p{L}")
_SEPARATOR = regex.compile(f"[{WORD_SEPARATORS}]")
_BETWEEN_WORDS = regex.compile(rf"\w[{WORD_SEPARATORS}](?=\w)")
# A colon can mark length, and a full stop after one or two letters an abbreviation.
_STUCK = regex.compile(
    r"""(?: (?:\p{Lo}\p{M}*|(?:\p{L}\p{M}*){3})\.
          | [\p{L}\p{M}\u0f0b][\p{Terminal_Punctuation}--[.:]]+ ) [\p{Pe}\p{Pf}"']*$""",
    regex.VERBOSE | regex.VERSION1,
)
_BRACKETED_LINE = regex.compile(r"^[ \t]*<.*", regex.MULTILINE)
_ALONE = regex.compile(r"[\p{Terminal_Punctuation}--:]+", regex.VERSION1)


def parse_text(text: str, source: str) -> Document:
    return Document(NumberedText.of(map(str.split, split_lines(text))), {})


def parse_prose(text: str, source: str) -> Document:
    check_spaces(text, source)
    return _document(sentences_of(_without_markup(text)))


def parse_prose_lines(text: str, source: str) -> Document:
    check_spaces(text, source)
    return _document(lines_of(_without_markup(text)))


def _without_markup(text: str) -> str:
    """Blank the lines of markup that dumps of Wikipedia and the like have around each text."""

    def blanked(line: regex.Match[str]) -> str:
        is_structure = has_markup(line[0]) and is_markup(line[0].strip())
        return " " * len(line[0]) if is_structure else line[0]

    return _BRACKETED_LINE.sub(blanked, text)


def check_plain_text(text: str, source: str) -> None:
    """Check that a text which the user did not call tokenized can be taken for that."""
    check_spaces(text, source)
    sample = as_letters(text[:SAMPLE_SIZE])
    tokens, lines = sample.split(), sum(bool(line.strip()) for line in sample.split("\n"))
    if len(_BETWEEN_WORDS.findall(sample)) > len(tokens) / 2:
        raise InputError(
            f"{source} parts its words with zero-width spaces or Ethiopic wordspaces: read it with "
            "--format prose, or with --format prose-lines if each line is a sentence"
        )
    stuck = sum(bool(_STUCK.search(token[-20:])) for token in tokens if not token.isalnum())
    alone = sum(map(bool, map(_ALONE.fullmatch, tokens)))
    if stuck > max(min(5, lines / 2), len(tokens) / 100, alone):
        warnings.warn(
            f"{source} has punctuation stuck to its words: --format prose would split it off, as "
            "would --format prose-lines, which keeps each line as a sentence",
            stacklevel=2,
        )


def check_spaces(text: str, source: str) -> None:
    """Refuse a text if most of it is in phrases of a script that puts no spaces between words."""
    sample, in_phrases, total = text[:SAMPLE_SIZE], 0.0, 0.0
    if not any(script.search(sample) for script in _SYLLABLES):
        return
    for chunk in _SEPARATOR.sub(" ", sample).split():
        counts = {weight: len(script.findall(chunk)) for script, weight in _SYLLABLES.items()}
        syllables = sum(weight * count for weight, count in counts.items())
        others = len(_LETTER.findall(chunk)) - sum(counts.values())
        in_phrases += syllables * (syllables >= _PHRASE)
        total += syllables + others * _SYLLABLES_OF_OTHER_LETTERS
    if 2 * in_phrases > total:
        raise InputError(
            f"{source} has no spaces between its words. Put them in with a word segmenter for its "
            "language, or with `ppl-pos segment`, which learns one from the text. If it is "
            "segmented already, give it as plain text with --format text"
        )


def _document(sentences: list[list[ProseToken]]) -> Document:
    forms = [[token.form for token in sentence] for sentence in sentences]
    return Document.from_sentences(forms, (t.space_after for tokens in sentences for t in tokens))


LIST = re.compile(r"""[\[({]+(['"])[^'"\n]+\1[,:] ?[\[('"\d]""")  # as Python prints one

_PUNCTUATION = regex.compile(r"\p{Terminal_Punctuation}+")
_ENDS_IN_PUNCTUATION = regex.compile(
    r"""(?r)\p{L}[\p{L}\p{M}\p{N}]\p{N}?\p{Terminal_Punctuation}+[\p{Pe}\p{Pf}"']*\Z"""
)


class StringSplitter:
    """Splits all of a file's strings in the way that suits the first ones."""

    def __init__(self, first: Iterable[str], source: str, may_be_mixed: bool = False) -> None:
        """Judge by the `first` strings whether they are tagged, tokenized or raw.

        may_be_mixed: whether a run's words can show that one string alone is raw prose.
        """
        strings, self._may_be_mixed = _beginning(first), may_be_mixed
        if share(map(LIST.match, strings)) > 0.5 or share(map(has_markup, strings)) > 0.5:
            raise InputError(
                f"{source} has lists or markup where its text should be: save the text alone, or "
                "its tokens as JSON Lines"
            )
        self._notation = tag_notation(" ".join(strings).split())
        if not self._notation:
            check_spaces("\n".join(strings), source)
        self.is_raw = not self._notation and is_raw(strings)
        lines = [self._tokens(line) for string in strings for line in _unwrapped(string)]
        self._at_stops = len(list(split_at_stops(lines))) > 1.5 * len(lines)

    def sentence(self, string: str) -> list[Token]:
        """Split a string that the file marks as one sentence into tokens."""
        if self.is_raw:
            return untagged(chain.from_iterable(tokenize(" ".join(string.split()))))
        return self._tokens(string)

    def sentences(self, string: str) -> Iterable[list[Token]]:
        """Split a string that may be a paragraph or a whole document into sentences."""
        if self.is_raw or (self._may_be_mixed and not self._notation and _is_raw_alone(string)):
            return map(untagged, tokenize("\n\n".join(_unwrapped(string))))
        lines = map(self._tokens, _unwrapped(string))
        return split_at_stops(lines) if self._at_stops else lines

    def _tokens(self, string: str) -> list[Token]:
        words = string.split()
        return list(map(self._notation.split, words)) if self._notation else untagged(words)


def from_paragraphs(paragraphs: Sequence[str], source: str) -> Document:
    """Build a document of running text, which may be tokenized, tagged or raw."""
    splitter = StringSplitter(paragraphs, source)
    return as_document((s for each in paragraphs for s in splitter.sentences(each)), source)


def is_punctuated(passages: Iterable[str]) -> bool:
    """Tell whether enough of them end in a final stop for stops to mark the sentences."""
    return share(map(ends_in_stop, passages)) > 0.2


def join_at_stops(parts: Iterable[str]) -> list[str]:
    """Join cues or verses up to each final stop or "", unless hardly any has a stop."""
    parts = list(parts)
    has_stops = is_punctuated(filter(None, parts))
    passages: list[list[str]] = [[]]
    for part in parts:
        passages[-1].append(part)
        if not (part and has_stops) or ends_in_stop(part):
            passages.append([])
    return [passage for each in passages if (passage := " ".join(each).strip())]


def is_raw(strings: Sequence[str]) -> bool:
    """Whether punctuation sticks to words more often than it stands alone. If so, it warns."""
    words = as_letters(" ".join(strings)[:SAMPLE_SIZE]).split()
    stuck, alone = (
        sum(map(bool, map(f, words))) for f in (_ENDS_IN_PUNCTUATION.match, _PUNCTUATION.fullmatch)
    )
    if raw := stuck > max(alone, len(strings) / 10) and len(words) > len(strings):
        # Without the file's name, a folder of such files gets one warning.
        warnings.warn("the text is raw prose, so its punctuation is split off", stacklevel=1)
    return raw


def _is_raw_alone(string: str) -> bool:
    """Tell whether punctuation never stands alone, and makes a word that the run has not seen."""
    pairs = zip(string.split(), as_letters(string).split(), strict=True)
    marked = [(word, shown) for word, shown in pairs if not shown.isalnum()]
    return any(
        _ENDS_IN_PUNCTUATION.match(shown) and is_unseen(word) for word, shown in marked
    ) and not any(_PUNCTUATION.fullmatch(shown) for _, shown in marked)


def has_phrases(strings: Iterable[str]) -> bool:
    """Tell whether most of the strings have three words or more."""
    return share(len(string.split(None, 2)) > 2 for string in strings if string) > 0.5


def _beginning(strings: Iterable[str]) -> list[str]:
    kept, room = [], SAMPLE_SIZE
    for string in filter(None, map(str.strip, strings)):
        kept.append(string[:room])
        if (room := room - len(string)) <= 0:
            break
    return kept


def _unwrapped(string: str) -> Iterator[str]:
    """Yield a string's lines, but join those of a paragraph that is wrapped mid-sentence."""
    for paragraph in re.split(r"\n[^\S\n]*\n", string):
        lines = [line for line in map(str.strip, paragraph.split("\n")) if line]
        is_wrapped = share(map(ends_in_stop, lines[:-1])) < 0.5 and any(map(ends_in_stop, lines))
        yield from [" ".join(lines)] if is_wrapped else lines


_NUMBERED_LINE = re.compile(
    r'([^\s\d"|,;]*+\d[^\s|,;]*+)(?:\s++(.*))?'
)  # those marks part a table's cells
_VERSE = re.compile(r"((?:\d ?)?(?:[^\W\d]++\.? ){1,3}\d++:\d++)(?:\s++(.*))?")  # 1 Kings 2:3
_NUMBER = re.compile(r"[(\[]?(\d{1,12})[.:)\]]?")
_ID = re.compile(r"\d? ?[^\W\d].*\d.*|\d+(?:[-_:.]\d+)+(?:/\w+)?")  # utt_001, 84-121-0001 or 2:3


def looks_like_numbered(sample: FileSample) -> bool:
    """Tell whether each line starts with a number or an id.

    Before a space, numbers must count the lines, since a sentence may start with one.
    """
    matches = list(map(_line_pattern(sample).fullmatch, sample.filled))
    if not nearly_all(matches):
        return False
    labels, rests = zip(*((match[1], match[2] or "") for match in matches if match), strict=True)
    if share("\t" in rest for rest in rests) > 0.1:
        return False
    if nearly_all("\t" in line for line in sample.filled):
        has_header = not matches[0] or rests[0].lower() in TEXT_NAMES
        return not has_header and (has_phrases(rests) or share(" " in r for r in rests) > 0.7)
    if len(labels) < 3 or not has_phrases(rests):
        return False
    if nearly_all(map(_ID.fullmatch, labels)):
        shapes = {re.sub(r"\d+", "0", label) for label in labels}
        return len(set(labels)) == len(labels) >= 5 * len(shapes)
    numbers = [int(match[1]) for match in map(_NUMBER.fullmatch, labels) if match]
    counting = nearly_all(b == a + 1 for a, b in pairwise(numbers))
    return counting and (numbers[0] <= 1 or len(numbers) >= LEAST_EVIDENCE)


def parse_numbered(text: str, source: str) -> Document:
    sample, strings = FileSample(text), []
    pattern = _line_pattern(sample)
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if match := pattern.fullmatch(line):
            strings.append(match[2] or "")
        elif line:
            raise InputError(f"{source}, line {number}: expected a number, and then a sentence")
    splitter = StringSplitter(strings[: len(sample.filled)], source)
    return as_document(map(splitter.sentence, strings), source)


def _line_pattern(sample: FileSample) -> re.Pattern[str]:
    return _VERSE if nearly_all(map(_VERSE.fullmatch, sample.filled)) else _NUMBERED_LINE
