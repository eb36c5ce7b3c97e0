"""Where a chain starts."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus

InitStrategy: TypeAlias = Callable[[Corpus, int, np.random.Generator], NDArray[np.integer]]
"""Takes the corpus, the number of tags and a generator. Returns [tokens] tags."""


def init_by_frequency(corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """A tag each for the most frequent words, and a random one for every other word.

    This is the start of Blunsom and Cohn (2011), after Clark (2003).
    """
    word_tags = rng.integers(num_tags, size=len(corpus.vocabulary))
    word_tags[:num_tags] = np.arange(num_tags)[: len(word_tags)]
    return word_tags[corpus.words]


def init_at_random(corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """A random tag for every token."""
    return rng.integers(num_tags, size=len(corpus.words))
