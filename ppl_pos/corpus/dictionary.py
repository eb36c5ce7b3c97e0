"""Reading a tag dictionary, or prototype words for named classes."""

import re
from pathlib import Path

from ppl_pos.corpus.decoding import read_text
from ppl_pos.errors import InputError

_PROTOTYPES = re.compile(r"(\S+):\s+(.*)")
_JOINED_NAMES = re.compile(r"\w[,;]")


def read_dictionary(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """The class names of each word, from lines `word NAME NAME` or lines `NAME: word word`."""
    lines = {
        number: line.strip()
        for number, line in enumerate(read_text(path, encoding).split("\n"), start=1)
        if line.strip() and not (line.startswith("# ") and "\t" not in line)
    }
    if not lines:
        raise InputError(f"{path} has no entries")
    prototypes = [_PROTOTYPES.fullmatch(line) for line in lines.values()]
    if all(prototypes):
        pairs = [
            (word, match[1]) for match in filter(None, prototypes) for word in match[2].split()
        ]
    else:
        pairs = [pair for number, line in lines.items() for pair in _entry(line, path, number)]
    names: dict[str, list[str]] = {}
    for word, name in dict.fromkeys(pairs):
        names.setdefault(word, []).append(name)
    return names


def _entry(line: str, path: Path, number: int) -> list[tuple[str, str]]:
    word, *rest = line.split("\t" if "\t" in line else None, 1)
    names = "".join(rest).split()
    if not names:
        fault = "expected a word and then its classes, with tabs or spaces between"
    elif "\t" not in line and _PROTOTYPES.fullmatch(line):
        fault = "this is a `CLASS: words` line, but other lines are `word CLASS`; use one form"
    elif any(map(_JOINED_NAMES.search, names)):
        fault = "separate the classes with spaces, not with commas or semicolons"
    else:
        return [(word.strip(), name) for name in names]
    raise InputError(f"{path}, line {number}: {fault}")
