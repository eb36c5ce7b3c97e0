"""What a run keeps of a model of random measures, and its form on disk."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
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
from ppl_pos.measures import Emission, TagSequence, pitman_yor, spelled_by
from ppl_pos.measures.context import MARK, OUTCOME, Context
from ppl_pos.measures.forward_words import draw_words
from ppl_pos.measures.hierarchy import (
    Counts,
    Measure,
    Outcome,
    PitmanYor,
    Spelled,
    require_random,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.measures.transition_tables import predictive_table
from ppl_pos.measures.word_probabilities import log_new_words
from ppl_pos.runtime.checks import Finite, checked_array, checked_entry, require

_Given = list[tuple[str, int]]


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
        cls,
        description: dict[str, Any],
        arrays: dict[str, Any],
        corpus: Corpus,
        num_tags: int,
        chains: Chains,
    ) -> "FittedMeasures":
        transitions, emissions = (
            _rebuild(checked_entry(description, key, dict), arrays, corpus, num_tags)
            for key in ("transitions", "emissions")
        )
        require_random(transitions, "tags", "'transitions'")
        require_random(emissions, "words", "'emissions'")
        _check_customers(transitions, len(corpus.words) + len(corpus.lengths))
        _check_customers(emissions, len(corpus.words))
        listed = checked_entry(description, "features", list[list[tuple[str, _Given, bool]]], [])
        features = tuple(
            _rebuild_feature(levels, arrays, f"feature_{index}", corpus)
            for index, levels in enumerate(listed)
        )
        measures = (*transitions.chain, *emissions.hierarchy)
        names = [level.name for level in (*measures, *(v for f in features for v in f.levels))]
        require(len(set(names)) == len(names), "two measures have one name")
        last = np.array([[m.discount, m.concentration] for m in measures])
        if "chosen_chain" not in description:  # format 1 has just the last
            arrays = arrays | {"hyperparameters": last[None, None]}
        shape = (len(chains.classes), None, len(names), 2)
        draws = checked_array(arrays, "hyperparameters", float, shape)
        check_hyperparameters(last)
        check_hyperparameters(draws)
        return cls(transitions, emissions, features, draws)


def check_hyperparameters(pairs: NDArray) -> None:
    """pairs: [..., 2]."""
    discounts, concentrations = pairs[..., 0], pairs[..., 1]
    require(
        np.all((discounts >= 0) & (discounts < 1) & (concentrations > 0)),
        "a discount or a concentration is out of range",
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
        "given": _describe_given(measure.given),
        "discount": measure.discount,
        "concentration": measure.concentration,
        "counts": array,
        "base": _describe(measure.base, arrays),
    }


def _describe_given(given: tuple[Context, ...]) -> list[list]:
    return [[part.sequence, part.offset] for part in given]


def _rebuild(
    description: dict[str, Any], arrays: dict[str, Any], corpus: Corpus, num_tags: int
) -> Any:
    """Through the functions that a program calls, which refuse what no program could declare."""
    entry = partial(checked_entry, description)
    if "uniform" in description:
        over = entry("uniform", Outcome)
        if over == "tags":
            return uniform_tags(num_tags)
        return uniform_words(corpus) if over == "words" else uniform_chars(corpus)
    if "spelled_by" in description:
        characters = _rebuild(entry("spelled_by", dict), arrays, corpus, num_tags)
        return spelled_by(characters, reverse=entry("reverse", bool))
    measure = _declare(
        entry("name", str),
        _rebuild(entry("base", dict), arrays, corpus, num_tags),
        entry("given", _Given),
        entry("discount", Finite),
        entry("concentration", Finite),
    )
    counts = _read_counts(measure, arrays, entry("counts", str), len(corpus.vocabulary), num_tags)
    return replace(measure, counts=counts)


def _declare(
    name: str, base: Measure, given: _Given, discount: float = 0.0, concentration: float = 1.0
) -> PitmanYor:
    contexts = tuple(Context(*part) for part in given)
    measure = pitman_yor(name, base, contexts, discount=discount, concentration=concentration)
    require(measure.given == contexts, f"the contexts of '{name}' are out of order")
    return measure


def _read_counts(
    measure: PitmanYor, arrays: dict[str, Any], name: str, num_words: int, num_tags: int
) -> Counts:
    parts = (*measure.given, OUTCOME)
    rows = checked_array(arrays, name, np.int64, (len(parts) + 2, None), MARK, 2**31)
    *keys, customers, tables = rows
    ranges = {"TAG": (0, num_tags - (measure.over != "tags")), "CHAR": (MARK, sys.maxunicode)}
    outcomes = {"tags": ranges["TAG"], "characters": ranges["CHAR"], "words": (0, num_words - 1)}
    for part, key in zip(parts, keys, strict=True):
        limits = outcomes[measure.over] if part == OUTCOME else ranges[part.sequence]
        checked_array({name: key}, name, np.int64, (None,), *limits)
    require(np.all((tables > 0) & (tables <= customers)), f"'{name}' has impossible tables")
    require(np.diff(rows[:-2, np.lexsort(keys)]).any(axis=0).all(), f"'{name}' has a dish twice")
    return Counts(dict(zip(parts, keys, strict=True)), customers, tables)


def _check_customers(measure: Any, events: int) -> None:
    """Each table is a customer one level down, or a word that is spelled and so ends once."""
    fault = f"the counts of '{measure.name}' do not add up"
    require(measure.counts.customers.sum() == events, fault)
    for upper, lower in pairwise(measure.hierarchy):
        keys, customers, _ = lower.counts
        seated = customers if upper.over == lower.over else customers[keys[OUTCOME] == MARK]
        require(seated.sum() == upper.counts.tables.sum(), fault)


def _rebuild_feature(
    levels: list[tuple[str, _Given, bool]], arrays: dict[str, Any], array: str, corpus: Corpus
) -> Feature:
    size = len(corpus.vocabulary)
    values = checked_array(arrays, array, np.int32, (size,), 0, size - 1)
    require(levels and not any(flag for *_, flag in levels[:-1]), f"'{array}' has wrong levels")
    measure: Any = uniform_words(corpus)
    for name, given, _ in reversed(levels):
        measure = _declare(name, measure, given)
    rebuilt = (
        Level(level.name, level.given, dirichlet)
        for level, (*_, dirichlet) in zip(measure.chain, levels, strict=True)
    )
    return Feature(tuple(rebuilt), values, int(values.max()) + 1)
