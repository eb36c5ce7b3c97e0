"""What a run keeps of a model of random measures, and its form on disk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import numpyro
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.tables import Tables, column_shares
from ppl_pos.measures import Emission, TagSequence
from ppl_pos.measures.context import OUTCOME, Context
from ppl_pos.measures.hierarchy import (
    Counts,
    Measure,
    PitmanYor,
    Spelled,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.measures.new_words import NewWords
from ppl_pos.measures.transition_tables import predictive_table


@dataclass(frozen=True, eq=False)
class FittedMeasures:
    transitions: PitmanYor  # with counts
    emissions: PitmanYor  # with counts
    anchors: ClassVar[tuple[str, ...]] = ()
    paths: ClassVar[tuple[str, ...]] = ()

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        """A word keeps the classes that it has in the run."""
        return Tables(predictive_table(self.transitions), column_shares(words_by_class))

    def new_words(self, corpus: Corpus) -> Callable[[Sequence[str]], NDArray[np.float64]]:
        scorer = NewWords(self.emissions, self.transitions.uniform.size - 1)
        return lambda words: np.array([scorer.log_probability(word) for word in words])

    def program(self, lengths: ArrayLike) -> None:
        tags = numpyro.sample("tags", TagSequence(self.transitions, lengths))
        numpyro.sample("words", Emission(self.emissions, tags))

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """As JSON. The counts are added to `arrays`."""
        return {
            "transitions": _describe(self.transitions, arrays),
            "emissions": _describe(self.emissions, arrays),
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
        return cls(
            _rebuild(description["transitions"], arrays, bases),
            _rebuild(description["emissions"], arrays, bases),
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
        "given": [[part.sequence, part.offset] for part in measure.given],
        "discount": measure.discount,
        "concentration": measure.concentration,
        "counts": array,
        "base": _describe(measure.base, arrays),
    }


def _rebuild(description: dict[str, Any], arrays: dict[str, Any], bases: dict[str, Any]) -> Any:
    if "uniform" in description:
        return bases[description["uniform"]]
    if "spelled_by" in description:
        return Spelled(_rebuild(description["spelled_by"], arrays, bases), description["reverse"])
    given = tuple(Context(*part) for part in description["given"])
    *keys, customers, tables = arrays[description["counts"]]
    return PitmanYor(
        description["name"],
        _rebuild(description["base"], arrays, bases),
        given,
        description["discount"],
        description["concentration"],
        Counts(dict(zip((*given, OUTCOME), keys, strict=True)), customers, tables),
    )
