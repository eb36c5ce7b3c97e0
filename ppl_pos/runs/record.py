"""All that a run knows, and its form on disk (see docs/runs.md)."""

import json
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.measures.context import OUTCOME, Context
from ppl_pos.measures.hierarchy import (
    Counts,
    Measure,
    PitmanYor,
    Spelled,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.runs.folder import FORMAT, MANIFEST, is_run

FORMAT_VERSION = 1

_MODEL, _ARRAYS, _POSTERIOR = "model.json", "arrays.npz", "posterior.nc"


@dataclass(frozen=True, eq=False)
class Record:
    settings: dict[str, Any]
    corpus: Corpus  # as the model saw it
    casing: Casing
    dictionary: dict[str, list[int]]
    class_names: tuple[str, ...]
    classes: NDArray[np.int32]  # [tokens]
    transitions: PitmanYor  # with counts
    emissions: PitmanYor  # with counts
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
        "transitions": _describe(record.transitions, arrays),
        "emissions": _describe(record.emissions, arrays),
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
    if manifest.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{folder} has run format {manifest.get('format_version')}, and this ppl-pos reads "
            f"format {FORMAT_VERSION}: upgrade ppl-pos"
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
    bases = {
        "tags": uniform_tags(settings["num_tags"]),
        "words": uniform_words(corpus),
        "characters": uniform_chars(corpus),
    }
    with xr.open_datatree(folder / _POSTERIOR, engine="h5netcdf") as posterior:
        posterior.load()
    return Record(
        settings,
        corpus,
        Casing(settings["case"], frozenset(model["folded"])),
        model["dictionary"],
        tuple(model["class_names"]),
        arrays["classes"],
        _rebuild(model["transitions"], arrays, bases),
        _rebuild(model["emissions"], arrays, bases),
        posterior,
        manifest["verdict"],
    )


def _describe(measure: Measure, arrays: dict[str, Any]) -> dict[str, Any]:
    """A measure as JSON. Its counts are added to `arrays`."""
    if isinstance(measure, Spelled):
        return {"spelled_by": _describe(measure.characters, arrays), "reverse": measure.reverse}
    if not isinstance(measure, PitmanYor):
        return {"uniform": measure.over}
    assert measure.counts is not None
    keys, customers, tables = measure.counts
    array = f"counts_{len(arrays)}"
    arrays[array] = np.stack(
        [*(keys[part] for part in (*measure.given, OUTCOME)), customers, tables]
    )
    return {
        "name": measure.name,
        "given": [[part.sequence, part.offset] for part in measure.given],
        "discount": measure.discount,
        "concentration": measure.concentration,
        "counts": array,
        "base": _describe(measure.base, arrays),
    }


def _rebuild(description: dict[str, Any], arrays: dict[str, Any], bases: dict[str, Any]) -> Any:
    if "uniform" in description:
        return bases[description["uniform"]]
    if "spelled_by" in description:
        return Spelled(_rebuild(description["spelled_by"], arrays, bases), description["reverse"])
    given = tuple(Context(*part) for part in description["given"])
    *keys, customers, tables = arrays[description["counts"]]
    return PitmanYor(
        description["name"],
        _rebuild(description["base"], arrays, bases),
        given,
        description["discount"],
        description["concentration"],
        Counts(dict(zip((*given, OUTCOME), keys, strict=True)), customers, tables),
    )
