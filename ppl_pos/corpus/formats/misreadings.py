"""Signs that a file is not what it was taken for, so that it is refused and not misread.

These tell text from the formats that have no reader, and from n-gram counts and language models.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby, islice, pairwise

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.base import (
    LEAST_EVIDENCE,
    SAMPLE_ROWS,
    FileSample,
    has_digit,
    nearly_all,
    share,
)
from ppl_pos.corpus.formats.markup import has_markup, is_markup
from ppl_pos.corpus.formats.text import LIST, check_spaces
from ppl_pos.errors import InputError

_EXPORT = "save its text alone"
# What a file is if it starts so, and what to do.
_SIGNATURES = {
    r"\{\\rtf": ("RTF", "save it as plain text"),
    r"(?:%.*\n\s*)*+\\documentclass": ("LaTeX", _EXPORT),
    r'(File type = )?"ooTextFile': (
        "a Praat TextGrid",
        "import it into ELAN, or save one tier's text",
    ),
    r"\[Script Info\]": ("SubStation subtitles", "convert it to SubRip"),
}
# What it is if this share of its lines match, and what to do.
_TELLING_LINES = {
    r'[\[{\s]*"[^"]+": ?[\[{"\d]|"[^"]*",$|[\[\]{}],?$': (0.6, "JSON", "take out all else"),
    LIST.pattern: (0.5, "Python's lists", "write them with json.dumps"),
    r".* \|\|\| ": (0.9, "sentences with their translations", "keep one side"),
    r"\^[^/]+/.*\$": (0.9, "Apertium's analyses", "write its tokens as word/TAG"),
    r"\{\d+\}\{\d*\}": (0.9, "MicroDVD subtitles", "convert it to SubRip"),
    r"__label__": (0.9, "fastText's labelled lines", "take the labels out"),
    r"(- )? *[a-z_]+:( |$)": (0.95, "YAML", "convert it to JSON"),
    r"\|.*\|.*\|$": (0.8, "a table", "save it as CSV"),
    r"\\[a-z]{1,4}\d? ": (0.6, "Toolbox fields", "use --format toolbox:MARKER"),
    r"\[?\d\d?:\d\d[:.]\d\d\b": (0.4, "lines with times", "take the times out"),
}
_HEADER = re.compile(r"[^\W\d]\w*+([,;])[^\W\d]\w*+(?:\1\w++)*")
_TAGGED = re.compile(r".+[/_|\\<(\[][A-Z][A-Z$\d-]+[>)\]]?")
_COMMON_TAGS = {
    "ADJ", "ADP", "ADV", "AUX", "CCONJ", "DET", "NOUN", "PRON", "PROPN", "PUNCT", "SCONJ", "VERB",
    "CC", "DT", "JJ", "NN", "NNP", "NNS", "PRP", "RB", "VB", "VBD", "VBN", "VBP", "VBZ",
}  # fmt: skip
_LEAST_SENTENCES = 8  # since a short list of answers is a text
_HANDFUL = 5  # so few distinct sentences are labels or titles


def check_start(sample: FileSample, source: str) -> None:
    """Refuse by name a format that has a signature and no reader."""
    for start, (kind, remedy) in _SIGNATURES.items():
        if re.match(start, sample.text):
            raise InputError(f"{source} looks like {kind}: {remedy}")


def check_is_text(sample: FileSample, source: str) -> None:
    """Refuse a file that no format has claimed, if it looks like something other than text."""
    if found := _other_kind(sample):
        raise InputError(f"{source} looks like {found[0]}: {found[1]}")


def check_sentences(sentences: Iterable[Sequence[str]], source: str, format: str) -> None:
    """Refuse sentences that show a misreading: single tokens, or tags among the words.

    format: the one that was detected. A text of nothing but tags may well be meant.
    """
    first = list(islice(sentences, SAMPLE_ROWS))
    if len(first) >= _LEAST_SENTENCES and nearly_all(len(words) == 1 for words in first):
        remedy = f"If that is right, use --format {format}"
        if format == "text":
            remedy = "If it has a token a line, use --format columns"
        raise InputError(f"nearly every sentence of {source} is one token. {remedy}")
    check_spaces("\n".join(map(" ".join, first)), source)  # or its lines passed for tokens
    words = [word for sentence in first for word in sentence[:1000] if word.isalpha()]
    tags = [word for word in words if word in _COMMON_TAGS]
    if len(set(tags)) > 2 and 0.25 < len(tags) / len(words) < 0.6:
        raise InputError(
            f"{source} has tags among its words: write its tokens as word/TAG, or if they are "
            "in columns, number those, as in --format columns:4:5"
        )


def is_repetitive(sentences: Iterable[Sequence[str]]) -> bool:
    """Tell whether these are titles or labels: a handful in all, or each many times in a row."""
    first = list(map(tuple, islice(sentences, SAMPLE_ROWS)))
    distinct, runs = len(set(first)), sum(1 for _ in groupby(first))
    is_few = distinct <= min(_HANDFUL, len(first) / 3)
    return len(first) >= _LEAST_SENTENCES and (is_few or runs <= len(first) / 4)


def constant_tag(document: Document) -> str | None:
    """Return the tag that every token has, as a placeholder's column gives them."""
    for tags in document.gold.values():
        if len(tags) >= LEAST_EVIDENCE and tags.count(tags[0]) == len(tags):
            return tags[0]
    return None


def _other_kind(sample: FileSample) -> tuple[str, str] | None:
    """Return what the file seems to be and what to do, or None if it seems to be text."""
    lines = sample.filled
    for pattern, (least, *what) in _TELLING_LINES.items():
        found = [re.match(pattern, line[:1000]) for line in lines]
        if share(found) >= least and (len(lines) > 2 or pattern == LIST.pattern):
            return what[0], what[1]
    marked = list(filter(has_markup, lines))
    if len(marked) > max(2, len(lines) / 3) or sum(map(is_markup, marked)) > max(
        1, len(lines) / 20
    ):
        return "markup", "use --format xml, html or vertical"
    tokens = [token for token in sample.text.split() if len(token) < 200]
    if len(tokens) >= 8 and share(map(_TAGGED.fullmatch, tokens)) > 0.4:
        return "tagged text that is not word/TAG throughout", "--format slash shows where"
    if len(lines) > 2 and (header := _HEADER.fullmatch(lines[0])):
        commas = lines[0].count(header[1])
        if nearly_all(line.count(header[1]) >= commas for line in lines):
            return "a table", "name the column of the text, as in --format table:COLUMN"
    is_even = len(lines) >= LEAST_EVIDENCE and len({len(line.split()) for line in lines}) == 1
    if is_even and 0.5 < share(map(has_digit, tokens)) < 0.9:
        return "columns", "give that of the words, as in --format columns:5"
    numbered = len(lines) >= LEAST_EVIDENCE and all(line.split()[0].isdecimal() for line in lines)
    if numbered and not nearly_all(map(str.isdecimal, tokens)):
        return "numbered lines", "use --format numbered"
    return None


NGRAM_FORMATS = {"counts": "n-gram counts", "arpa": "an ARPA language model"}

_ARPA = re.compile(r"^\\data\\[ \t]*\n\s*ngram\s+\d+\s*=", re.MULTILINE)
# It also matches a spreadsheet's row, so that the reader of counts can refuse that.
_COUNT = re.compile(r'"?(?P<words>[^\t]+?)"?[\t,;] *+"?\d++"?[\t,; ]*+')
# As uniq -c writes them. After a space, the words may have the tabs that paste puts between them.
_COUNT_FIRST = re.compile(r" *+(?P<count>\d++)(?: |\t(?!.*\t\S))(?P<words>\S.*+)\s*+")
_COUNT_LAST = re.compile(r"(?P<words>[^\t]+) (?P<count>\d++)\s*+")
_MARK = re.compile(r"(^| )</?s>( |$)", re.IGNORECASE)
_BEGINNING = 20_000  # the characters that are judged
_LEAST_NGRAMS = 200  # to take a list for counts, if it has no sentence marks
_LONGEST_NGRAM = 9  # words; a longer row is a sentence with a number for a label


def ngram_format(text: str) -> str | None:
    """Return "arpa" or "counts" if a text is either, and else None.

    Words with numbers for tags look like counts, but they repeat, and sentences part them.
    """
    sample = text[:_BEGINNING]
    if _ARPA.search(sample):
        return "arpa"
    lines = sample.strip().split("\n")
    layout = other_layout(sample)
    ngrams = [match["words"] for match in map((layout or _COUNT).fullmatch, lines) if match]
    if len(ngrams) < max(2, 0.95 * len(lines) - 1) or len(set(ngrams)) < 0.95 * len(ngrams):
        return None
    if not nearly_all(len(ngram.split()) <= _LONGEST_NGRAM for ngram in ngrams):
        return None
    if layout:  # uniq -c pads its counts to seven places, or on BSD to four
        many = nearly_all(re.match(r"(?=  *\d)(.{3}|.{6})\d ", line) for line in lines[1:])
    else:
        is_headed = not _COUNT.fullmatch(lines[0]) and "\t" in lines[0]
        many = min(len(ngrams), sample.count("\t")) >= _LEAST_NGRAMS and not is_headed
    return "counts" if many or any(map(_MARK.search, ngrams)) else None


def other_layout(beginning: str) -> re.Pattern[str] | None:
    """Return the pattern of a count file's lines, if its counts do not follow a tab.

    Numbers that only count the lines are no counts.
    """
    lines = [line for line in beginning[:_BEGINNING].split("\n") if line.strip()]
    if share(map(_COUNT.fullmatch, lines[:-1] or lines)) > 0.5:
        return None
    for layout in (_COUNT_FIRST, _COUNT_LAST):
        matches = list(map(layout.fullmatch, lines[:-1] or lines))
        counts = [int(match["count"][:18]) for match in matches if match]
        if nearly_all(matches) and not nearly_all(b == a + 1 for a, b in pairwise(counts)):
            return layout
    return None
