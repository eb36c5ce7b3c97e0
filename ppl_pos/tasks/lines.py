"""The lines of a file, empty ones too."""

import os
from collections.abc import Iterable
from typing import IO, TypeAlias

from ppl_pos.corpus.reading import PathLike, texts_of
from ppl_pos.errors import InputError

Lines: TypeAlias = PathLike | IO | Iterable[str]
"""A file, an open one, "-" for standard input, or the lines themselves."""


class NamedLines(list[str]):
    """Lines without their endings, and the name of their source for error messages."""

    def __init__(self, lines: Iterable[str], name: str) -> None:
        super().__init__(lines)
        self.name = name


def read_lines(source: Lines, encoding: str | None) -> NamedLines:
    if isinstance(source, NamedLines):
        return source
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        lines = list(source)
        if not all(isinstance(line, str) for line in lines):
            raise InputError("expected a file, or a list of lines as strings")
        return NamedLines((line.rstrip("\r\n") for line in lines), "the input")
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):  # noqa: PTH112
        raise InputError(f"{source} is a folder: name one file")
    name, text = next(texts_of(source, encoding))
    return NamedLines(text.removesuffix("\n").split("\n") if text else [], name)
