"""What all formats share: `Format`, the sample that detection sees, and words with their tags."""

import importlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple, TypeAlias

import regex

from ppl_pos.corpus.document import MACHINE, NO_VALUE, Document
from ppl_pos.errors import InputError

_BLANK = re.compile(r"(?:[^\S\n]*+\n)*+ *+")
SAMPLE_SIZE = 100_000  # characters at a file's beginning, which alone decide how it is read
SAMPLE_ROWS = 1000  # the same, where rows or sentences are judged
NEARLY_ALL = 0.9  # the share of rows that shows a format; the others are then faults
LEAST_EVIDENCE = 20  # rows or tokens, where a file could as well be text
_ONE_LANGUAGE = 0.8  # the least share of a monolingual text's sentences that its language has
LINE, BLANK_LINE = r"\n", r"^(?:[ \t]*|</s>)\n"


class MissingLibraryError(InputError):
    """A format's optional library is missing. The file may be sound, so no other is advised."""


class FileSample:
    """The beginning of a file, from which its format is detected.

    Attributes:
        text: About SAMPLE_SIZE characters in whole lines, from the first that is not blank.
        is_whole: Whether that is all of the file.
        lines: Its lines, stripped.
        filled: Those that are not blank.
        suffixes: The last two of the file's name, in lower case.
    """

    def __init__(self, text: str, source: str = "") -> None:
        # A tab may follow an empty first cell, as in the tables that pandas writes.
        text = text[_BLANK.match(text).end() :]  # type: ignore[union-attr]
        self.is_whole = len(text) <= SAMPLE_SIZE
        self.text = (
            text if self.is_whole else text[:SAMPLE_SIZE].rpartition("\n")[0] or text[:SAMPLE_SIZE]
        )
        self.text = without_added_cells(self.text)
        self.lines = [line.strip() for line in self.text.split("\n")]
        self.filled = [line for line in self.lines if line]
        self.suffixes = PurePath(source.lower()).suffixes[-2:]

    def count_breaks(self) -> int:
        """Count the blank lines between filled ones."""
        return "\n".join(self.lines).strip().count("\n\n")


class Format(NamedTuple):
    """How files of one kind are recognized, parsed, cut into pieces and given tags.

    Only the first two fields are needed. `source` is the file's name, for messages, and line ends
    are always "\\n".
    """

    description: str  # as in "Read 1 file as ..."
    # parse(text, source, *names). Its errors start "SOURCE, line N", so that a piece can correct N.
    parse: Callable[..., Document]
    recognize: Callable[[FileSample], bool] | None = None  # without it, --format must name it
    # A pattern after which a file can be cut, or what finds it. Without one it is read whole.
    sentence_end: str | Callable[[FileSample], str | None] | None = None
    # What may follow its own name in --format, after colons. With two of them, `parse` answers a
    # first name that the file lacks with an error that lists those which it has.
    names: tuple[str, ...] = ()
    # paragraphs(text, source) lists the running text without its markup, for --format prose.
    paragraphs: Callable[[str, str], list[str]] | None = None
    # write_tags(text, source, tag, *names) returns the same text with tags in the format's own way,
    # for `tag --into`. `tag` is a `TagDocument`.
    write_tags: Callable[..., str] | None = None
    is_conllu: bool = False  # whether it has the rows and comments of CoNLL-U, and is read as that
    needs_head: bool = True  # whether the file's beginning decides how a later piece is read
    may_end_at_stops: bool = False  # whether final stops end its sentences where nothing else does
    never_cut: str = ""  # a pattern for what a cut must not fall within, such as a quoted cell


def library_for(kind: str, module: str) -> Any:
    """Import the optional library that reads a kind of file."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingLibraryError(
            f"reading {kind} needs {module.partition('.')[0]}: in a clone of ppl-pos, run "
            "pip install '.[formats]'"
        ) from None


def without_added_cells(text: str) -> str:
    """Drop the cells, such as ppl-pos=NOUN, that `tag --into` adds to a table without a header."""
    return re.sub(rf'[\t,;| ]"?{MACHINE}[\w-]*=.*', "", text) if MACHINE in text else text


def share(findings: Iterable[object]) -> float:
    """Return the share of the findings that are true, or 0 if there are none."""
    truths = list(map(bool, findings))
    return sum(truths) / max(len(truths), 1)


def nearly_all(findings: Iterable[object]) -> bool:
    """Tell whether enough of the findings are true to show a format."""
    return share(findings) >= NEARLY_ALL


def check_one_language(counts: Counter[str], source: str, format: str) -> None:
    """Refuse a parallel or mixed text. counts: of its sentences. format: what @LANGUAGE follows."""
    if max(counts.values(), default=0) < _ONE_LANGUAGE * counts.total():
        named = [language for language in counts if language]
        raise InputError(
            f"{source} has text in the languages {listed(named)}: name one, as in "
            f"--format {format}@{named[0]}"
        )


def listed(names: Iterable[str]) -> str:
    """Join the first few distinct names with commas, for an error message."""
    first = [name[:40] for name in dict.fromkeys(names)]
    return ", ".join(first[:12]) + ", ..." * (len(first) > 12) or "none"


def with_insertions(text: str, insertions: Iterable[tuple[int, str]]) -> str:
    """Insert each string at its offset. Those at one offset keep their order."""
    parts, last = [], 0
    for offset, string in sorted(insertions, key=lambda insertion: insertion[0]):
        parts += [text[last:offset], string]
        last = offset
    return "".join([*parts, text[last:]])


Token: TypeAlias = tuple[str, str]  # a word, and its tag or NO_VALUE

# What fields, attributes and columns are called, in lower case and with the likeliest first.
WORD_NAMES = ("form", "word", "orth", "token", "wordform")
TAG_NAMES = (
    "upos", "upostag", "upos_tags", "pos", "pos_tags", "pos_tag", "postag", "postags", "xpos",
    "part_of_speech", "tag", "tags",
)  # fmt: skip
TEXT_NAMES = (
    "text", "sentence", "sentences", "sent", "utterance", "transcription", "transcript", "content",
    "body", "primary_text",
)  # fmt: skip

_STOP = r"[\p{Sentence_Terminal}\N{TIBETAN MARK SHAD}]"
_CLOSING = r"""[\p{Pe}\p{Pf}"']"""
is_stop = regex.compile(rf"(?!\.\.){_STOP}+").fullmatch
ends_in_stop = regex.compile(rf"(?r){_STOP}(?: ?{_CLOSING}){{0,3}}\s*\Z").match
has_digit = regex.compile(r"\d").search
_closes = regex.compile(r"[\p{Pe}\p{Pf}]|''|-R[RSC]B-").fullmatch
_unwritable = regex.compile(r"[\0\p{Cs}]").search


def untagged(words: Iterable[str]) -> list[Token]:
    return [(word, NO_VALUE) for word in words]


def split_at_stops(blocks: Iterable[Sequence[Token]]) -> Iterator[list[Token]]:
    """Cut blocks of tokens into sentences, after each final stop and any closing marks."""
    for block in blocks:
        sentence: list[Token] = []
        ended = in_quotes = False
        for token in block:
            word = token[0]
            stops = bool(is_stop(word))
            if ended and not (stops or _closes(word) or (word == '"' and in_quotes)):
                yield sentence
                sentence, ended = [], False
            sentence.append(token)
            ended, in_quotes = ended or stops, in_quotes ^ (word == '"')
        yield sentence


def as_document(sentences: Iterable[Iterable[Token]], source: str) -> Document:
    """Build a document of (word, tag) pairs, which may hold any strings."""
    return Document.from_tagged(tidied(sentences, source))


def tidied(sentences: Iterable[Iterable[Token]], source: str) -> list[list[Token]]:
    """Leave out blank words, and turn tabs and line ends within a word into a space."""
    kept = [list(sentence) for sentence in sentences]
    tidy = {s: " ".join(s.split()) for s in {s for tokens in kept for t in tokens for s in t}}
    if faulty := sorted(filter(_unwritable, tidy)):
        raise InputError(
            f"{source} has a NUL or half of a surrogate pair in {faulty[0][:40]!a}: take it out"
        )
    return [[(tidy[word], tidy[tag]) for word, tag in tokens if tidy[word]] for tokens in kept]
