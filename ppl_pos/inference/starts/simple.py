"""Where a chain starts."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus

InitStrategy: TypeAlias = Callable[[Corpus, int, np.random.Generator], NDArray[np.integer]]
"""Takes the corpus, the number of tags and a generator. Returns [tokens] tags."""


def init_by_frequency(corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Return starting tags: one each for the most frequent words, and random ones for the rest.

    All tokens of a word get the same tag. This is the start of Blunsom and Cohn (2011), after Clark
    (2003).

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        rng: The source of random numbers.

    Examples:
        >>> import numpy as np
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.inference import init_by_frequency
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> init_by_frequency(corpus, 3, np.random.default_rng(0)).tolist()
        [0, 1, 0, 2]
    """
    word_tags = rng.integers(num_tags, size=len(corpus.vocabulary))
    word_tags[:num_tags] = np.arange(num_tags)[: len(word_tags)]
    return word_tags[corpus.words]


def init_at_random(corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Return a random starting tag for every token.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        rng: The source of random numbers.

    Examples:
        >>> import numpy as np
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.inference import init_at_random
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> init_at_random(corpus, 3, np.random.default_rng(0)).shape
        (4,)
    """
    return rng.integers(num_tags, size=len(corpus.words))
