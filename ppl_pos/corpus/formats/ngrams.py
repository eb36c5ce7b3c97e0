"""Telling n-gram counts and language models from text, so that neither is read as the other."""

import re
from itertools import pairwise

from ppl_pos.corpus.formats.sample import nearly_all, share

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
