"""Tokens as `word/TAG` or `word_TAG`: a sentence a line, a token a line, or a chunk a line."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.markup import (
    DOCUMENTS,
    PARAGRAPHS,
    SENTENCES,
    TAG,
    has_markup,
    is_markup,
    names_in,
)
from ppl_pos.corpus.formats.sample import LEAST_EVIDENCE, FileSample, nearly_all, share
from ppl_pos.corpus.formats.tokens import Token, ends_in_stop, is_stop, split_at_stops
from ppl_pos.errors import InputError

_USUAL_MARKS, _MARKS = "/_", "/_|\\#^:-"
_BREAKS = {*SENTENCES, *PARAGRAPHS, *DOCUMENTS}
_LONGEST_MEAN = 150  # tokens between blank lines, if those part sentences and not whole texts
_RULE = re.compile(r"={5,}|\*x\*.*")  # the Penn Treebank's, between paragraphs and around notices
_COMMENT = re.compile(r"# .*")
_CHUNK_BRACKET = re.compile(r"\[[A-Z]*|[A-Z]*\]")


class TagNotation(NamedTuple):
    """How a token holds its tag."""

    mark: str
    parts: int  # 3 in word/TAG/lemma
    tag: int  # which of them

    @classmethod
    def of(cls, tokens: Sequence[str], mark: str = "") -> "TagNotation":
        """Infer the notation from some tokens. mark: the separator, if the user names it."""
        mark = mark or max(_MARKS, key=lambda mark: sum(mark in token for token in tokens))
        counts = Counter(token.count(mark) for token in tokens)
        marks, count = counts.most_common(1)[0] if tokens else (1, 0)
        if marks < 2 or count < max(5, 0.8 * len(tokens)):
            return cls(mark, 2, 1)
        rows = [token.split(mark) for token in tokens if token.count(mark) == marks]
        variety = [len(set(column)) for column in zip(*rows, strict=True)]
        return cls(mark, marks + 1, min(range(1, marks + 1), key=variety.__getitem__))

    def split(self, token: str) -> Token:
        """Split a token at its last marks into word and tag. Without them the tag is ""."""
        parts = token.rsplit(self.mark, self.parts - 1)
        if len(parts) < self.parts or not parts[0]:
            return token, ""
        return parts[0], parts[self.tag]


def tag_notation(tokens: Sequence[str]) -> TagNotation | None:
    """Return how these tokens hold their tags, or None if they are plain words."""
    notation = TagNotation.of(tokens)
    pairs = [pair for pair in map(notation.split, tokens) if pair[1]]
    if len(pairs) < max(2, 0.9 * len(tokens)) or share(map(TAG.search, tokens)) > 0.3:
        return None
    words, tags = zip(*pairs, strict=True)
    named = nearly_all(not tag[0].isdigit() for tag in tags)
    in_capitals = named and share(map(str.isupper, tags)) > 0.5
    if notation.mark not in _USUAL_MARKS:
        return notation if in_capitals and len(tags) >= 8 else None
    if in_capitals or (named and notation.mark == "/"):
        return notation
    few = len(tags) >= LEAST_EVIDENCE and 2 * len(set(tags)) < len(set(words))
    return notation if few and share(map(str.isalpha, words)) > 0.5 else None


def looks_like_slashes(sample: FileSample) -> bool:
    lines = list(filter(_has_words, sample.filled))
    return share(map(has_markup, lines)) < 0.3 and tag_notation(_tokens_in(lines)) is not None


def parse_slashes(text: str, source: str, mark: str = "") -> Document:
    sample = FileSample(text)
    notation = TagNotation.of(_tokens_in(sample.filled), mark)
    breaks = _SentenceBreaks.of(sample, notation)
    blocks: list[list[Token]] = [[]]
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if _has_words(line):
            tokens = _tokens_in([line])
            pairs = list(map(notation.split, tokens))
            if faulty := [token for token, (_, tag) in zip(tokens, pairs, strict=True) if not tag]:
                fault = f"{faulty[0][:40]!r} is not word{notation.mark}TAG"
                raise InputError(f"{source}, line {number}: {fault}")
            if breaks.is_penn:
                pairs = [(word.replace("\\/", "/"), tag) for word, tag in pairs]
            blocks[-1] += pairs
            ends = breaks.at_lines
        else:
            ends = bool(_RULE.fullmatch(line) or names_in(line) & _BREAKS)
        if ends or (not line and breaks.at_blank_lines):
            blocks.append([])
    return Document.from_tagged(split_at_stops(blocks) if breaks.at_stops else blocks)


class _SentenceBreaks(NamedTuple):
    """Where sentences end, besides at rules and markup."""

    at_lines: bool = False
    at_blank_lines: bool = False
    at_stops: bool = False
    is_penn: bool = False  # which writes a slash within a word as \/

    @classmethod
    def of(cls, sample: FileSample, notation: TagNotation) -> "_SentenceBreaks":
        lines = [line for line in sample.filled if _has_words(line)]
        rows = [[notation.split(token)[0] for token in _tokens_in([line])] for line in lines]
        if any(names_in(line) & {*SENTENCES} for line in filter(is_markup, sample.filled)):
            return cls()
        ruled = any(line.startswith("=====") for line in sample.filled)
        chunked = any(map(_CHUNK_BRACKET.fullmatch, " ".join(lines).split()))
        whole = share(ends_in_stop(" ".join(row)) for row in rows) > 0.5
        stops = any(is_stop(word) for row in rows for word in row)
        if (ruled or chunked) and stops and not whole:  # Penn has blank lines within sentences too
            return cls(at_blank_lines=not ruled, at_stops=True, is_penn=True)
        if len(rows) > 3 and nearly_all(len(row) == 1 for row in rows):
            parted = sample.count_breaks() > len(rows) / _LONGEST_MEAN
            if parted or stops:
                return cls(at_blank_lines=True, at_stops=not parted)
        return cls(at_lines=True, is_penn=ruled or chunked)


def slash_sentence_end(sample: FileSample) -> str | None:
    """Return the pattern after which the file can be cut into pieces, if there is one."""
    breaks = _SentenceBreaks.of(sample, TagNotation.of(_tokens_in(sample.filled)))
    if breaks.at_blank_lines and not breaks.at_stops:
        return r"^[ \t]*\n"
    return r"\n" if breaks.at_lines else None


def _has_words(line: str) -> bool:
    return bool(line) and not (is_markup(line) or _RULE.fullmatch(line) or _COMMENT.fullmatch(line))


def _tokens_in(lines: Iterable[str]) -> list[str]:
    tokens = " ".join(filter(_has_words, lines)).split()
    return [token for token in tokens if not _CHUNK_BRACKET.fullmatch(token)]
