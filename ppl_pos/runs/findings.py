"""What a fit found, and its form on disk (see docs/reference/runs.md)."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.errors import InputError
from ppl_pos.hmm.scoring import class_bigrams_of
from ppl_pos.hmm.tables import Tables
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.folder import FORMAT, MANIFEST, is_run, regular_file, why_not_a_run
from ppl_pos.runtime.arrays import as_table
from ppl_pos.runtime.checks import (
    ROUNDING,
    Natural,
    Positive,
    checked_array,
    checked_entry,
    read_arrays,
    require,
)

FORMAT_VERSION = 3
_READABLE = (1, 2, 3)

MODEL, ARRAYS = "model.json", "arrays.npz"
_DAMAGE = (OSError, ValueError, LookupError, RecursionError)
_MOST_TOKENS = 2**53  # of a word

_SETTINGS = {  # some become options of another fit, or part of a file's name
    "model": str,
    "order": Natural | None,
    "kernel": str | None,
    "init": str | None,
    "approximate": bool,
    "num_tags": Positive,
    "case": Case,
    "chains": Positive,
    "sweeps": Positive,
    "seed": Natural,
}
_LATER_SETTINGS = {
    "backend": Literal["numpyro", "pyro"] | None,
    "anneal": bool,
    "hull": str,
    "anchors": list[str],
    "vectors": bool,
    "extra_sentences": Positive,
}


class Scorer(Protocol):
    """Of new text. Each score is a log probability given the tag, up to a term for its row."""

    @property
    def of_words(self) -> Callable[[Sequence[str]], NDArray[np.float64]]:
        """From unseen words to [words, tags]."""

    def of_tokens(self, text: Corpus) -> NDArray[np.float64] | None:
        """[tokens, tags] of what the model sees besides each token's word, if anything."""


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

    def class_bigrams(self, sentences: int) -> sparse.csr_array:
        """[K + 1, K + 1] in the training text, as far as the model tells."""

    def scorer(self, corpus: Corpus) -> Scorer: ...

    def program(self, lengths: ArrayLike) -> None:
        """A NumPyro program with the site "words"."""

    def replicate(self, tags: NDArray, chain: int, rng: np.random.Generator) -> NDArray:
        """[tokens] new word ids for these tags, with the hyperparameters of one of its draws."""

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Entries for model.json. Large ones are added to `arrays`."""


@dataclass(frozen=True, eq=False)
class Findings:
    """All that tagging needs. It opens without JAX or xarray."""

    settings: dict[str, Any]
    corpus: Corpus  # as the model saw it
    casing: Casing
    dictionary: dict[str, list[int]]
    class_names: tuple[str, ...]
    chains: Chains
    model: FittedModel

    @property
    def classes(self) -> NDArray[np.int32]:
        """[tokens] those of the chosen chain."""
        return self.chains.classes[self.chains.chosen]

    @cached_property
    def text(self) -> Corpus:
        """The corpus without any extra text."""
        return self.corpus._without_extra

    @property
    def text_classes(self) -> NDArray[np.int32]:
        return self.classes[: len(self.text.words)]

    @property
    def num_tags(self) -> int:
        return len(self.class_names)

    @cached_property
    def words_by_class(self) -> sparse.csr_array:
        """[word types, classes] how many tokens of the training text each pair has."""
        corpus, shape = self.corpus, (len(self.corpus.vocabulary), self.num_tags)
        if (by_word := as_table(self.classes, corpus.words)) is not None:
            words = np.flatnonzero(corpus.frequencies)
            return sparse.csr_array((corpus.frequencies[words], (words, by_word[words])), shape)
        return sparse.csr_array((corpus._weights, (corpus.words, self.classes)), shape)

    @property
    def class_sizes(self) -> NDArray[np.int64]:
        return self.words_by_class.sum(axis=0)

    @cached_property
    def class_bigrams(self) -> sparse.csr_array:
        """[K + 1, K + 1] with the boundary last."""
        if self.corpus._has_context:
            return class_bigrams_of(self.corpus, self.classes, self.num_tags)
        return self.model.class_bigrams(self.corpus._num_sentences)

    @cached_property
    def known_words(self) -> Tables:
        return self.model.known_words(self.words_by_class)


def write_findings(record: Findings, folder: Path) -> None:
    corpus, (chain_classes, chosen, marginals) = record.corpus, record.chains
    arrays: dict[str, Any] = corpus._arrays()
    arrays |= {"classes": record.classes, "chain_classes": chain_classes.astype(np.int16)}
    if marginals is not None:
        arrays["marginals"] = marginals.data.astype(np.float32, copy=False)
        arrays["marginal_tags"] = marginals.indices.astype(np.int16)
        arrays["marginal_counts"] = np.diff(marginals.indptr).astype(np.int16)
    model = {
        **record.model.describe(arrays),
        "chosen_chain": chosen,
        "class_names": record.class_names,
        "dictionary": record.dictionary,
        "folded": sorted(record.casing.folded),
        "vocabulary": corpus.vocabulary,
        "covariates": {name: own.vocabulary for name, own in corpus._covariates.items()},
    }
    arrays |= {f"covariate_{i}": own.words for i, own in enumerate(corpus._covariates.values())}
    np.savez(folder / ARRAYS, **arrays)
    (folder / MODEL).write_text(json.dumps(model), encoding="ascii")


def write_manifest(folder: Path, **entries: Any) -> None:
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **entries}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="ascii")


def read_findings(folder: Path) -> Findings:
    manifest = read_manifest(folder, "fit")
    with reading(folder) as (model, arrays):
        settings = _checked_settings(manifest)
        corpus, casing, chains = _read_classes(settings, model, arrays)
        num_tags, names = settings["num_tags"], checked_entry(model, "class_names", tuple[str, ...])
        require(len(names) == num_tags, "'class_names' does not have one for each class")
        require("tables" in model or settings["kernel"], "it has neither tables nor a kernel")
        num_chains = settings["chains"]
        require(
            "chain_classes" not in arrays or len(chains.classes) == num_chains,
            f"it does not have the classes of {num_chains} chains",
        )
        return Findings(
            settings,
            corpus,
            casing,
            _read_dictionary(model, corpus, num_tags),
            names,
            chains,
            _kind_of(model).rebuild(model, arrays, corpus, num_tags, chains),
        )


def read_classes(folder: Path) -> tuple[Corpus, Casing, Chains]:
    """Without the model, which can take seconds to load."""
    manifest = read_manifest(folder, "fit")
    with reading(folder) as (model, arrays):
        return _read_classes(_checked_settings(manifest), model, arrays)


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
def reading(folder: Path) -> Iterator[tuple[Any, dict[str, NDArray]]]:
    """Yields model.json and the arrays. What fails while they are checked is damage."""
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
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"the run in {folder} is damaged: {error}. Get a new copy of it, or fit it again"
        ) from error


def _checked_settings(manifest: dict[str, Any]) -> dict[str, Any]:
    settings = checked_entry(manifest, "settings", dict)
    for name, kind in (_SETTINGS | _LATER_SETTINGS).items():
        checked_entry(settings, name, kind, ... if name in _SETTINGS else None)
    return settings


def _read_classes(
    settings: dict[str, Any], model: dict[str, Any], arrays: dict[str, NDArray]
) -> tuple[Corpus, Casing, Chains]:
    json.dumps(model, ensure_ascii=False).encode()  # JSON can spell what no file can hold
    corpus = _read_corpus(model, arrays)._with(_num_extra=settings.get("extra_sentences", 0))
    require(corpus._num_extra < len(corpus.lengths), "all of its text is extra")
    casing = Casing(settings["case"], frozenset(checked_entry(model, "folded", list[str])))
    return corpus, casing, _read_chains(model, arrays, len(corpus.words), settings["num_tags"])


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


def _read_dictionary(model: dict[str, Any], corpus: Corpus, num_tags: int) -> dict[str, list[int]]:
    dictionary = checked_entry(model, "dictionary", dict[str, list[Natural]])
    for word, tags in dictionary.items():
        fits = max(tags) < num_tags if tags else "tables" in model  # a sampler needs a class
        require(fits and word in corpus._ids, f"its dictionary is wrong about {word!r}")
    return dictionary


def _read_chains(
    model: dict[str, Any], arrays: dict[str, NDArray], tokens: int, num_tags: int
) -> Chains:
    """Format 1 has the chosen chain's classes alone."""
    own = checked_array(arrays, "classes", np.int32, (tokens,), 0, num_tags - 1)
    if "chosen_chain" not in model and "chain_classes" not in arrays:
        return Chains(own[None], 0)
    classes = checked_array(arrays, "chain_classes", np.int32, (None, tokens), 0, num_tags - 1)
    chosen = checked_entry(model, "chosen_chain", Natural)
    require(
        chosen < len(classes) and np.array_equal(classes[chosen], own),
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


def _kind_of(model: dict[str, Any]) -> Any:
    if "tables" in model:
        return FittedTables
    from ppl_pos.runs.fitted.measures import FittedMeasures  # which needs the sampler

    return FittedMeasures
