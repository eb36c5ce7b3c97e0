"""A start that several quick searches agree on. Each merges its way down from too many classes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.inference.collapsed.schedule import FIRST_DAMPING
from ppl_pos.inference.collapsed.search.clustering import (
    Clustering,
    CountedText,
    improved,
    merged,
    settled,
)
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.runtime.arrays import gather
from ppl_pos.runtime.threads import cores, in_threads

_FACTOR = 3  # a search starts with so many times the classes that are asked for
_MOST_SPARE = 100  # but with at most so many more
_SWEEPS = (8, 3, 3)  # before each round of mergers

_MOST_SEARCHES = 7
_EFFORT = 45_000_000  # of all searches together, in the units of `CountedText.effort`
_MOST_CYCLES, _CYCLES_EFFORT = 3, 60_000_000  # of splitting and merging the consensus


def merged_start(
    structure: Structure, rng: np.random.Generator, report: Callable[[str], None]
) -> NDArray[np.int16]:
    """Return [tokens] tags: the consensus of several searches, improved by splits and mergers."""
    (text, groups), num_tags = CountedText.tied(structure), structure.num_tags
    effort = text.effort(num_tags)
    count = int(np.clip(_EFFORT / effort, 1, _MOST_SEARCHES))
    seeds = rng.integers(2**63, size=count)

    def search(number: int, check_cancelled: Callable[[], None]) -> Clustering:
        def on_sweep() -> None:
            check_cancelled()
            report(f"merging classes, search {number + 1} of {count}")

        return merged_down(text, num_tags, np.random.default_rng(seeds[number]), on_sweep)

    found = in_threads(count, search, cores())
    best = found[0]
    if count > 1:
        tags = consensus(np.array([clustering.tags for clustering in found]), text.tokens, num_tags)
        best = settled(text, tags, num_tags, rng)
    tags = improved(best, min(_CYCLES_EFFORT // effort, _MOST_CYCLES), rng).tags
    return gather(tags.astype(np.int16), groups)


def merged_down(
    text: CountedText, num_tags: int, rng: np.random.Generator, on_sweep: Callable[[], None]
) -> Clustering:
    """Cluster the words into too many classes, and merge those in stages, under one annealing."""
    words = np.arange(len(text.tokens))
    most = max(min(_FACTOR * num_tags, num_tags + _MOST_SPARE, len(words)), num_tags)
    sizes = np.geomspace(most, num_tags, len(_SWEEPS) + 1).round().astype(int).tolist()
    dampings = np.linspace(FIRST_DAMPING, 0, sum(_SWEEPS), endpoint=False)
    tags = np.where(words < most, words, rng.integers(most, size=len(words)))
    for stage, stage_dampings in enumerate(np.split(dampings, np.cumsum(_SWEEPS[:-1]))):
        clustering = Clustering(text, tags, sizes[stage], rng)
        for damping in stage_dampings:
            clustering.sweep(text.tokens**damping)
            on_sweep()
        tags = merged(text, clustering.tags, sizes[stage + 1], rng)
    return settled(text, tags, num_tags, rng)


def consensus(taggings: NDArray, weights: NDArray, num_tags: int) -> NDArray[np.int64]:
    """Return [words] the tags nearest to all the [taggings, words], whatever their numbering.

    It is weighted k-means on each word's classes as indicators, from each tagging in turn.
    """
    count, num_words = taggings.shape
    columns, starts = (taggings.T + num_tags * np.arange(count)).ravel(), np.arange(num_words + 1)
    entries = np.ones(len(columns), np.float32), columns, count * starts
    points = sparse.csr_array(entries, (num_words, count * num_tags))

    def from_start(tags: NDArray) -> tuple[float, NDArray]:
        for _ in range(4):
            members = sparse.csc_array((weights, tags, starts), (num_tags, num_words))
            sizes = np.maximum(members.sum(axis=1), 1)
            centres = ((members @ points).toarray() / sizes[:, None]).astype(np.float32)
            nearness = 2 * (points @ centres.T) - np.sum(centres**2, axis=1)
            tags = nearness.argmax(axis=1)
        return nearness.max(axis=1) @ weights, tags

    return max(map(from_start, taggings), key=lambda pair: pair[0])[1]
