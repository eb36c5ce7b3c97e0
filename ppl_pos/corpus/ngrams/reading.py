"""From what the user names as a text to n-grams, if it is counts or a language model."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ppl_pos.corpus.casing import Case, Casing, check_case
from ppl_pos.corpus.formats.ngrams import NGRAM_FORMATS, ngram_format
from ppl_pos.corpus.ngrams.arpa import read_arpa
from ppl_pos.corpus.ngrams.count_files import (
    MANIFEST,
    files_in,
    read_counts,
    read_manifest,
    unescape,
)
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.corpus.sources.decoding import first_block
from ppl_pos.corpus.tokenizer import checked_letters
from ppl_pos.errors import InputError


class Ngrams(NamedTuple):
    """N-grams that were read from files, with how their text had been folded and tokenized."""

    corpus: Counted
    casing: Casing
    description: str
    letters: str = ""  # signs that were taken for letters in counting


def read_ngrams(
    source: object, encoding: str | None, format: str | None, case: Case
) -> Ngrams | None:
    """Read n-gram counts or an ARPA model, or return None if the source is text."""
    if isinstance(source, Ngrams):
        return source
    items = source if isinstance(source, list | tuple) else [source]
    paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    if format not in (None, *NGRAM_FORMATS):
        return None
    kinds = {format or _detect(path, encoding) for path in paths}
    if not format and kinds <= {None}:
        return None
    if len(paths) < len(items) or len(kinds) != 1 or (kinds == {"arpa"} and len(paths) > 1):
        raise InputError("give either texts, or the files of n-gram counts, or one ARPA file")
    check_case(case)
    if kinds == {"arpa"}:
        if case == "lower":
            raise InputError("--case lower cannot add up the probabilities of an ARPA model")
        corpus = read_arpa(paths[0], encoding, Casing(case).form)
        return Ngrams(corpus, Casing(case), "Read an ARPA back-off model")
    manifests = [read_manifest(path) if path.is_dir() else None for path in paths]
    files, casing, spell = _count_files(paths, manifests, case)
    name = ", ".join(map(str, paths))
    corpus = read_counts(name, files, encoding, lambda word: casing.form(spell(word)))
    total = sum(len(grams.rows) for grams in corpus.orders)
    letters = checked_letters("".join(manifest["letters"] for manifest in filter(None, manifests)))
    return Ngrams(corpus, casing, f"Read the counts of {total:,} n-grams", letters)


def _detect(path: Path, encoding: str | None) -> str | None:
    if os.path.isdir(path):  # noqa: PTH112, which raises on a name that is too long
        is_ours = (path / MANIFEST).is_file()
        return "counts" if is_ours or files_in(path) else None
    return ngram_format(first_block(path, encoding)) if os.path.isfile(path) else None  # noqa: PTH113


def _count_files(
    paths: list[Path], manifests: list[dict[str, Any] | None], case: Case
) -> tuple[dict[Path, int | None], Casing, Callable[[str], str]]:
    """Return the files with their lengths, how capitals were folded, and how to read a word."""
    files: dict[Path, int | None] = {}
    for path, manifest in zip(paths, manifests, strict=True):
        if manifest:
            files |= {path / name: lines for name, lines in manifest["lines"].items()}
        else:
            files |= dict.fromkeys(files_in(path) if path.is_dir() else [path])
    if not any(manifests):
        return files, Casing(case), str
    cases = {manifest and manifest["case"] for manifest in manifests}
    if len(cases) > 1:
        raise InputError("these counts were not all made by ppl-pos ngrams with one --case")
    counted: Any = cases.pop()
    if case == "keep" and counted != "keep":
        raise InputError(
            f"these n-grams were counted with --case {counted}, which cannot be undone"
        )
    folded = frozenset(word for manifest in filter(None, manifests) for word in manifest["folded"])
    return (
        files,
        Casing("lower") if case == "lower" else Casing(counted, folded),
        unescape,
    )
