"""What a sampler needs to know of a program, free of any probabilistic programming library."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.measures.context import Context


class Level(NamedTuple):
    """One measure, without its hyperparameters."""

    name: str
    given: tuple[Context, ...]
    dirichlet: bool  # whether the discount is always 0 and the base is uniform


class Feature(NamedTuple):
    """A further observation at each token, which is a function of its word."""

    levels: tuple[Level, ...]
    values: NDArray[np.int32]  # [word types]
    num_values: int


@dataclass(frozen=True, eq=False)
class Structure:
    """A hidden Markov model over a corpus. Each chain lists its most specific level first."""

    corpus: Corpus
    num_tags: int
    transitions: tuple[Level, ...]
    emissions: tuple[Level, ...]
    characters: tuple[Level, ...]  # none if the emissions have a uniform base
    reverse: bool  # whether words are spelled from the end
    features: tuple[Feature, ...]

    @property
    def levels(self) -> tuple[Level, ...]:
        """All levels, in the order of every array of hyperparameters."""
        features = (level for feature in self.features for level in feature.levels)
        return (*self.transitions, *self.emissions, *self.characters, *features)
