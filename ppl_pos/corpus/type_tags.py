"""Checking a tag for each token, and reducing those to a tag for each word type."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.runtime.arrays import as_table


def checked_start(corpus: Corpus, num_tags: int, start: ArrayLike) -> NDArray[np.int32]:
    """Check a user's initial tags, since compiled code trusts its indices."""
    tags = np.asarray(start)
    if (
        tags.shape != corpus.words.shape
        or tags.dtype.kind not in "iu"
        or not 0 <= tags.min() <= tags.max() < num_tags
    ):
        raise InputError(
            f"initial tags must be {len(corpus.words)} integers, one for each token, "
            f"from 0 to {num_tags - 1}"
        )
    return tags.astype(np.int32, copy=False)


def most_common_tags(groups: NDArray, tags: NDArray, rng: np.random.Generator) -> NDArray:
    """Return each group's most common tag, with ties broken at random. Both are [tokens]."""
    if (only := as_table(tags, groups)) is not None:
        return only.astype(np.int64)
    pairs, counts = np.unique(groups.astype(np.int64) << 16 | tags, return_counts=True)
    ranked = np.lexsort((counts + rng.random(len(counts)), pairs >> 16))
    return pairs[ranked[np.cumsum(np.bincount(pairs >> 16)) - 1]] & 0xFFFF


def has_one_tag_per_word(corpus: Corpus, tags: NDArray) -> bool:
    return as_table(tags, corpus.words) is not None
