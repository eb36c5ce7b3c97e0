"""A fitted segmenter, aligner or parser: its tables, which score new outcomes too, and its folder.

docs/reference/runs.md describes the files.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from itertools import compress
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.reading import PathLike
from ppl_pos.corpus.templates import Template, name_of
from ppl_pos.errors import InputError
from ppl_pos.hmm.unseen_words import TemplateWeights, WordFeatures, template_weights
from ppl_pos.measures.multinomials import LogLinear
from ppl_pos.runs.fitted.unseen_file import describe_unseen, rebuild_templates
from ppl_pos.runs.folder import check_destination, discard_checkpoint, writing
from ppl_pos.runs.run_files import ARRAYS, MODEL, read_manifest, reading, write_manifest
from ppl_pos.runtime.checks import ROUNDING, Finite, checked_array, checked_entry, require
from ppl_pos.runtime.packed import packed
from ppl_pos.tasks.choices import Features, resolve

FLOOR = -50.0  # the least log probability, so that nothing is impossible in new data
LEAST_COUNT = 1e-100  # in an exact M-step, so that an unused outcome keeps a finite weight
_NEGLIGIBLE = 1e-3  # a smaller weight is not saved: most are, and their names would fill the run


class Solved(NamedTuple):
    """A measure as its program declares it, and its numbers at the end of a fit."""

    measure: LogLinear  # its first template stands for the outcome itself
    weights: NDArray
    scores: NDArray
    log_probs: NDArray


@dataclass(frozen=True, eq=False)
class FittedMultinomial:
    """The probabilities of the outcomes in training, and features by which to score others."""

    outcomes: Sequence[str]
    log_probs: NDArray  # [outcomes]
    log_normalizers: dict[str, float]  # by context
    features: WordFeatures | None  # with one "tag"

    @classmethod
    def of(cls, solved: Solved, contexts: Sequence[str] | None = None) -> "FittedMultinomial":
        """Keep what scoring needs of a fitted measure.

        contexts: [outcomes], if it has groups. Any other axes are laid end to end.
        """
        measure, log_probs = solved.measure, solved.log_probs.ravel()
        copies = log_probs.size // len(measure.outcomes)
        names = packed(str(outcome) for _ in range(copies) for outcome in measure.outcomes)
        labels = contexts or [""] * len(names)
        shifts = map(float, solved.scores.ravel() - log_probs)
        indicators, *shared = measure.blocks  # nothing unseen can match a feature of its own
        weights, everything = solved.weights[len(indicators.categories) :, None], slice(None)
        templates = template_weights(tuple(shared), weights, everything) if shared else []
        features = WordFeatures(tuple(map(pruned, templates)), np.zeros(1)) if templates else None
        return cls(names, log_probs, dict(zip(labels, shifts, strict=True)), features)

    def score(
        self,
        outcomes: Sequence[Any],
        contexts: Sequence[str] | None = None,
        offset: Any = 0.0,
    ) -> NDArray[np.float64]:
        """Return [outcomes] log probabilities, whether or not training saw them."""
        ids = np.array([self._ids.get(str(outcome), -1) for outcome in outcomes], np.int64)
        scores, new = np.maximum(self.log_probs[ids], FLOOR, dtype=float), ids < 0
        scores[new] = self.score_unseen(
            list(compress(outcomes, new)),
            contexts and list(compress(contexts, new)),
            np.broadcast_to(offset, scores.shape)[new],
        )
        return scores

    def score_unseen(
        self,
        outcomes: Sequence[Any],
        contexts: Sequence[str] | None,
        offset: NDArray,
        log_normalizer: float | None = None,
    ) -> NDArray[np.float64]:
        """Return [outcomes] log probabilities by their features, or else the floor.

        log_normalizer: of a context that training never saw. By default, that of these outcomes.
        """
        if self.features is None or not outcomes:
            return np.full(len(outcomes), FLOOR)
        scores = self.features.log_probabilities(outcomes)[:, 0] + offset
        labels, groups = np.unique(contexts or [""] * len(outcomes), return_inverse=True)
        fallback = np.full(len(labels), -np.inf if log_normalizer is None else log_normalizer)
        if log_normalizer is None:
            np.logaddexp.at(fallback, groups, scores)
        scores -= np.array(list(map(self.log_normalizers.get, labels, fallback)))[groups]
        return np.maximum(scores, FLOOR)

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Describe the table as JSON, and add its numbers to `arrays`."""
        arrays["log_probs"] = self.log_probs
        described = {"outcomes": tuple(self.outcomes), "log_normalizers": self.log_normalizers}
        return described | describe_unseen(self.features, arrays)

    @classmethod
    def rebuild(
        cls, description: dict[str, Any], arrays: dict[str, Any], code: Mapping[str, Template]
    ) -> "FittedMultinomial":
        """Check and rebuild a saved table. code: the templates that are at hand, by name."""
        outcomes = checked_entry(description, "outcomes", tuple[str, ...])
        log_probs = checked_array(arrays, "log_probs", float, (len(outcomes),), -np.inf, ROUNDING)
        features = rebuild_templates(description, arrays, 1, lambda entry: code.get(entry["name"]))
        number: Any = Finite if features else float  # without features they are never used
        normalizers = checked_entry(description, "log_normalizers", dict[str, number])
        distributions = outcomes and len(normalizers) * (len(outcomes) // len(set(outcomes)))
        require(
            distributions and np.isclose(np.exp(log_probs).sum(), distributions, ROUNDING),
            "'log_probs' do not sum to 1 in each context",
        )
        return cls(outcomes, log_probs, normalizers, features)

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.outcomes)}


def pruned(template: TemplateWeights) -> TemplateWeights:
    """Drop the features whose weights are negligible."""
    kept = abs(template.weights[:, 0]) > _NEGLIGIBLE
    categories = packed(compress(template.categories, kept))
    return template._replace(categories=categories, weights=template.weights[kept])


class Fitted:
    """What a segmenter, an aligner and a parser share: settings, tables, saving and loading."""

    _command: ClassVar[str]
    _built_in: ClassVar[Any]  # gives the templates by name, from the settings and what is known

    def __init__(
        self, settings: dict[str, Any], known: dict[str, Any], tables: dict[str, Any]
    ) -> None:
        """known: as JSON, whatever else it takes to score new data."""
        self._settings = {"version": version("ppl-pos")} | settings
        self._known, self._tables = known, tables

    @staticmethod
    def _check_saved(settings: dict[str, Any], known: dict[str, Any]) -> dict[str, int | None]:
        """Check a saved run's entries, and return its tables' names with any fixed sizes."""
        raise NotImplementedError

    @staticmethod
    def _kind_of_table(name: str, description: Any) -> Any:
        return FittedMultinomial

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings of the fit, and the `objective` that it reached, as a read-only mapping."""
        return MappingProxyType(self._settings)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the segmenter, aligner or parser to a folder that `load` can open.

        Args:
            folder: A new or empty folder.
            overwrite: Whether to replace a run that is already in the folder.

        Examples:
            >>> from ppl_pos.alignment import Aligner
            >>> lines = ["the house ||| la casa", "the dog ||| el perro", "a house ||| una casa"]
            >>> aligner = Aligner.fit(lines, features="none", progress=False)
            >>> aligner.save("aligner")
            >>> Aligner.load("aligner").align(["the house ||| la casa"])
            [[(0, 0), (1, 1)]]
        """
        check_destination(Path(folder), overwrite)
        tables, arrays = {}, dict[str, Any]()
        for name, table in self._tables.items():
            table_arrays: dict[str, Any] = {}
            tables[name] = table.describe(table_arrays)
            arrays |= {f"{name}.{key}": array for key, array in table_arrays.items()}
        with writing(Path(folder), overwrite) as staging:
            np.savez(staging / ARRAYS, **arrays)
            (staging / MODEL).write_text(
                json.dumps({"known": self._known, "tables": tables}), encoding="ascii"
            )
            write_manifest(staging, command=self._command, settings=self._settings)
        discard_checkpoint(Path(folder))

    @classmethod
    def load(cls, folder: PathLike, *, features: Features = ()) -> Self:
        """Open a saved segmenter, aligner or parser, as an instance of the class it was saved from.

        Args:
            folder: A folder written by `save`.
            features: Any templates of your own that it was fitted with, since a run stores no code.

        Examples:
            >>> from ppl_pos.segmentation import Segmenter
            >>> lines = ["the dog", "a dog", "the cat", "a cat", "dog", "cat"]
            >>> segmenter = Segmenter.fit(lines, features="none", sweeps=20, progress=False)
            >>> segmenter.save("segmenter")
            >>> Segmenter.load("segmenter").segment(["thecat"])
            ['the cat']
        """
        path, given = Path(folder), resolve(features, {})
        manifest = read_manifest(path, cls._command)
        with reading(path) as (model, arrays):
            settings = checked_entry(manifest, "settings", dict)
            known, described = (checked_entry(model, key, dict) for key in ("known", "tables"))
            sizes = cls._check_saved(settings, known)
            require(described.keys() == sizes.keys(), f"its tables are not {', '.join(sizes)}")
            require(known.keys().isdisjoint(settings), "a setting is given twice")
            code = cls._built_in(settings | known) | {name_of(t): t for t in given}
            tables = {}
            for name, size in sizes.items():
                table_arrays = {
                    k.partition(".")[2]: a for k, a in arrays.items() if k.startswith(f"{name}.")
                }
                kind = cls._kind_of_table(name, described[name])
                tables[name] = table = kind.rebuild(described[name], table_arrays, code)
                require(size in (None, len(table.log_probs)), f"'{name}' has the wrong size")
            unused = set(map(name_of, given)) - set(checked_entry(settings, "features", list[str]))
        if unused:
            raise InputError(f"{folder} was not fitted with the template {unused.pop()}")
        return cls(settings, known, tables)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} with {', '.join(self.settings['features']) or 'no features'}>"
        )
