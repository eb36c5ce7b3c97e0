"""What a run keeps of a model that was fitted as tables, and its form on disk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos import features
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables
from ppl_pos.hmm.unseen_words import TemplateWeights, WordFeatures

_BUILT_IN = {name: getattr(features, name) for name in features.__all__}
_LEAST_NOVELTY = 1e-6  # so that context can still give a new word a closed class


@dataclass(frozen=True, eq=False)
class FittedTables:
    tables: Tables
    unseen: WordFeatures | None = None
    anchors: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    spells: ClassVar[bool] = False

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        return self.tables.without_dead_ends()

    def new_words(self, corpus: Corpus) -> Callable[[Sequence[str]], NDArray[np.float64]]:
        """Without features, a class is as open to new words as it was to the rarest ones."""
        if self.unseen is not None:
            return self.unseen.log_probabilities
        rarest = np.flatnonzero(corpus.frequencies == corpus.frequencies.min())
        novelty = np.log(self.tables.emissions[rarest].sum(axis=0) + _LEAST_NOVELTY)
        return lambda words: np.tile(novelty, (len(words), 1))

    def program(self, lengths: ArrayLike) -> None:
        import numpyro

        from ppl_pos.measures import HiddenMarkov

        transitions, emissions = self.tables.without_dead_ends().normalized()
        # A class that emits nothing is never reached, but its row must still sum to 1.
        words = emissions.toarray().T + 1e-30
        words /= words.sum(axis=1, keepdims=True)
        numpyro.sample("words", HiddenMarkov(np.log(transitions), np.log(words), lengths))

    def replicate(self, tags: NDArray, chain: int, rng: np.random.Generator) -> NDArray:
        by_tag, words = self.tables.emissions.T.tocsr(), np.empty_like(tags)
        for tag in np.unique(tags):
            row, tokens = by_tag[[tag]], np.flatnonzero(tags == tag)
            words[tokens] = rng.choice(row.indices, len(tokens), p=row.data / row.data.sum())
        return words

    def with_templates_of(self, program: WordFeatures | None) -> "FittedTables":
        """The same weights, with the functions that a saved run lacks."""
        own, given = (source.templates if source else () for source in (self.unseen, program))
        if [(t.name, t.categories) for t in own] != [(t.name, t.categories) for t in given]:
            raise InputError("the model does not have the features that this run was fitted with")
        if self.unseen is None:
            return self
        joined = (a._replace(template=b.template) for a, b in zip(own, given, strict=True))
        return replace(self, unseen=self.unseen._replace(templates=tuple(joined)))

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """As JSON. The numbers are added to `arrays`."""
        transitions, emissions = self.tables
        arrays["transitions"], arrays["emissions"] = transitions, emissions.data
        arrays["emission_tags"], arrays["emission_starts"] = emissions.indices, emissions.indptr
        templates = []
        if self.unseen is not None:
            arrays["log_normalizers"] = self.unseen.log_normalizers
            for index, entry in enumerate(self.unseen.templates):
                arrays[f"weights_{index}"], arrays[f"typical_{index}"] = (
                    entry.weights,
                    entry.typical,
                )
                built_in = entry.template is not None and entry.template is _BUILT_IN.get(
                    entry.name
                )
                templates.append(
                    {"name": entry.name, "built_in": built_in, "categories": entry.categories}
                )
        return {"tables": {"templates": templates, "anchors": self.anchors, "paths": self.paths}}

    @classmethod
    def rebuild(
        cls, description: dict[str, Any], arrays: dict[str, Any], corpus: Corpus, num_tags: int
    ) -> "FittedTables":
        entries = (arrays["emissions"], arrays["emission_tags"], arrays["emission_starts"])
        emissions = sparse.csr_array(entries, (len(corpus.vocabulary), num_tags))
        emissions.check_format(full_check=True)
        if set(arrays["transitions"].shape) != {num_tags + 1}:
            raise ValueError("its transitions have the wrong shape")
        templates = tuple(
            TemplateWeights(
                entry["name"],
                _BUILT_IN[entry["name"]] if entry["built_in"] else None,
                tuple(entry["categories"]),
                arrays[f"weights_{index}"],
                arrays[f"typical_{index}"],
            )
            for index, entry in enumerate(description["tables"]["templates"])
        )
        return cls(
            Tables(arrays["transitions"], emissions),
            WordFeatures(templates, arrays["log_normalizers"]) if templates else None,
            tuple(description["tables"]["anchors"]),
            tuple(description["tables"]["paths"]),
        )
