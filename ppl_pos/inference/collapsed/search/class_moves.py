"""Moves of whole classes: mergers, splits, and exchanges of groups of words.

A sampler moves one word at a time, so it cannot join two classes of nouns to make room for the
adjectives. With classes to spare, each kind of word finds its own, and mergers choose among them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.search.clustering import COLD, Clustering
from ppl_pos.inference.collapsed.search.text import CountedText

_SETTLING = (1.0, 1.0, 1.0, 0.3, COLD)  # temperatures
_SPLITTING = (0.3, 0.2, 0.1, 0.0)  # a word of n tokens has the temperature n to these powers
_GROUP_HEAT = np.geomspace(0.3, 0.03, 15)  # a token
_SHARE_AT_ONCE = 4  # of the mergers that are still to be made, one in so many needs no new gains


def settled(
    text: CountedText, tags: NDArray, num_tags: int, rng: np.random.Generator
) -> Clustering:
    """At a local optimum near these [words] tags, so that two scores can be compared."""
    return Clustering(text, tags, num_tags, rng).sweep(*_SETTLING)


def merged(text: CountedText, tags: NDArray, num_tags: int, rng: np.random.Generator) -> NDArray:
    """[words] tags below `num_tags`, by the mergers of highest gain."""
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
    """[words] tags of twice as many classes. Each class parts in two, then words move freely."""
    text, tags = clustering.text, 2 * clustering.tags + rng.integers(2, size=len(clustering.tags))
    halves = Clustering(text, tags, 2 * clustering.num_tags, rng)
    halves.sweep(*(text.tokens**power for power in _SPLITTING), paired=True)
    return halves.sweep(1.0, 1.0).tags


def exchanged(
    text: CountedText, groups: NDArray, tags: NDArray, num_tags: int, rng: np.random.Generator
) -> NDArray:
    """[words] tags after an annealed exchange of whole [words] groups, each of which has one."""
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    clustering = Clustering(text.grouped(groups), tags[first], num_tags, rng)
    before, sizes = clustering.score(), clustering.text.tokens
    scale = np.sqrt(sizes * sizes.mean())  # the odds between classes grow with a group's size
    clustering.sweep(*(heat * scale for heat in _GROUP_HEAT), COLD, COLD)
    return clustering.tags[groups] if clustering.score() > before else tags


def improved(clustering: Clustering, cycles: int, rng: np.random.Generator) -> Clustering:
    """The best after so many cycles of splitting every class, merging back, and exchanging."""
    text, num_tags = clustering.text, clustering.num_tags
    for _ in range(cycles):
        halves = split(clustering, rng)
        tags = exchanged(text, halves, merged(text, halves, num_tags, rng), num_tags, rng)
        clustering = max(clustering, settled(text, tags, num_tags, rng), key=Clustering.score)
    return clustering


def _compact(tags: NDArray) -> NDArray:
    return (np.cumsum(np.bincount(tags) > 0) - 1)[tags]
