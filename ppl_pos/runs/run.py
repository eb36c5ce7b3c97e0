"""A fitted run: its classes, its posterior, and what it can do with new text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ppl_pos.analysis.diagnostics import diagnose, scalar_draws
from ppl_pos.analysis.frequencies import frequency_curves
from ppl_pos.analysis.metrics import Scores, score
from ppl_pos.backends import load_backend
from ppl_pos.catalogue import find_model
from ppl_pos.corpus.corpus import Corpus, checked_sentences
from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.conllu import with_classes, with_names
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.runs.class_table import read_class_names, top_words, write_class_table
from ppl_pos.runs.densities import Part, log_densities
from ppl_pos.runs.export import export, write_exported
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.folder import check_destination, discard_checkpoint, writing
from ppl_pos.runs.record import Record, read_record, write_record
from ppl_pos.runs.tagger import Tagger
from ppl_pos.runs.uncertainty import Uncertainty, confidence
from ppl_pos.runtime.files import write_output

_TAGGED = "tagged.conllu"
_MOST_REPLICATED = 200_000  # tokens


class Run:
    """The result of `fit` or `load`, which are the ways to get one."""

    def __init__(self, record: Record, read_document: Callable[[], Document]) -> None:
        self._record, self._document = record, cache(read_document)

    @property
    def corpus(self) -> Corpus:
        """The training text as the model saw it, with capitals folded."""
        return self._record.corpus

    @property
    def classes(self) -> NDArray[np.int32]:
        """[tokens] the class of each token of the training text; from n-grams, of each word."""
        return self._record.classes

    @property
    def chain_classes(self) -> NDArray[np.int32]:
        """[chains, tokens] each chain's classes, renumbered to match `classes`."""
        return self._record.chains.classes

    @property
    def agreement(self) -> NDArray[np.float64]:
        """[chains, chains] the share of tokens that two chains put in matching classes."""
        return self._record.chains.agreement()

    @property
    def confidence(self) -> NDArray[np.float64]:
        """[tokens] the probability of each token's class, over the draws of all chains."""
        return confidence(self._uncertainty.marginals, self.classes)

    @property
    def class_names(self) -> tuple[str, ...]:
        """Each class's name, from the dictionary or from classes.tsv, or "" where it has none."""
        return self._record.class_names

    @property
    def anchors(self) -> tuple[str, ...]:
        """Of an anchor model, the word that has each class and no other. Otherwise empty."""
        return self._record.model.anchors

    @property
    def paths(self) -> tuple[str, ...]:
        """Of Brown clustering, each class's place in the tree as a bit string. Otherwise empty."""
        return self._record.model.paths

    @property
    def posterior(self) -> xr.DataTree:
        """The draws of all sites but the tags, and summaries of the tags, for ArviZ."""
        return self._record.posterior

    @property
    def verdict(self) -> str:
        """Whether the chains converged, in plain words."""
        return self._record.verdict

    @property
    def settings(self) -> Mapping[str, Any]:
        return MappingProxyType(self._record.settings)

    def top_words(self, count: int = 10) -> list[list[str]]:
        """The most frequent words of each class."""
        return top_words(self._record, count)

    def words(self) -> pd.DataFrame:
        """For each word: its `tokens`, `class` and `confidence`, and the next likeliest class.

        That is `rival`, or -1 if there is none, with `rival_probability`.
        """
        return self._uncertainty.of_words()

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat, ESS and MCSE for each number that varies and is free of class labels."""
        return diagnose(self._scalar_draws())

    def tag(self, sentences: Iterable[Sequence[str]], *, viterbi: bool = False) -> list[list[int]]:
        """The classes of new sentences. An unseen word is judged by its spelling and context.

        Each token gets its most probable class; with `viterbi`, each sentence its most probable
        sequence of classes.
        """
        return self._tagger.tag(checked_sentences(sentences), viterbi)

    def tag_conllu(
        self,
        text: Source,
        *,
        encoding: str | None = None,
        format: str | None = None,
        viterbi: bool = False,
        replace_upos: bool = False,
    ) -> str:
        """A text, given as to `fit`, as CoNLL-U with `Class=7` in the MISC column.

        If classes have names, MISC gets a `Confidence` too, and the names fill the UPOS column
        where it is empty, or everywhere if `replace_upos`.
        """
        document, names = read(text, encoding, format), self.class_names
        prepared = self._tagger.prepare(document.sentences)
        classes = prepared.decode(viterbi)
        if not any(names):
            if replace_upos:
                raise InputError("no class has a name to put in UPOS: type some into classes.tsv")
            return "".join(with_classes(document, classes.tolist()))
        sure = confidence(self._uncertainty.of_new_text(prepared), classes, names)
        return "".join(with_names(document, classes.tolist(), names, sure.tolist(), replace_upos))

    def evaluate(
        self,
        text: Source | None = None,
        *,
        gold: str | None = None,
        encoding: str | None = None,
        format: str | None = None,
        viterbi: bool = False,
    ) -> dict[str, Scores]:
        """Scores against the "upos" and "xpos" columns, where they are filled, or just `gold`.

        With no text, the run's own classes are scored, or with `viterbi` its text is tagged anew.
        Tokens without a gold tag are left out.
        """
        document = self._document() if text is None else read(text, encoding, format)
        if text is None and gold is None and not document.gold:
            return {}
        columns, classes = document.gold_columns(gold), self.classes
        if text is not None or viterbi:
            classes = self._tagger.prepare(document.sentences).decode(viterbi)
        return {column: _score_labelled(classes, document.gold[column]) for column in columns}

    def log_predictive(
        self, text: Source, *, encoding: str | None = None, format: str | None = None
    ) -> NDArray[np.float64]:
        """[sentences] the log predictive density of new text, given as to `fit`.

        A model that spells scores an unseen word by its spelling, and any other as one unknown
        word. To set models of both kinds side by side, use `compare`.
        """
        record = self._record
        seen = record.casing.apply(read(text, encoding, format).sentences, self.corpus._ids)
        chosen, new = [record.chains.chosen], Corpus.from_sentences(seen)
        return log_densities(record, Part.whole(record), new, record.model.spells, chosen)[0]

    def predictive_check(self, draws: int = 20, *, seed: int = 0) -> xr.Dataset:
        """The text's `frequency` by rank and `vocabulary` by tokens, and their `replicated_` twins.

        A replica has the text's classes, and words drawn afresh under a posterior draw of the
        hyperparameters. Of a longer text, the first 200,000 tokens are used.
        """
        self.corpus._require_text(
            "a predictive check needs the text, and this run had only n-grams"
        )
        if draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}")
        rng, (chains, model) = np.random.default_rng(seed), (self.chain_classes, self._record.model)
        turns = [draw % len(chains) for draw in range(draws)]
        if isinstance(model, FittedTables):
            turns = [self._record.chains.chosen] * draws
        replicas = [model.replicate(chains[c, :_MOST_REPLICATED], c, rng) for c in turns]
        return frequency_curves(self.corpus.words[:_MOST_REPLICATED], replicas)

    def program(self, lengths: ArrayLike) -> None:
        """A NumPyro program for sentences of these lengths, with the model as it was fitted.

        Run it with `Predictive`, and read its "words" with `run.corpus.decode(words, lengths)`.
        """
        self._record.model.program(lengths)

    def report(self, path: PathLike) -> None:
        """Write one HTML file that shows the run, and needs no other file and no network."""
        from ppl_pos.analysis.report import page

        write_output(Path(path), page(self, self._document().gold))

    def export(self, path: PathLike, *, format: Literal["mkcls", "paths"] = "mkcls") -> None:
        """Write a class for each word, as mkcls does with its `.cats`, or as brown-cluster does."""
        write_exported(self._exported(format), Path(path))

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the run to a new or empty folder, or over another run if `overwrite`."""
        check_destination(Path(folder), overwrite)
        self._write(Path(folder), overwrite)
        discard_checkpoint(Path(folder))

    def _write(self, folder: Path, overwrite: bool) -> None:
        with writing(folder, overwrite) as staging:
            with (staging / _TAGGED).open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(with_classes(self._document(), self.classes.tolist()))
            write_class_table(self._record, staging)
            write_record(self._record, staging)

    def _scalar_draws(self) -> xr.DataArray:
        return scalar_draws(self.posterior, sites=not isinstance(self._record.model, FittedTables))

    def _exported(self, format: str) -> dict[str, str]:
        return export(self._record, self._document(), format)

    def __repr__(self) -> str:
        model, classes = self.settings["model"], len(self.class_names)
        return (
            f"<Run of {model} with {classes} classes on {self.corpus.frequencies.sum():,} tokens>"
        )

    def _repr_html_(self) -> str:
        from ppl_pos.analysis.report import card

        return card(self)

    @cached_property
    def _tagger(self) -> Tagger:
        return Tagger(self._record)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._record, self._tagger)


def load(
    folder: PathLike, *, model: str | Callable | None = None, encoding: str | None = None
) -> Run:
    """Open a saved run, with the names in its classes.tsv. Nothing in the folder is executed.

    Args:
        model: the program that it was fitted with, as `fit` took it. A run stores no code, so
            unseen words get the program's own features or network only if it is given again.
        encoding: of classes.tsv, if a spreadsheet has saved it in a legacy code page.
    """
    tagged, record = Path(folder).absolute() / _TAGGED, read_record(Path(folder))
    names = read_class_names(Path(folder), record.class_names, encoding)
    record = replace(record, class_names=names)

    def read_document() -> Document:
        document = read(tagged)
        if list(map(len, document.sentences)) != record.corpus.lengths.tolist():
            raise InputError(
                f"the run in {folder} is damaged: {_TAGGED} is not the text of its fit"
            )
        return document

    return Run(record if model is None else _with_code(record, model), read_document)


def _with_code(record: Record, model: str | Callable) -> Record:
    if not isinstance(record.model, FittedTables) or record.model.unseen is None:
        raise InputError("this run has no features and no network, so it has no use for a model")
    settings = record.settings
    function = find_model(model).load(settings["order"])
    backend = load_backend(settings.get("backend", "numpyro"))
    method = "svi" if settings["kernel"] == "svi" else "lbfgs"  # which decides the precision
    estimator = backend.estimator(function, method, record.corpus, record.num_tags)
    return replace(record, model=record.model.with_code_of(estimator.unseen_words()))


def _score_labelled(classes: NDArray, gold: list[str]) -> Scores:
    ids = {tag: index for index, tag in enumerate(dict.fromkeys([NO_VALUE, *gold]))}
    tags = np.fromiter(map(ids.__getitem__, gold), np.int32)
    return score(classes[tags > 0], tags[tags > 0])
