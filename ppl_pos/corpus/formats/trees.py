"""Bracketed trees, as in the Penn Treebank and the corpora that follow it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.sample import SAMPLE_ROWS, FileSample, nearly_all, share
from ppl_pos.corpus.formats.slash import tag_notation
from ppl_pos.corpus.formats.tokens import Token, untagged
from ppl_pos.errors import InputError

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
