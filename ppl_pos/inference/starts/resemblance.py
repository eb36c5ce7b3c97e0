"""A start in which each class already resembles the words that a dictionary gives it.

From any other start the free words settle first, and a class's few prototypes are left stranded
among words of another kind.
"""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.neighbours import neighbour_profiles, uncovered_words
from ppl_pos.inference.collapsed.blocks import AllowedTags, Dictionary


def init_by_resemblance(
    dictionary: Dictionary, corpus: Corpus, num_tags: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Give each word the allowed class whose seed words have the most similar neighbours.

    From any other start the free words settle first, and a class's few prototypes are left stranded
    among words of another kind.

    A class that has no word in the dictionary is seeded with a frequent free word. The last ones,
    which are the spare classes, get those of the kinds that the dictionary lacks.
    """
    allowed = AllowedTags.of_words(dictionary, corpus.vocabulary, num_tags)
    masks, listed = allowed.masks[allowed.sets, :num_tags], allowed.sets > 0
    seeds = listed[:, None] * masks / masks.sum(axis=1, keepdims=True)
    if len(empty := np.flatnonzero(~seeds.any(axis=0))):
        free = [*uncovered_words(corpus, seeds), *np.flatnonzero(~listed)[: len(empty)].tolist()]
        for tag, word in zip(empty[::-1], dict.fromkeys(free), strict=False):
            seeds[word, tag] = 1.0
    profiles = neighbour_profiles(corpus)
    centres = profiles.T @ seeds
    similarity = profiles @ (centres / (np.linalg.norm(centres, axis=0) + 1e-12))
    tie_breaks = 1e-9 * rng.random(similarity.shape)
    return np.where(masks > 0, similarity + tie_breaks, -1.0).argmax(axis=1)[corpus.words]
