"""A fitted run: its classes, its posterior, and what it can do with new text."""

import csv
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ppl_pos.analysis.metrics import Scores, score
from ppl_pos.corpus.conllu import with_classes
from ppl_pos.corpus.corpus import Corpus, checked_sentences
from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.runs import zoo
from ppl_pos.runs.fitted_tables import FittedTables
from ppl_pos.runs.folder import check_destination, writing
from ppl_pos.runs.record import Record, read_record, write_record
from ppl_pos.runs.tagger import Tagger

_TAGGED, _CLASSES = "tagged.conllu", "classes.tsv"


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
        """[tokens] the class of each token of the training text."""
        return self._record.classes

    @property
    def class_names(self) -> tuple[str, ...]:
        """The dictionary's name for each class, or "" where it has none."""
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
        """The draws of all sites but the tags, for ArviZ."""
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
        by_class = self._record.words_by_class.T.tocsr()
        return [
            [
                self.corpus.vocabulary[word]
                for word in words[np.argsort(-tokens, stable=True)[:count]]
            ]
            for words, tokens in zip(
                np.split(by_class.indices, by_class.indptr[1:-1]),
                np.split(by_class.data, by_class.indptr[1:-1]),
                strict=True,
            )
        ]

    def tag(self, sentences: Iterable[Sequence[str]], *, viterbi: bool = False) -> list[list[int]]:
        """The classes of new sentences. An unseen word is judged by its spelling and context.

        Each token gets its most probable class; with `viterbi`, each sentence its most probable
        sequence of classes.
        """
        return self._tagger.tag(checked_sentences(sentences), viterbi)

    def tag_conllu(
        self, text: Source, *, encoding: str | None = None, viterbi: bool = False
    ) -> str:
        """A text, given as to `fit`, as CoNLL-U with `Class=7` in the MISC column."""
        document = read(text, encoding)
        return "".join(with_classes(document, self._classes_of(document, viterbi)))

    def evaluate(
        self,
        text: Source | None = None,
        *,
        gold: str | None = None,
        encoding: str | None = None,
        viterbi: bool = False,
    ) -> dict[str, Scores]:
        """Scores against the "upos" and "xpos" columns, where they are filled, or just `gold`.

        With no text, the run's own classes are scored, or with `viterbi` its text is tagged anew.
        Tokens without a gold tag are left out.
        """
        document = self._document() if text is None else read(text, encoding)
        if text is None and gold is None and not document.gold:
            return {}
        columns = document.gold_columns(gold)
        anew = text is not None or viterbi
        classes = np.array(self._classes_of(document, viterbi)) if anew else self.classes
        return {column: _score_labelled(classes, document.gold[column]) for column in columns}

    def program(self, lengths: ArrayLike) -> None:
        """A NumPyro program for sentences of these lengths, with the model as it was fitted.

        Run it with `Predictive`, and read its "words" with `run.corpus.decode(words, lengths)`.
        """
        self._record.model.program(lengths)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the run to a new or empty folder, or over another run if `overwrite`."""
        check_destination(Path(folder), overwrite)
        self._write(Path(folder), overwrite)

    def _write(self, folder: Path, overwrite: bool) -> None:
        with writing(folder, overwrite) as staging:
            with (staging / _TAGGED).open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(with_classes(self._document(), self.classes.tolist()))
            self._write_classes(staging / _CLASSES)
            write_record(self._record, staging)

    def __repr__(self) -> str:
        model, classes = self.settings["model"], len(self.class_names)
        return f"<Run of {model} with {classes} classes on {len(self.classes):,} tokens>"

    @cached_property
    def _tagger(self) -> Tagger:
        return Tagger(self._record)

    def _classes_of(self, document: Document, viterbi: bool) -> list[int]:
        return list(chain.from_iterable(self._tagger.tag(document.sentences, viterbi)))

    def _write_classes(self, path: Path) -> None:
        counts = self._record.words_by_class
        columns: dict[str, Iterable] = {
            "class": range(len(self.class_names)),
            "name": map(_as_text, self.class_names),
            "tokens": counts.sum(axis=0),
            "types": (counts > 0).sum(axis=0),
            "top_words": (_as_text(" ".join(words)) for words in self.top_words(20)),
        }
        for name, cells in (("anchor", self.anchors), ("path", self.paths)):
            if cells:
                columns[name] = map(_as_text, cells)
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerows([columns, *zip(*columns.values(), strict=True)])


def load(folder: PathLike, *, model: str | Callable | None = None) -> Run:
    """Open a saved run. Nothing in the folder is executed.

    Args:
        model: the program that it was fitted with, as `fit` took it. A run stores no code, so
            unseen words get the program's own `log_linear` features only if it is given again.
    """
    tagged, record = Path(folder).absolute() / _TAGGED, read_record(Path(folder))
    return Run(record if model is None else _with_templates(record, model), lambda: read(tagged))


def _with_templates(record: Record, model: str | Callable) -> Record:
    from ppl_pos.inference.program_estimator import word_features_of

    if not isinstance(record.model, FittedTables) or record.model.unseen is None:
        raise InputError("this run has no log-linear features, so it has no use for a model")
    function, _ = zoo.resolve_model(model, record.settings["order"])
    templates = word_features_of(function, record.corpus, len(record.class_names))
    return replace(record, model=record.model.with_templates_of(templates))


def _score_labelled(classes: NDArray, gold: list[str]) -> Scores:
    ids = {tag: index for index, tag in enumerate(dict.fromkeys([NO_VALUE, *gold]))}
    tags = np.fromiter(map(ids.__getitem__, gold), np.int32)
    return score(classes[tags > 0], tags[tags > 0])


def _as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading the cell as a formula or a number."""
    return f"'{cell}" if cell and not cell[0].isalpha() else cell
