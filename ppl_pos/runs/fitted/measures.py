"""What a run keeps of a model of random measures, and its form on disk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import numpyro
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.tables import Tables, column_shares
from ppl_pos.inference.collapsed.posterior_measures import fit_measures
from ppl_pos.inference.collapsed.sites import levels_of
from ppl_pos.inference.collapsed.structure import Feature, Level, Structure
from ppl_pos.measures import Emission, TagSequence
from ppl_pos.measures.context import OUTCOME, Context
from ppl_pos.measures.forward_words import draw_words
from ppl_pos.measures.hierarchy import (
    Counts,
    Measure,
    PitmanYor,
    Spelled,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.measures.transition_tables import predictive_table
from ppl_pos.measures.word_probabilities import log_new_words


@dataclass(frozen=True, eq=False)
class FittedMeasures:
    """With the features and the hyperparameters, it is enough to go on sampling without code."""

    transitions: PitmanYor  # with counts
    emissions: PitmanYor  # with counts
    features: tuple[Feature, ...]
    hyperparameters: NDArray  # [chains, draws, levels, 2] in the order of `Structure.levels`
    anchors: ClassVar[tuple[str, ...]] = ()
    paths: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of_chain(
        cls, structure: Structure, chains: Chains, hyperparameters: NDArray, seed: int
    ) -> "FittedMeasures":
        tags, last = chains.classes[chains.chosen], hyperparameters[chains.chosen, -1]
        return cls(*fit_measures(structure, tags, last, seed), structure.features, hyperparameters)

    @property
    def num_tags(self) -> int:
        return self.transitions.uniform.size - 1

    @property
    def spells(self) -> bool:
        return isinstance(self.emissions.foot, Spelled)

    def structure(self, corpus: Corpus, word_ids: NDArray) -> Structure:
        """The program over a part of its text. word_ids: [its word types] in the whole."""
        foot = self.emissions.foot
        return Structure(
            corpus,
            self.num_tags,
            levels_of(self.transitions),
            levels_of(self.emissions),
            characters=levels_of(foot.characters) if isinstance(foot, Spelled) else (),
            reverse=isinstance(foot, Spelled) and foot.reverse,
            features=tuple(f._replace(values=f.values[word_ids]) for f in self.features),
        )

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        """A word keeps the classes that it has in the run."""
        return Tables(predictive_table(self.transitions), column_shares(words_by_class))

    def new_words(self, corpus: Corpus) -> Callable[[Sequence[str]], NDArray[np.float64]]:
        return partial(log_new_words, self.emissions, num_tags=self.num_tags)

    def program(self, lengths: ArrayLike) -> None:
        tags = numpyro.sample("tags", TagSequence(self.transitions, lengths))
        numpyro.sample("words", Emission(self.emissions, tags))

    def replicate(self, tags: NDArray, chain: int, rng: np.random.Generator) -> NDArray:
        """From empty restaurants: given their counts, any model would copy the text's frequencies.

        The spelling keeps its counts. A prior one would repeat a few words by accident.
        """
        first = len(self.transitions.chain)
        pairs = rng.choice(self.hyperparameters[chain])[first:].tolist()
        fresh = self.emissions.with_hyperparameters(pairs).emptied()
        return np.array(draw_words(fresh, rng, tags))

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """As JSON. The counts are added to `arrays`."""
        arrays["hyperparameters"] = self.hyperparameters
        arrays |= {f"feature_{index}": f.values for index, f in enumerate(self.features)}
        return {
            "transitions": _describe(self.transitions, arrays),
            "emissions": _describe(self.emissions, arrays),
            "features": [
                [[level.name, _describe_given(level.given), level.dirichlet] for level in f.levels]
                for f in self.features
            ],
        }

    @classmethod
    def rebuild(
        cls, description: dict[str, Any], arrays: dict[str, Any], corpus: Corpus, num_tags: int
    ) -> "FittedMeasures":
        bases = {
            "tags": uniform_tags(num_tags),
            "words": uniform_words(corpus),
            "characters": uniform_chars(corpus),
        }
        transitions = _rebuild(description["transitions"], arrays, bases)
        emissions = _rebuild(description["emissions"], arrays, bases)
        features = tuple(
            _rebuild_feature(levels, arrays[f"feature_{index}"], corpus)
            for index, levels in enumerate(description.get("features", ()))
        )
        last = [[m.discount, m.concentration] for m in (*transitions.chain, *emissions.hierarchy)]
        draws = arrays.get("hyperparameters", np.array([[last]]))  # format 1 has just the last
        if draws.shape[2:] != (len(last) + sum(len(f.levels) for f in features), 2):
            raise ValueError("its hyperparameters have the wrong shape")
        return cls(transitions, emissions, features, draws)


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
        "given": _describe_given(measure.given),
        "discount": measure.discount,
        "concentration": measure.concentration,
        "counts": array,
        "base": _describe(measure.base, arrays),
    }


def _describe_given(given: tuple[Context, ...]) -> list[list]:
    return [[part.sequence, part.offset] for part in given]


def _rebuild(description: dict[str, Any], arrays: dict[str, Any], bases: dict[str, Any]) -> Any:
    if "uniform" in description:
        return bases[description["uniform"]]
    if "spelled_by" in description:
        return Spelled(_rebuild(description["spelled_by"], arrays, bases), description["reverse"])
    given = _rebuild_given(description["given"])
    *keys, customers, tables = arrays[description["counts"]]
    return PitmanYor(
        description["name"],
        _rebuild(description["base"], arrays, bases),
        given,
        description["discount"],
        description["concentration"],
        Counts(dict(zip((*given, OUTCOME), keys, strict=True)), customers, tables),
    )


def _rebuild_given(given: list[list]) -> tuple[Context, ...]:
    return tuple(Context(*part) for part in given)


def _rebuild_feature(levels: list[list], values: NDArray, corpus: Corpus) -> Feature:
    if values.shape != (len(corpus.vocabulary),) or values.min() < 0:
        raise ValueError("a feature does not fit its vocabulary")
    rebuilt = (Level(name, _rebuild_given(given), dirichlet) for name, given, dirichlet in levels)
    return Feature(tuple(rebuilt), values, int(values.max()) + 1)
