"""Plain text: a tokenized sentence a line, or running prose."""

import warnings

import regex

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.markup import has_markup, is_markup
from ppl_pos.corpus.formats.sample import SAMPLE_SIZE
from ppl_pos.corpus.numbered_text import NumberedText, split_lines
from ppl_pos.corpus.tokenizer import WORD_SEPARATORS, ProseToken, as_letters, lines_of, sentences_of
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
