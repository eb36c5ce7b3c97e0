"""A fitted run: its classes, its posterior, and what it can do with new text."""

import csv
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import numpyro
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ppl_pos.analysis.metrics import Scores, score
from ppl_pos.corpus.conllu import with_classes
from ppl_pos.corpus.corpus import Corpus, checked_sentences
from ppl_pos.corpus.document import GOLD_COLUMNS, NO_VALUE, Document
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.measures import Emission, TagSequence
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

    def tag(self, sentences: Iterable[Sequence[str]]) -> list[list[int]]:
        """The classes of new sentences. An unseen word is judged by its spelling and context."""
        return self._tagger.tag(checked_sentences(sentences))

    def tag_conllu(self, text: Source, *, encoding: str | None = None) -> str:
        """A text, given as to `fit`, as CoNLL-U with `Class=7` in the MISC column."""
        document = read(text, encoding)
        return "".join(with_classes(document, self._classes_of(document)))

    def evaluate(
        self, text: Source | None = None, *, gold: str | None = None, encoding: str | None = None
    ) -> dict[str, Scores]:
        """Scores against the "upos" and "xpos" columns, where they are filled, or just `gold`.

        With no text, the run's own classes are scored. Tokens without a gold tag are left out.
        """
        if gold not in (None, *GOLD_COLUMNS):
            raise InputError(f"gold must be {' or '.join(GOLD_COLUMNS)}, not {gold!r}")
        document = self._document() if text is None else read(text, encoding)
        columns = [column for column in document.gold if gold in (None, column)]
        if not columns and (gold or text is not None):
            raise InputError(
                f"the text has no gold tags in a CoNLL-U {gold or 'upos or xpos'} column"
            )
        classes = self.classes if text is None else np.array(self._classes_of(document))
        return {column: _score_labelled(classes, document.gold[column]) for column in columns}

    def program(self, lengths: ArrayLike) -> None:
        """A NumPyro program for sentences of these lengths, with the measures as they were fitted.

        Run it with `Predictive`, and read its "words" with `run.corpus.decode(words, lengths)`.
        """
        tags = numpyro.sample("tags", TagSequence(self._record.transitions, lengths))
        numpyro.sample("words", Emission(self._record.emissions, tags))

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

    def _classes_of(self, document: Document) -> list[int]:
        return list(chain.from_iterable(self._tagger.tag(document.sentences)))

    def _write_classes(self, path: Path) -> None:
        counts = self._record.words_by_class
        rows = zip(
            range(len(self.class_names)),
            map(_as_text, self.class_names),
            counts.sum(axis=0),
            (counts > 0).sum(axis=0),
            (_as_text(" ".join(words)) for words in self.top_words(20)),
            strict=True,
        )
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerows([("class", "name", "tokens", "types", "top_words"), *rows])


def load(folder: PathLike) -> Run:
    """Open a saved run. Nothing in the folder is executed."""
    tagged = Path(folder).absolute() / _TAGGED
    return Run(read_record(Path(folder)), lambda: read(tagged))


def _score_labelled(classes: NDArray, gold: list[str]) -> Scores:
    ids = {tag: index for index, tag in enumerate(dict.fromkeys([NO_VALUE, *gold]))}
    tags = np.fromiter(map(ids.__getitem__, gold), np.int32)
    return score(classes[tags > 0], tags[tags > 0])


def _as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading the cell as a formula or a number."""
    return f"'{cell}" if cell and not cell[0].isalpha() else cell
