"""All that a run knows, and its form on disk (see docs/runs.md)."""

import json
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables
from ppl_pos.runs.fitted_tables import FittedTables
from ppl_pos.runs.folder import FORMAT, MANIFEST, is_run

FORMAT_VERSION = 2
_READABLE = (1, 2)  # format 2 only adds to format 1

_MODEL, _ARRAYS, _POSTERIOR = "model.json", "arrays.npz", "posterior.nc"


class FittedModel(Protocol):
    @property
    def anchors(self) -> tuple[str, ...]: ...

    @property
    def paths(self) -> tuple[str, ...]: ...

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        """The tables that tag the words of the vocabulary."""

    def new_words(self, corpus: Corpus) -> Callable[[Sequence[str]], NDArray[np.float64]]:
        """A function from unseen words to [words, tags] log p(word | tag)."""

    def program(self, lengths: ArrayLike) -> None:
        """A NumPyro program with the site "words"."""

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Entries for model.json. Large ones are added to `arrays`."""


@dataclass(frozen=True, eq=False)
class Record:
    settings: dict[str, Any]
    corpus: Corpus  # as the model saw it
    casing: Casing
    dictionary: dict[str, list[int]]
    class_names: tuple[str, ...]
    classes: NDArray[np.int32]  # [tokens]
    model: FittedModel
    posterior: xr.DataTree
    verdict: str

    @cached_property
    def words_by_class(self) -> sparse.csr_array:
        """[word types, classes] how many tokens of the training text each pair has."""
        shape = (len(self.corpus.vocabulary), len(self.class_names))
        ones = np.ones(len(self.classes), np.int64)
        return sparse.csr_array((ones, (self.corpus.words, self.classes)), shape)


def write_record(record: Record, folder: Path) -> None:
    corpus = record.corpus
    arrays: dict[str, Any] = {
        "words": corpus.words,
        "lengths": corpus.lengths,
        "classes": record.classes,
    }
    model = {
        **record.model.describe(arrays),
        "class_names": record.class_names,
        "dictionary": record.dictionary,
        "folded": sorted(record.casing.folded),
        "vocabulary": corpus.vocabulary,
    }
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "settings": record.settings,
        "verdict": record.verdict,
    }
    np.savez(folder / _ARRAYS, **arrays)
    record.posterior.to_netcdf(folder / _POSTERIOR, engine="h5netcdf")
    (folder / _MODEL).write_text(json.dumps(model), encoding="ascii")
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="ascii")


def read_record(folder: Path) -> Record:
    if not is_run(folder):
        fault = f"it has no readable {MANIFEST} of ours" if folder.is_dir() else "no such folder"
        raise InputError(f"{folder} is not a run: {fault}")
    manifest = json.loads((folder / MANIFEST).read_bytes())
    if manifest.get("format_version") not in _READABLE:
        raise InputError(
            f"{folder} has run format {manifest.get('format_version')}, and this ppl-pos reads "
            f"formats up to {FORMAT_VERSION}: upgrade ppl-pos"
        )
    try:
        return _read(folder, manifest)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"the run in {folder} is damaged: {error}") from error


def _read(folder: Path, manifest: dict[str, Any]) -> Record:
    model, settings = json.loads((folder / _MODEL).read_bytes()), manifest["settings"]
    with (folder / _ARRAYS).open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
    corpus = Corpus(tuple(model["vocabulary"]), arrays["words"], arrays["lengths"])
    with xr.open_datatree(folder / _POSTERIOR, engine="h5netcdf") as posterior:
        posterior.load()
    return Record(
        settings,
        corpus,
        Casing(settings["case"], frozenset(model["folded"])),
        model["dictionary"],
        tuple(model["class_names"]),
        arrays["classes"],
        _kind_of(model).rebuild(model, arrays, corpus, settings["num_tags"]),
        posterior,
        manifest["verdict"],
    )


def _kind_of(model: dict[str, Any]) -> Any:
    if "tables" in model:
        return FittedTables
    from ppl_pos.runs.fitted_measures import FittedMeasures  # which needs JAX

    return FittedMeasures
