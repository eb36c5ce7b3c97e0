"""Text with each tag beside its word: `word/TAG`, `word_TAG`, or trees as in the Penn Treebank.

The first two may have a sentence, a token or a chunk on each line.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.base import (
    LEAST_EVIDENCE,
    SAMPLE_ROWS,
    FileSample,
    Token,
    ends_in_stop,
    is_stop,
    nearly_all,
    share,
    split_at_stops,
    untagged,
)
from ppl_pos.corpus.formats.markup import (
    DOCUMENTS,
    PARAGRAPHS,
    SENTENCES,
    TAG,
    has_markup,
    is_markup,
    names_in,
)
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


TREE = r"(?P<tree>\((?:[^()]++|(?&tree))*+(?:\)|\Z))"  # or as much of one as has been read
TREE_END = r"(?<=\))[ \t]*\n"

_PIECE = re.compile(r"[()]|[^\s()]+")
_LEAF = re.compile(r"\(\s*+[^\s()]++\s++[^\s()][^()]*+\)")
_NESTED = re.compile(r"\(\s*+[^\s()]*+\s*+\(")
_TREE_COMMENT = re.compile(r"\s*(?:[*#;%<]|//|ID=)")
_BLOCK_COMMENT = re.compile(r"^/~?\*[^\n]*+(?:\n(?!/~?\*|\*~?/)[^\n]*+)*+\n\*~?/", re.MULTILINE)
_ID = re.compile(r"\s*[^\s()]+\s+(?=\()")
_NO_WORDS = {"-NONE-", "CODE", "META", "METADATA"}
_TRACE = re.compile(r"\*(?:[A-Za-z]+\*(?:-\d+)?|-\d+)")
_ESCAPES = {
    "-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}",
    "\\/": "/", "\\*": "*",
}  # fmt: skip
_ESCAPE = re.compile("|".join(map(re.escape, _ESCAPES)))


class _WordRun(NamedTuple):
    """Words that stand side by side under a label."""

    label: str
    words: list[str]
    is_leaf: bool


def looks_like_trees(sample: FileSample) -> bool:
    lines = [
        line
        for line in _BLOCK_COMMENT.sub("", sample.text).split("\n")
        if line.strip() and not _TREE_COMMENT.match(line)
    ]
    text = "\n".join(lines)
    atoms = len(text.replace("(", " ").replace(")", " ").split())
    if share(line.lstrip()[0] in "()" or _NESTED.search(line) for line in lines) <= 0.5:
        return False
    leaves, nested = len(_LEAF.findall(text)), len(_NESTED.findall(text))
    if leaves >= atoms / 3:  # every word has its tag, however flat the trees are
        return nested > 0 or leaves >= 8
    return leaves >= max(2, atoms / 15) and nested >= max(1, atoms / 30)


def parse_trees(text: str, source: str) -> Document:
    text = _BLOCK_COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    trees = list(_trees(text, source))
    runs = [run for tree in trees for run in tree]
    if any(run.label in ("<L", "<T") for run in runs):
        raise InputError(f"{source} has CCG derivations: save their words as word/TAG text")
    notation = tag_notation([word for run in runs[:SAMPLE_ROWS] for word in run.words])
    if notation and share(run.is_leaf and len(run.words) == 1 for run in runs) < 0.9:
        words = ([word for run in tree for word in run.words] for tree in trees)
        return Document.from_tagged(list(map(notation.split, each)) for each in words)
    has_tags = share(run.is_leaf for run in runs) > 0.95 and (
        share(len(run.words) == 1 for run in runs) > 0.6
    )
    is_historical = any(tree[-1].label == "ID" for tree in trees if tree)
    sentences = [
        [token for run in tree for token in _tokens(run, has_tags, is_historical)] for tree in trees
    ]
    if is_historical and nearly_all(
        "-" in word[1:] for s in sentences[:SAMPLE_ROWS] for word, _ in s
    ):
        # Those that follow the Icelandic corpus write a leaf as word-lemma.
        sentences = [[(w[0] + w[1:].partition("-")[0], tag) for w, tag in s] for s in sentences]
    return Document.from_tagged(sentences)


def _tokens(run: _WordRun, has_tags: bool, is_historical: bool) -> list[Token]:
    """Return the tokens of a run of words, without traces and other empty elements.

    The Penn historical corpora end a tree with its ID, and do not label empty elements.
    """
    label, words = run.label, run.words
    is_empty = is_historical and (label == "ID" or (words[0] in ("0", "*") and label != "NUM"))
    if label in _NO_WORDS or is_empty or _TRACE.fullmatch(words[0]):
        return []
    words = [_ESCAPE.sub(lambda escape: _ESCAPES[escape[0]], word) for word in words]
    return [(" ".join(words), label)] if has_tags and run.is_leaf else untagged(words)


def _trees(text: str, source: str) -> Iterator[list[_WordRun]]:
    """Yield each tree as its runs of words, in order."""
    labels: list[str] = []  # of the open brackets
    runs: list[_WordRun] = []
    words: list[str] = []
    previous, start, bracket = "", 0, ""
    for number, line in enumerate(text.split("\n"), start=1):
        if not labels and _TREE_COMMENT.match(line):
            continue
        name = None if labels else _ID.match(line)
        for piece in _PIECE.findall(line, name.end() if name else 0):
            if piece != "(" and not labels:
                raise InputError(f"{source}, line {number}: {piece[:40]!r} is outside any tree")
            if piece in "()":
                if words and not {"META", "METADATA"}.intersection(labels[:3]):
                    runs.append(_WordRun(labels[-1], words, bracket + piece == "()"))
                words, bracket = [], piece
            if piece == "(":
                start = start if labels else number
                labels.append("")
            elif piece == ")":
                labels.pop()
                if not labels:
                    yield runs
                    runs = []
            elif previous == "(":
                labels[-1] = piece
            else:
                words.append(piece)
            previous = piece
    if labels:
        raise InputError(f"{source}, line {start}: the tree that starts here is never closed")
