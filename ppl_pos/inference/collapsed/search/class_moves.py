"""Moves of whole classes: mergers, splits, and exchanges of groups of words.

A sampler moves one word at a time, so it cannot join two classes of nouns to make room for the
adjectives. With classes to spare, each kind of word finds its own, and mergers choose among them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.search.clustering import COLD, Clustering
from ppl_pos.inference.collapsed.search.text import CountedText

_SETTLING = (1.0, 1.0, 1.0, 0.3, COLD)  # the temperatures of the sweeps that find a local optimum
_SPLITTING = (0.3, 0.2, 0.1, 0.0)  # a word of n tokens has the temperature n to these powers
_GROUP_HEAT = np.geomspace(0.3, 0.03, 15)  # temperatures for each token of a group
_SHARE_AT_ONCE = 4  # of the mergers that are still to be made, one in so many needs no new gains


def settled(
    text: CountedText, tags: NDArray, num_tags: int, rng: np.random.Generator
) -> Clustering:
    """Return a clustering at a local optimum near these [words] tags, so that scores compare."""
    return Clustering(text, tags, num_tags, rng).sweep(*_SETTLING)


def merged(text: CountedText, tags: NDArray, num_tags: int, rng: np.random.Generator) -> NDArray:
    """Merge classes, best gain first, until there are `num_tags`. Returns [words] tags."""
    tags = _compact(tags)
    classes, merged_into = text.grouped(tags), np.arange(tags.max() + 1)
    groups = classes
    while (count := len(classes.tokens)) > num_tags:
        kept, free = np.arange(count), np.ones(count, bool)
        gains, pairs = Clustering(classes, kept, count, rng).gains(), np.triu_indices(count, 1)
        wanted = math.ceil((count - num_tags) / _SHARE_AT_ONCE)
        for first, second in np.column_stack(pairs)[np.argsort(-gains[pairs], kind="stable")]:
            if free[first] and free[second]:
                kept[second], free[[first, second]] = first, False
                if (wanted := wanted - 1) == 0:
                    break
        kept = _compact(kept)
        classes, merged_into = classes.grouped(kept), kept[merged_into]
    return Clustering(groups, merged_into, num_tags, rng).sweep(COLD, COLD).tags[tags]


def split(clustering: Clustering, rng: np.random.Generator) -> NDArray:
    """Split each class in two, and then let words move freely. Returns [words] tags."""
    text, tags = clustering.text, 2 * clustering.tags + rng.integers(2, size=len(clustering.tags))
    halves = Clustering(text, tags, 2 * clustering.num_tags, rng)
    halves.sweep(*(text.tokens**power for power in _SPLITTING), paired=True)
    return halves.sweep(1.0, 1.0).tags


def exchanged(
    text: CountedText, groups: NDArray, tags: NDArray, num_tags: int, rng: np.random.Generator
) -> NDArray:
    """Move whole [words] groups between classes, with annealing. Returns [words] tags.

    The words of a group must have the same tag. If the score does not rise, the tags stay.
    """
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    clustering = Clustering(text.grouped(groups), tags[first], num_tags, rng)
    before, sizes = clustering.score(), clustering.text.tokens
    scale = np.sqrt(sizes * sizes.mean())  # the odds between classes grow with a group's size
    clustering.sweep(*(heat * scale for heat in _GROUP_HEAT), COLD, COLD)
    return clustering.tags[groups] if clustering.score() > before else tags


def improved(clustering: Clustering, cycles: int, rng: np.random.Generator) -> Clustering:
    """Split every class, merge back and exchange, so many times. Returns the best clustering."""
    text, num_tags = clustering.text, clustering.num_tags
    for _ in range(cycles):
        halves = split(clustering, rng)
        tags = exchanged(text, halves, merged(text, halves, num_tags, rng), num_tags, rng)
        clustering = max(clustering, settled(text, tags, num_tags, rng), key=Clustering.score)
    return clustering


def _compact(tags: NDArray) -> NDArray:
    """Renumber the classes so that none is empty."""
    return (np.cumsum(np.bincount(tags) > 0) - 1)[tags]
