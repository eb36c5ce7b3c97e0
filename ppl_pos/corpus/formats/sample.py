"""What a format is, and the beginning of a file, which alone decides which format it has."""

import importlib
import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import PurePath
from typing import Any, NamedTuple

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.tagged import MACHINE
from ppl_pos.errors import InputError

_BLANK = re.compile(r"(?:[^\S\n]*+\n)*+ *+")
SIZE = 100_000  # characters
LEAST_EVIDENCE = 20  # rows or tokens, where a file could as well be text
LINE, BLANK_LINE = r"\n", r"^(?:[ \t]*|</s>)\n"


class MissingLibraryError(InputError):
    """The file may be sound, so no other format is advised."""


class Sample:
    def __init__(self, text: str, source: str = "") -> None:
        # A tab may follow an empty first cell, as in the tables that pandas writes.
        text = text[_BLANK.match(text).end() :]  # type: ignore[union-attr]
        self.is_whole = len(text) <= SIZE
        self.text = text if self.is_whole else text[:SIZE].rpartition("\n")[0] or text[:SIZE]
        self.text = without_added_cells(self.text)
        self.lines = [line.strip() for line in self.text.split("\n")]
        self.filled = [line for line in self.lines if line]
        self.suffixes = PurePath(source.lower()).suffixes[-2:]

    def count_breaks(self) -> int:
        """Of the blank lines between filled ones."""
        return "\n".join(self.lines).strip().count("\n\n")


class Format(NamedTuple):
    """How files of one kind are recognized, parsed and cut into pieces."""

    description: str
    parse: Callable[..., Document]  # takes the text, a name for its faults, and any `names`
    recognize: Callable[[Sample], bool] | None = None
    # A pattern after which a file can be cut, or what finds it. Without one it is read whole.
    sentence_end: str | Callable[[Sample], str | None] | None = None
    names: tuple[str, ...] = ()  # what may follow its own name, after colons
    # Takes the text and a name for its faults, and lists its running text without the markup.
    paragraphs: Callable[[str, str], list[str]] | None = None
    # Takes the text, a name for its faults, a `TagDocument`, and any `names`. Returns the same text
    # with the tags added in the format's own way. Line ends are "\n" in both.
    write_tags: Callable[..., str] | None = None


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
    """The share of them that are true, or 0 if there are none."""
    truths = list(map(bool, findings))
    return sum(truths) / max(len(truths), 1)


def nearly_all(findings: Iterable[object]) -> bool:
    """Enough to show a format. The others are then faults."""
    return share(findings) >= 0.9


def check_one_language(counts: Counter[str], source: str, format: str) -> None:
    """Refuse a parallel or mixed text. counts: of its sentences. format: what @LANGUAGE follows."""
    if max(counts.values(), default=0) < 0.8 * counts.total():
        named = [language for language in counts if language]
        raise InputError(
            f"{source} has text in the languages {listed(named)}: name one, as in "
            f"--format {format}@{named[0]}"
        )


def listed(names: Iterable[str]) -> str:
    """For an error."""
    first = [name[:40] for name in dict.fromkeys(names)]
    return ", ".join(first[:12]) + ", ..." * (len(first) > 12) or "none"
