"""The vertical files of corpus managers: a token a line, between lines of markup."""

import re
from itertools import pairwise

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.columns import looks_like_columns, token_blocks
from ppl_pos.corpus.formats.markup import (
    DOCUMENTS,
    PARAGRAPHS,
    SENTENCES,
    TAG,
    is_markup,
    names_in,
    unescape,
)
from ppl_pos.corpus.formats.sample import FileSample, nearly_all, share
from ppl_pos.corpus.formats.tokens import as_document, split_at_stops

_ELEMENT = re.compile(r"<(\w+)[^\t<>]*>[^\t<>]*</\1>|<\w+ \w+=[^\t]*>")  # a title, say
_ATTRIBUTES = re.compile(r"#vrt positional-attributes:(.*)-->")
_SKIPPED = "<g/>"  # any markup that ends no sentence


def looks_like_vertical(sample: FileSample) -> bool:
    lines = [line for line in sample.filled if line != _SKIPPED]
    rows = [line for line in lines if not _is_structure(line)]
    if not any(map(is_markup, lines)) or share(map(TAG.search, rows)) > 0.1:
        return False
    in_a_row = sum(not (_is_structure(a) or _is_structure(b)) for a, b in pairwise(lines))
    if in_a_row < max(1, len(rows) / 3) or 2 * sum(map(bool, map(_ELEMENT.match, lines))) > len(
        rows
    ) + sum(map(is_markup, lines)):
        return False
    if nearly_all("\t" in row or " " not in row for row in rows):
        return _is_structure(lines[0]) or any(line.lower() == "</s>" for line in lines)
    return _is_structure(lines[0]) and looks_like_columns(FileSample("\n".join(rows)))


def parse_vertical(text: str, source: str, word: str = "", tag: str = "") -> Document:
    """Without elements for sentences or blank lines, sentences end at final stops."""
    sample = FileSample(text)
    present = {name for line in filter(is_markup, sample.filled) for name in names_in(line)}
    unit = next((name for name in SENTENCES if name in present), None)
    breaks = {unit} if unit else {*PARAGRAPHS, *DOCUMENTS}
    lines = [
        line if not _is_structure(line) else "" if names_in(line) & breaks else _SKIPPED
        for line in map(str.strip, text.split("\n"))
    ]
    declared = _ATTRIBUTES.search(sample.lines[0])
    if not word and declared and {"word", "pos"} <= set(names := declared[1].split()):
        word, tag = (str(names.index(name) + 1) for name in ("word", "pos"))
    blocks = token_blocks(lines, source, word, tag, ragged=True).sentences
    blocks = [[(unescape(form), pos) for form, pos in block] for block in blocks]
    has_blank_lines = "\n\n" in "\n".join(sample.lines).strip()
    return as_document(blocks if unit or has_blank_lines else split_at_stops(blocks), source)


def _is_structure(line: str) -> bool:
    return line[:1] == "<" and (is_markup(line) or _ELEMENT.fullmatch(line) is not None)
