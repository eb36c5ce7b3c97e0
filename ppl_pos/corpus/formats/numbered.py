"""A sentence a line after its number or id, as in the Leipzig corpora."""

import re
from itertools import pairwise

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.sample import LEAST_EVIDENCE, FileSample, nearly_all, share
from ppl_pos.corpus.formats.strings import StringSplitter, has_phrases
from ppl_pos.corpus.formats.tokens import TEXT_NAMES, as_document
from ppl_pos.errors import InputError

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
