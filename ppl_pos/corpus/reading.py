"""From whatever the user names as a text to a `Document`."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeAlias

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.binary import is_binary
from ppl_pos.corpus.formats.detection import check_format, parse
from ppl_pos.corpus.objects import Text, is_table, listed_items, read_object
from ppl_pos.corpus.sources import treebanks
from ppl_pos.corpus.sources.decoding import decode, read_bytes, read_stream, tidy
from ppl_pos.corpus.sources.demo import demo_sentences
from ppl_pos.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = PathLike | IO | Corpus | Text | Iterable[Any]
"""Files, folders, open files, "-", "demo" or "ud:NAME"; sentences; rows; a `Corpus` or `Text`."""

DEMO, STANDARD_INPUT = "demo", "-"

_ABOUT_A_FOLDER = re.compile(
    r"(readme|licen[sc]e|copying|contents|contributing)(\.(md|txt|rst))?|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)


def read(
    source: Source | Document, encoding: str | None = None, format: str | None = None
) -> Document:
    """Read any text that is not n-grams. Several files are joined into one document."""
    check_format(format)
    if isinstance(source, Document):
        return source
    if isinstance(source, Corpus):
        listed = read(source.decode(source.words), format=format)
        return replace(listed, given_covariates=source._covariate_values, encoded=source._encoded)
    items: Any = [source] if _is_file(source) else source
    if not (isinstance(items, Text) or is_table(items)) or _is_column_of_files(items):
        items = listed_items(items)
        if items and all(map(_is_file, items)):
            return Document.join([_read_item(item, encoding, format) for item in items])
    return read_object(items, format)


def _is_column_of_files(column: Any) -> bool:
    """Tell a pandas Series or the like that names files from one that holds texts."""
    if isinstance(column, Text | Mapping) or getattr(column, "ndim", None) != 1:
        return False
    return all(isinstance(cell, str | os.PathLike) and os.path.exists(cell) for cell in column)  # noqa: PTH110


def _is_file(item: object) -> bool:
    return isinstance(item, str | os.PathLike) or callable(getattr(item, "read", None))


def _read_item(item: Any, encoding: str | None, format: str | None) -> Document:
    if item == DEMO and not Path(item).is_file():
        return Document.from_sentences(demo_sentences())
    documents = [
        parse(_content(file, name, encoding), name, format) for name, file in files_of(item)
    ]
    if not any(document.num_tokens for document in documents):
        raise InputError(f"{_name_of(item)} has no words")
    return Document.join([document for document in documents if document.num_tokens])


def _content(file: Any, name: str, encoding: str | None) -> str | bytes:
    """Return a file's text, or its bytes if it has a binary format."""
    content = read_bytes(file) if isinstance(file, Path) else read_stream(file, name)
    if isinstance(content, str):
        return tidy(content, name)
    return content if is_binary(content) else decode(content, name, encoding)


def texts_of(item: Any, encoding: str | None) -> Iterator[tuple[str, str]]:
    """Give the name and the text of each file."""
    for name, file in files_of(item):
        content = _content(file, name, encoding)
        yield name, content if isinstance(content, str) else decode(content, name, encoding)


def files_of(item: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name of each file that an item stands for, and its path or the open file."""
    name = _name_of(item)
    if item == STANDARD_INPUT or hasattr(item, "read"):
        yield name, getattr(sys.stdin, "buffer", sys.stdin) if item == STANDARD_INPUT else item
    elif name.startswith(treebanks.PREFIX) and not Path(item).exists():
        yield from ((file, io.BytesIO(data)) for file, data in treebanks.files_of(name))
    else:
        paths = _files_in(Path(item)) if os.path.isdir(item) else [Path(item)]  # noqa: PTH112
        yield from ((str(path), path) for path in paths)


def streamable(source: Source) -> list[Any] | None:
    """List the items of a source that has nothing but files, or else return None."""
    items: Any = [source] if _is_file(source) else source
    is_list = isinstance(items, list | tuple)
    return (
        list(items)
        if is_list and items and all(map(_is_file, items)) and DEMO not in items
        else None
    )


def _name_of(item: Any) -> str:
    if item == STANDARD_INPUT:
        return "standard input"
    name = getattr(item, "name", None) if hasattr(item, "read") else os.fspath(item)
    return name if isinstance(name, str) else "the open file"


def _files_in(folder: Path) -> list[Path]:
    """List a folder's files at any depth, sorted by name.

    A treebank has its text twice, so beside CoNLL-U nothing is read.
    """

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}")

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        files += [
            Path(parent, name)
            for name in names
            if not (
                name.startswith((".", "~$"))
                or name.endswith("~")
                or _ABOUT_A_FOLDER.fullmatch(name)
            )
        ]
    annotated = [path for path in files if ".conllu" in path.suffixes[-2:]]
    if annotated and len(annotated) < len(files):
        warnings.warn(
            f"{folder} has CoNLL-U files, so its {len(files) - len(annotated)} other files are "
            "left out: name them to read them",
            stacklevel=2,
        )
    return sorted(annotated or files)
