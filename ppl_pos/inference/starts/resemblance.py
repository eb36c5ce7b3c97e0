"""A start in which each class already resembles the words that a dictionary gives it.

From any other start the free words settle first, and a class's few prototypes are left stranded
among words of another kind.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.constraints import AllowedTags, Dictionary

_NEIGHBOURS = 300


def init_by_resemblance(
    dictionary: Dictionary, corpus: Corpus, num_tags: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """[tokens] for each word, the allowed class whose seed words have the most alike neighbours.

    A class that has no word in the dictionary is seeded with one of the most frequent free words.
    """
    allowed = AllowedTags.of_words(dictionary, corpus.vocabulary, num_tags)
    masks, listed = allowed.masks[allowed.sets, :num_tags], allowed.sets > 0
    seeds = listed[:, None] * masks / masks.sum(axis=1, keepdims=True)
    for tag, word in zip(np.flatnonzero(~seeds.any(axis=0)), np.flatnonzero(~listed), strict=False):
        seeds[word, tag] = 1.0
    profiles = _neighbour_profiles(corpus)
    centres = profiles.T @ seeds
    similarity = profiles @ (centres / (np.linalg.norm(centres, axis=0) + 1e-12))
    tie_breaks = 1e-9 * rng.random(similarity.shape)
    return np.where(masks > 0, similarity + tie_breaks, -1.0).argmax(axis=1)[corpus.words]


def _neighbour_profiles(corpus: Corpus) -> sparse.csr_array:
    """[word types, neighbours] sqrt p(word to the left | word), and the same to the right."""
    rare, edge = _NEIGHBOURS, _NEIGHBOURS + 1
    neighbours, ends = np.minimum(corpus.words, rare), np.cumsum(corpus.lengths)
    left, right = np.roll(neighbours, 1), np.roll(neighbours, -1)
    left[ends - corpus.lengths] = right[ends - 1] = edge
    words, columns = np.tile(corpus.words, 2), np.concatenate([left, right + edge + 1])
    return sparse.csr_array((1 / corpus.frequencies[words], (words, columns))).sqrt()
