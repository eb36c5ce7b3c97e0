"""All that a run knows, and its form on disk (see docs/reference/runs.md)."""

import json
import sys
import threading
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.errors import InputError
from ppl_pos.hmm.scoring import class_bigrams_of
from ppl_pos.hmm.tables import Tables
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.folder import FORMAT, MANIFEST, is_run, why_not_a_run

FORMAT_VERSION = 2
_READABLE = (1, 2)  # format 2 only adds to format 1

MODEL, ARRAYS, _POSTERIOR = "model.json", "arrays.npz", "posterior.nc"
_DAMAGE = (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)
_CONFIGURING_DASK = threading.Lock()


class FittedModel(Protocol):
    @property
    def anchors(self) -> tuple[str, ...]: ...

    @property
    def paths(self) -> tuple[str, ...]: ...

    @property
    def spells(self) -> bool:
        """Whether it has a probability for every string."""

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        """The tables that tag the words of the vocabulary."""

    def new_words(self, corpus: Corpus) -> Callable[[Sequence[str]], NDArray[np.float64]]:
        """A function from unseen words to [words, tags] log p(word | tag)."""

    def program(self, lengths: ArrayLike) -> None:
        """A NumPyro program with the site "words"."""

    def replicate(self, tags: NDArray, chain: int, rng: np.random.Generator) -> NDArray:
        """[tokens] new word ids for these tags, with the hyperparameters of one of its draws."""

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Entries for model.json. Large ones are added to `arrays`."""


@dataclass(frozen=True, eq=False)
class Record:
    settings: dict[str, Any]
    corpus: Corpus  # as the model saw it
    casing: Casing
    dictionary: dict[str, list[int]]
    class_names: tuple[str, ...]
    chains: Chains
    model: FittedModel
    posterior: xr.DataTree
    verdict: str

    @property
    def classes(self) -> NDArray[np.int32]:
        """[tokens] those of the chosen chain."""
        return self.chains.classes[self.chains.chosen]

    @property
    def num_tags(self) -> int:
        return len(self.class_names)

    @cached_property
    def words_by_class(self) -> sparse.csr_array:
        """[word types, classes] how many tokens of the training text each pair has."""
        shape = (len(self.corpus.vocabulary), self.num_tags)
        return sparse.csr_array((self.corpus._weights, (self.corpus.words, self.classes)), shape)

    @property
    def class_sizes(self) -> NDArray[np.int64]:
        return self.words_by_class.sum(axis=0)

    @cached_property
    def class_bigrams(self) -> sparse.csr_array:
        return class_bigrams_of(self.corpus, self.classes, self.known_words)

    @cached_property
    def known_words(self) -> Tables:
        return self.model.known_words(self.words_by_class)


def write_record(record: Record, folder: Path) -> None:
    corpus, (chain_classes, chosen, marginals) = record.corpus, record.chains
    arrays: dict[str, Any] = corpus._arrays()
    arrays |= {"classes": record.classes, "chain_classes": chain_classes.astype(np.int16)}
    if marginals is not None:
        arrays["marginals"] = marginals.data.astype(np.float32)
        arrays["marginal_tags"] = marginals.indices.astype(np.int16)
        arrays["marginal_counts"] = np.diff(marginals.indptr).astype(np.int16)
    model = {
        **record.model.describe(arrays),
        "chosen_chain": chosen,
        "class_names": record.class_names,
        "dictionary": record.dictionary,
        "folded": sorted(record.casing.folded),
        "vocabulary": corpus.vocabulary,
    }
    np.savez(folder / ARRAYS, **arrays)
    (folder / _POSTERIOR).write_bytes(_as_netcdf(record.posterior))
    (folder / MODEL).write_text(json.dumps(model), encoding="ascii")
    write_manifest(folder, settings=record.settings, verdict=record.verdict)


def write_manifest(folder: Path, **entries: Any) -> None:
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **entries}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="ascii")


def _as_netcdf(posterior: xr.DataTree) -> memoryview:
    """HDF5 does not recover from a full disk, so it writes to memory.

    Near a Dask client, xarray would ask the cluster for a lock on that memory, and fail.
    """
    dask = sys.modules.get("dask")
    with _CONFIGURING_DASK, dask.config.set(scheduler="sync") if dask else nullcontext():
        return posterior.to_netcdf(engine="h5netcdf")


def read_record(folder: Path) -> Record:
    manifest = read_manifest(folder, "fit")
    with reading(folder):
        return _read(folder, manifest)


def read_manifest(folder: Path, command: str) -> dict[str, Any]:
    if not is_run(folder):
        raise InputError(f"{folder} is not a run: {why_not_a_run(folder)}")
    manifest = json.loads((folder / MANIFEST).read_bytes())
    if manifest.get("format_version") not in _READABLE:
        raise InputError(
            f"{folder} has run format {manifest.get('format_version')}, and this ppl-pos reads "
            f"formats up to {FORMAT_VERSION}: upgrade ppl-pos"
        )
    if (other := manifest.get("command", "fit")) != command:
        raise InputError(f"{folder} is a run of ppl-pos {other}, and this needs one of {command}")
    return manifest


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"the run in {folder} is damaged: {error}") from error


def _read(folder: Path, manifest: dict[str, Any]) -> Record:
    model, settings = json.loads((folder / MODEL).read_bytes()), manifest["settings"]
    with (folder / ARRAYS).open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
    corpus = Corpus(tuple(model["vocabulary"]), arrays["words"], arrays["lengths"])
    if "word_counts" in arrays:
        corpus = Counted.of(corpus.vocabulary, arrays["word_counts"])
    with xr.open_datatree(folder / _POSTERIOR, engine="h5netcdf") as posterior:
        posterior.load()
    num_tags = settings["num_tags"]
    record = Record(
        settings,
        corpus,
        Casing(settings["case"], frozenset(model["folded"])),
        model["dictionary"],
        tuple(model["class_names"]),
        _read_chains(arrays, model.get("chosen_chain", 0), num_tags),
        _kind_of(model).rebuild(model, arrays, corpus, num_tags),
        posterior,
        manifest["verdict"],
    )
    _check_fit(record)
    return record


def _read_chains(arrays: dict[str, Any], chosen: int, num_tags: int) -> Chains:
    """Format 1 has the chosen chain's classes alone."""
    classes = arrays.get("chain_classes", arrays["classes"][None]).astype(np.int32)
    if "marginals" not in arrays:
        return Chains(classes, chosen)
    starts = np.concatenate([[0], np.cumsum(arrays["marginal_counts"], dtype=np.int64)])
    entries = (arrays["marginals"], arrays["marginal_tags"].astype(np.int32), starts)
    marginals = sparse.csr_array(entries, (classes.shape[1], num_tags))
    marginals.check_format(full_check=True)
    return Chains(classes, chosen, marginals)


def _check_fit(record: Record) -> None:
    """Compiled code trusts these indices, and files can come from different runs."""
    corpus, classes = record.corpus, record.chains.classes
    if not (
        corpus.lengths.sum() == len(corpus.words) == len(record.classes)
        and corpus.lengths.min() > 0
        and len(corpus.frequencies) == len(corpus.vocabulary)
        and corpus.frequencies.all()
        and 0 <= classes.min() <= classes.max() < record.num_tags == record.settings["num_tags"]
    ):
        raise ValueError("its files do not fit together")


def _kind_of(model: dict[str, Any]) -> Any:
    if "tables" in model:
        return FittedTables
    from ppl_pos.runs.fitted.measures import FittedMeasures  # which needs JAX

    return FittedMeasures
