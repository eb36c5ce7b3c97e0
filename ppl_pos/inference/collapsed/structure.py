"""What a sampler needs to know of a program, free of any probabilistic programming library."""

import zlib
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

    def fingerprint(self) -> int:
        """31 bits that tell this structure from others."""
        corpus = self.corpus
        checksum = zlib.crc32(ascii((self.levels, self.reverse, corpus.vocabulary)).encode())
        for array in (corpus.words, corpus.lengths, *(feature.values for feature in self.features)):
            checksum = zlib.crc32(array.tobytes(), checksum)
        return checksum >> 1
