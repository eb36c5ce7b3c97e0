"""Writing a run's files, and checking them on reading (see docs/reference/runs.md).

They are manifest.json, model.json and arrays.npz; posterior.nc, which holds the draws; and
tagged.conllu, which is the training text as it was read, with each token's class.
"""

import json
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document, as_conllu
from ppl_pos.corpus.formats.conllu import with_classes
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.corpus.reading import read
from ppl_pos.errors import InputError
from ppl_pos.runs.fitted.model import FittedModel
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.folder import FORMAT, MANIFEST, is_run, regular_file, why_not_a_run
from ppl_pos.runs.legacy import upgrade_chains, upgrade_measures, upgrade_settings
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.arrays import first_of_each
from ppl_pos.runtime.checks import (
    LARGE,
    ROUNDING,
    Natural,
    checked_array,
    checked_entry,
    read_arrays,
    require,
)

if TYPE_CHECKING:
    import xarray as xr

    from ppl_pos.runs.run import Run

FORMAT_VERSION = 4
_READABLE = (1, 2, 3, 4)

MODEL, ARRAYS = "model.json", "arrays.npz"
_DAMAGE = (OSError, ValueError, LookupError, RecursionError)
_MOST_TOKENS = 2**53  # of a word


def write_model(run: "Run", folder: Path) -> None:
    """Write model.json and arrays.npz: the corpus, the chains' classes and the fitted model."""
    corpus, (chain_classes, chosen, marginals, draws) = run.corpus, run._chains
    arrays: dict[str, Any] = corpus._arrays()
    arrays |= {"classes": run.classes, "chain_classes": chain_classes.astype(np.int16)}
    if marginals is not None:
        arrays["marginals"] = marginals.data.astype(np.float32, copy=False)
        arrays["marginal_tags"] = marginals.indices.astype(np.int16)
        arrays["marginal_counts"] = np.diff(marginals.indptr).astype(np.int16)
    if draws is not None:
        arrays["class_draws"] = draws
    model = {
        **run._model.describe(arrays),
        "chosen_chain": chosen,
        "has_draws": draws is not None,
        "class_names": run.class_names,
        "dictionary": run._spec.dictionary,
        "unseen_entries": run._spec.unseen_entries,
        "by_line": run._spec.by_line,
        "folded": sorted(run._spec.folded),
        "vocabulary": corpus.vocabulary,
        "covariates": {
            name: covariate.vocabulary for name, covariate in corpus._covariates.items()
        },
    }
    arrays |= {
        f"covariate_{i}": covariate.words for i, covariate in enumerate(corpus._covariates.values())
    }
    if corpus._encoded:
        model["encoder"] = corpus._encoded.describe(arrays)
    np.savez(folder / ARRAYS, **arrays)
    (folder / MODEL).write_text(json.dumps(model), encoding="ascii")


def write_manifest(folder: Path, **entries: Any) -> None:
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **entries}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="ascii")


def read_model(folder: Path) -> tuple[FitSpec, Corpus, Chains, FittedModel, str, tuple[str, ...]]:
    """Return all but a run's draws and tagged text, as the first arguments of `Run`."""
    manifest = read_manifest(folder, "fit")
    with reading(folder) as (model, arrays):
        spec, corpus, chains = _read_classes(manifest, model, arrays)
        num_tags, names = spec.num_tags, checked_entry(model, "class_names", tuple[str, ...])
        require(len(names) == num_tags, "'class_names' does not have one for each class")
        require("tables" in model or spec.kernel, "it has neither tables nor a kernel")
        # Without marginals it can have the chosen chain alone.
        counts = (
            (spec.chains, 1) if spec.is_sampled and chains.marginals is None else (spec.chains,)
        )
        require(
            len(chains.classes) in counts, f"it does not have the classes of {spec.chains} chains"
        )
        model, arrays = upgrade_measures(model, arrays, corpus, num_tags, chains)
        fitted = _kind_of(model).rebuild(model, arrays, corpus, num_tags, chains)
        return spec, corpus, chains, fitted, checked_entry(manifest, "verdict", str), names


def read_classes(folder: Path) -> tuple[FitSpec, Corpus, Chains]:
    """Read a run without its fitted model, which can take seconds to load."""
    manifest = read_manifest(folder, "fit")
    with reading(folder) as (model, arrays):
        return _read_classes(manifest, model, arrays)


def read_manifest(folder: Path, command: str) -> dict[str, Any]:
    """Read the manifest, and refuse a run of an unknown format or of another command."""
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
def reading(folder: Path) -> Iterator[tuple[Any, dict[str, NDArray]]]:
    """Yield model.json and the arrays. A failure in the block is reported as damage."""
    with as_damage(folder):
        try:
            model = json.loads(regular_file(folder / MODEL).read_bytes())
        except json.JSONDecodeError as error:
            raise ValueError(f"{MODEL} is not JSON: {error}") from error
        with regular_file(folder / ARRAYS).open("rb") as file:
            arrays = read_arrays(file)
        yield model, arrays


@contextmanager
def as_damage(folder: Path) -> Iterator[None]:
    """Report a failure to read or check a file in the block as damage to the run."""
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"the run in {folder} is damaged: {error}. Get a new copy of it, or fit it again"
        ) from error


def _read_classes(
    manifest: dict[str, Any], model: dict[str, Any], arrays: dict[str, NDArray]
) -> tuple[FitSpec, Corpus, Chains]:
    json.dumps(model, ensure_ascii=False).encode()  # JSON can spell what no file can hold
    dictionary = checked_entry(model, "dictionary", dict[str, list[Natural]])
    spec = FitSpec.from_settings(
        upgrade_settings(checked_entry(manifest, "settings", dict), bool(dictionary)),
        is_sampled="tables" not in model,
        folded=frozenset(checked_entry(model, "folded", list[str])),
        dictionary=dictionary,
        unseen_entries=checked_entry(model, "unseen_entries", dict[str, list[Natural]], {}),
        by_line=checked_entry(model, "by_line", bool, False),
    )
    for word, tags in spec.unseen_entries.items():
        require(max(tags, default=0) < spec.num_tags, f"its dictionary is wrong about {word!r}")
    corpus = _read_corpus(model, arrays)._with(_num_extra=spec.extra_sentences)
    require(corpus._num_extra < len(corpus.lengths), "all of its text is extra")
    if spec.encoder or spec.encoder_revision or "encoder" in model:
        from ppl_pos.corpus.encoder.encoded import Encoded

        require(spec.encoder and spec.encoder_revision, "its encoder has no name or no revision")
        name_and_revision = str(spec.encoder), str(spec.encoder_revision)
        corpus._with(
            _encoded=Encoded.rebuild(
                *name_and_revision, model.get("encoder"), arrays, len(corpus.words)
            )
        )
    for word, tags in dictionary.items():
        fits = max(tags) < spec.num_tags if tags else not spec.is_sampled  # which needs a class
        require(fits and word in corpus._ids, f"its dictionary is wrong about {word!r}")
    chains = _read_chains(*upgrade_chains(model, arrays), len(corpus.words), spec.num_tags)
    if checked_entry(model, "has_draws", bool, False):
        chains = _with_draws(chains, arrays, corpus, spec.num_tags)
    return spec, corpus, chains


def _read_corpus(model: dict[str, Any], arrays: dict[str, NDArray]) -> Corpus:
    vocabulary = checked_entry(model, "vocabulary", tuple[str, ...])
    size = len(vocabulary)
    require(all(vocabulary) and len(set(vocabulary)) == size, "a word is empty or listed twice")
    words = checked_array(arrays, "words", np.int32, (None,), 0, size - 1)
    lengths = checked_array(arrays, "lengths", np.int32, (None,), 1, len(words))
    corpus = Corpus(vocabulary, words, lengths)
    require(lengths.sum() == len(words) and corpus.frequencies.all(), "its text is incomplete")
    covariates = checked_entry(model, "covariates", dict[str, tuple[str, ...]], {})
    for index, (name, values) in enumerate(covariates.items()):
        ids = checked_array(arrays, f"covariate_{index}", np.int32, words.shape, 0, len(values) - 1)
        corpus._keep_covariate(name, np.array(values, object)[ids].tolist())
    if "word_counts" not in arrays:
        return corpus
    require(np.array_equal(words, np.arange(size)), "it has both a text and n-gram counts")
    counts = checked_array(arrays, "word_counts", np.int64, (size + 1,), 1, _MOST_TOKENS)
    return Counted.of(vocabulary, counts)


def _read_chains(
    model: dict[str, Any], arrays: dict[str, NDArray], tokens: int, num_tags: int
) -> Chains:
    best = checked_array(arrays, "classes", np.int32, (tokens,), 0, num_tags - 1)
    classes = checked_array(arrays, "chain_classes", np.int32, (None, tokens), 0, num_tags - 1)
    chosen = checked_entry(model, "chosen_chain", Natural)
    require(
        chosen < len(classes) and np.array_equal(classes[chosen], best),
        "its classes are not those of its chosen chain",
    )
    if not any(name.startswith("marginal") for name in arrays):
        return Chains(classes, chosen)
    counts = checked_array(arrays, "marginal_counts", np.int64, (tokens,), 1, num_tags)
    starts, size = np.concatenate([[0], np.cumsum(counts)]), (int(counts.sum()),)
    shares = checked_array(arrays, "marginals", float, size, 0, 1 + ROUNDING)
    tags = checked_array(arrays, "marginal_tags", np.int32, size, 0, num_tags - 1)
    marginals = sparse.csr_array((shares, tags, starts), (tokens, num_tags))
    require(np.allclose(marginals.sum(axis=1), 1, atol=ROUNDING), "'marginals' do not sum to 1")
    return Chains(classes, chosen, marginals)


def _with_draws(
    chains: Chains, arrays: dict[str, NDArray], corpus: Corpus, num_tags: int
) -> Chains:
    shape = (len(chains.classes), None, None)
    draws = checked_array(arrays, "class_draws", np.int16, shape, 0, num_tags - 1)
    fits = draws.size and draws.shape[2] in (len(corpus.vocabulary), len(corpus.words))
    require(fits, "'class_draws' are not of its words or tokens")
    return chains._replace(draws=draws)


def _kind_of(model: dict[str, Any]) -> type[FittedModel]:
    if "tables" in model:
        return FittedTables
    from ppl_pos.runs.fitted.measures import FittedMeasures  # which needs the sampler

    return FittedMeasures


POSTERIOR = "posterior.nc"

_BY_DRAW = ("posterior", "sample_stats", "log_likelihood", "log_prior")
_CONFIGURING_DASK = threading.Lock()


def write_posterior(posterior: "xr.DataTree", folder: Path) -> None:
    """Write posterior.nc by way of memory, since HDF5 does not recover from a full disk.

    Near a Dask client, xarray would ask the cluster for a lock on that memory, and fail.
    """
    dask = sys.modules.get("dask")
    with _CONFIGURING_DASK, dask.config.set(scheduler="sync") if dask else nullcontext():
        content = posterior.to_netcdf(engine="h5netcdf")
    (folder / POSTERIOR).write_bytes(content)


def read_posterior(folder: Path, chains: int, sentences: int) -> "xr.DataTree":
    with as_damage(folder):
        posterior = _read_netcdf(regular_file(folder / POSTERIOR))
        _check_draws(posterior, chains, sentences)
    return posterior


def _read_netcdf(path: Path) -> "xr.DataTree":
    import h5py
    import xarray as xr

    try:
        with h5py.File(path, "r") as file:
            _check_self_contained(file)
        with xr.open_datatree(path, engine="h5netcdf") as posterior:
            return posterior.load()
    except Exception as error:  # h5py, h5netcdf and xarray each have their own
        raise ValueError(f"{POSTERIOR} cannot be read: {error}") from error


def _check_self_contained(group: Any) -> None:
    """Refuse HDF5 that refers to other files, whose content would end up in a report."""
    import h5py

    fault = "it refers to another file"
    for name in group:
        require(isinstance(group.get(name, getlink=True), h5py.HardLink), fault)
        if isinstance(item := group[name], h5py.Group):
            _check_self_contained(item)
        else:
            require(not item.external and not item.is_virtual, fault)


def _check_draws(posterior: "xr.DataTree", chains: int, sentences: int) -> None:
    """Check the shapes and types of the draws. A program's own sites may hold even NaN."""
    arrays = {}
    for group, node in posterior.children.items():
        for name, draws in node.data_vars.items():
            arrays[f"{group}/{name}"] = draws.to_numpy()
            if group.removeprefix("warmup_") in _BY_DRAW:
                fits = draws.dims[:2] == ("chain", "draw") and draws.dtype.kind in "biufc"
                require(fits, f"'{group}/{name}' is not numbers by chain and draw")
    shape = checked_array(arrays, "sample_stats/lp", float, (chains, None)).shape
    for name in (name for name in arrays if name.startswith("posterior/")):
        require(arrays[name].shape[:2] == shape, f"'{name}' does not have the draws of 'lp'")
    if "warmup_sample_stats/lp" in arrays:
        checked_array(arrays, "warmup_sample_stats/lp", float, (chains, None))
    elif "warmup_sample_stats" in posterior.children:
        objectives = arrays.get("warmup_sample_stats/objective", np.empty(0))
        require(objectives.ndim == 2 and len(objectives) == chains, "its objectives are wrong")
    if "log_likelihood" in posterior.children:
        checked_array(arrays, "log_likelihood/words", float, (*shape, sentences), -LARGE, ROUNDING)
        require("posterior" in posterior.children, "'posterior' is missing")


TAGGED = "tagged.conllu"


def write_tagged(folder: Path, document: Document, classes: NDArray) -> None:
    with (folder / TAGGED).open("w", encoding="utf-8", newline="\n") as file:
        if document.annotated is None:
            miscs = [f"Class={number}" for number in range(classes.max() + 1)]
            file.writelines(as_conllu(document.text, miscs, classes))
        else:
            file.writelines(with_classes(document, classes.tolist()))


def read_tagged(folder: Path, corpus: Corpus) -> Document:
    """Read tagged.conllu, and refuse it if it is not the text of this corpus."""
    document = read(regular_file(folder / TAGGED), format="conllu")
    if not _is_text_of(corpus, document):
        raise InputError(f"the run in {folder} is damaged: {TAGGED} is not the text of its fit")
    return document


def _is_text_of(corpus: Corpus, document: Document) -> bool:
    """Compare the sentences' lengths, and one token of each word but for capitals and spaces."""
    (forms, ids, lengths), form = document.text, Casing("lower").form
    if not np.array_equal(lengths, corpus.lengths):
        return False
    written = (forms[number] for number in ids[first_of_each(corpus.words)].tolist())
    return all(
        word == token or form(word).split() == form(token).split()
        for word, token in zip(corpus.vocabulary, written, strict=True)
    )
