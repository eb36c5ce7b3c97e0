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


def most_common_tags(corpus: Corpus, tags: NDArray, rng: np.random.Generator) -> NDArray:
    """[word types] the most common of each word's [tokens] tags, with ties broken at random."""
    pairs, counts = np.unique(corpus.words.astype(np.int64) << 16 | tags, return_counts=True)
    words = pairs >> 16
    ranked = np.lexsort((counts + rng.random(len(counts)), words))
    return pairs[ranked[np.cumsum(np.bincount(words)) - 1]] & 0xFFFF


def has_one_tag_per_word(corpus: Corpus, tags: NDArray) -> bool:
    word_tags = np.empty(len(corpus.vocabulary), tags.dtype)
    word_tags[corpus.words] = tags
    return np.array_equal(word_tags[corpus.words], tags)
