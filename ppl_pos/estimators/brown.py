"""Brown clustering (Brown et al. 1992), with the window of Liang (2005).

Words enter by frequency. Whenever there are K + 1 clusters, the two whose merger loses the least
mutual information become one. The last K are then merged into a tree. Among the words so far,

    information = sum_cd f(n_cd) - sum_c m_c log n_c + a constant,

where m_c counts the ends of those words' bigrams that lie in c, and n_c all of c's tokens.
A merger's gain is kept up to date count by count, so a word costs time in proportion to K times
the number of clusters beside it, and then K**2 comparisons.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.estimators.clusters import (
    BigramGraph,
    NeighbourCounts,
    build_graph,
    hmm_of_clusters,
    n_log_n,
    no_neighbours,
    tally_neighbours,
)
from ppl_pos.estimators.problem import EstimatedHMM, Problem
from ppl_pos.runtime.arrays import blocks_of
from ppl_pos.runtime.console import tracked
from ppl_pos.runtime.jit import compiled, entry_point, inlined

_WORDS_AT_ONCE = 1000  # between two chances of a checkpoint


class _Window(NamedTuple):
    """The current clusters: K + 1 slots, and a last one for the boundary, which never merges."""

    slot_of: NDArray[np.int64]  # [V + 1] or -1 before the word enters
    sizes: NDArray[np.int64]  # [slots] n_c, or 0 for a free slot
    ends: NDArray[np.int64]  # [slots] m_c
    after: NDArray[np.int64]  # [slots, slots] n_cd
    before: NDArray[np.int64]  # its transpose
    shared: NDArray[np.float64]  # [slots, slots] with its transpose: a merger's gain from others
    gains: NDArray[np.float64]  # [K + 1, K + 1] of each merger, above the diagonal
    stale: NDArray[np.bool_]  # [slots] whose gains are out of date
    tally: NeighbourCounts
    group_of: NDArray[np.int64]  # [V] words of different groups are never merged
    groups: NDArray[np.int64]  # [slots]


def brown(problem: Problem) -> EstimatedHMM:
    """Cluster the words into K classes, and merge those into a binary tree."""
    corpus, num_classes = problem.corpus, problem.num_tags
    bigrams = corpus._bigrams()
    graph = build_graph(bigrams)
    window = _empty_window(graph, num_classes)
    batches = np.array_split(np.arange(len(corpus.vocabulary)), problem.iterations)
    if saved := problem.resume(
        lambda: [window.slot_of[:-1], window.shared, window.gains, window.stale],
        lambda *arrays: _is_window(sum(map(len, batches[: problem.done])), *arrays),
        scheduled=True,
    ):
        window.slot_of[:-1], window.shared[:], window.gains[:], window.stale[:] = saved
        _recount(graph, bigrams, window)
    for number in problem.remaining():
        waiting = batches[number][window.slot_of[batches[number]] < 0]
        for first in range(0, len(waiting), _WORDS_AT_ONCE):
            _enter_words(graph, window, waiting[first : first + _WORDS_AT_ONCE])
            problem.offer()
        problem.report()

    slot_of_word = window.slot_of[:-1].copy()
    (path_of_slot,) = _merge_into_trees(graph, window)
    class_of_slot = np.zeros(len(window.sizes), np.int64)
    class_of_slot[list(path_of_slot)] = np.arange(num_classes)
    tables = hmm_of_clusters(bigrams, class_of_slot[slot_of_word], num_classes)
    return EstimatedHMM(tables, settled=True, paths=tuple(path_of_slot.values()))


def paths_within(
    bigrams: sparse.csr_array, group_of: NDArray, num_classes: int, progress: bool
) -> list[str]:
    """Cluster words only with others of their group. Return each word's path in its group's tree.

    group_of: [V] by falling frequency, with no more groups than classes.
    """
    graph = build_graph(bigrams)
    window = _empty_window(graph, num_classes)
    window.group_of[:] = group_of
    for block in tracked(list(blocks_of(len(group_of), _WORDS_AT_ONCE)), "splitting", progress):
        _enter_words(graph, window, np.arange(block.start, block.stop))
    slots, trees = window.slot_of[:-1].tolist(), _merge_into_trees(graph, window)
    path_of_slot = {slot: path for tree in trees for slot, path in tree.items()}
    return [path_of_slot[slot] for slot in slots]


def _empty_window(graph: BigramGraph, num_classes: int) -> _Window:
    slots = num_classes + 2
    slot_of = np.full(len(graph.frequencies), -1)
    slot_of[-1] = slots - 1
    return _Window(
        slot_of,
        sizes=np.zeros(slots, np.int64),
        ends=np.zeros(slots, np.int64),
        after=np.zeros((slots, slots), np.int64),
        before=np.zeros((slots, slots), np.int64),
        shared=np.zeros((slots, slots)),
        gains=np.full((slots - 1, slots - 1), -np.inf),
        stale=np.zeros(slots, bool),
        tally=no_neighbours(slots),
        group_of=np.zeros(len(slot_of) - 1, np.int64),
        groups=np.zeros(slots, np.int64),
    )


def _is_window(
    least: int, slot_of: NDArray, shared: NDArray, gains: NDArray, stale: NDArray
) -> bool:
    """Tell whether saved arrays could be the window after at least `least` words have entered."""
    clusters, entered = len(gains), int(np.count_nonzero(slot_of != -1))
    slots = slot_of[:entered]
    if entered < least or not np.all((slots >= 0) & (slots < clusters)):
        return False
    used, known = np.bincount(slots, minlength=clusters) > 0, ~stale[:clusters]
    mergers = np.triu(np.outer(used, used), 1)
    has_its_gain = np.where(mergers, np.isfinite(gains), gains == -np.inf)
    return bool(
        used.sum() == min(entered, clusters - 1)
        and has_its_gain[np.ix_(known, known)].all()
        and np.isfinite(shared).all()
    )


def _recount(graph: BigramGraph, bigrams: sparse.csr_array, window: _Window) -> None:
    """Rebuild an empty window's counts from its slots. They index a table, so none is loaded."""
    pairs, words = bigrams.tocoo(), np.flatnonzero(window.slot_of[:-1] >= 0)
    first, second = window.slot_of[pairs.row], window.slot_of[pairs.col]
    inside = (first >= 0) & (second >= 0)
    np.add.at(window.after, (first[inside], second[inside]), pairs.data[inside])
    window.before[:] = window.after.T
    window.ends[:] = window.after.sum(axis=0) + window.after.sum(axis=1)
    np.add.at(window.sizes, window.slot_of[words], graph.frequencies[words])


def _merge_into_trees(graph: BigramGraph, window: _Window) -> list[dict[int, str]]:
    """Merge each group into a tree. Returns the bit path of each slot, from left to right."""
    trees = {int(slot): {int(slot): ""} for slot in np.flatnonzero(window.sizes)}
    for _ in range(len(trees) - len(np.unique(window.group_of))):
        kept, freed = _merge_best(graph, window, len(window.slot_of) - 2)
        branches = zip("01", (trees[kept], trees.pop(freed)), strict=True)
        trees[kept] = {slot: bit + path for bit, tree in branches for slot, path in tree.items()}
    return list(trees.values())


@entry_point
def _enter_words(graph: BigramGraph, window: _Window, words: NDArray[np.int64]) -> None:
    tally, clusters = window.tally, len(window.gains)
    for word in words:
        slot = window.sizes[:clusters].argmin()
        window.sizes[slot], window.stale[slot] = graph.frequencies[word], True
        window.groups[slot] = window.group_of[word]
        for other in tally.classes[: tally_neighbours(graph.left, word, window.slot_of, tally)]:
            _add(graph.n_log_n, window, other, slot, tally.counts[other])
        tally.counts[:] = 0
        window.slot_of[word] = slot  # only now, so that a word beside itself counts once
        for other in tally.classes[: tally_neighbours(graph.right, word, window.slot_of, tally)]:
            _add(graph.n_log_n, window, slot, other, tally.counts[other])
        tally.counts[:] = 0
        if word >= clusters - 1:
            _merge_best(graph, window, word)


@entry_point
def _merge_best(graph: BigramGraph, window: _Window, latest_word: int) -> tuple[int, int]:
    """Merge the best pair of clusters. Returns the slot that is kept, and the freed one."""
    f = graph.n_log_n
    kept, freed = _best_pair(f, window)
    if window.sizes[kept] < window.sizes[freed]:  # the smaller has fewer counts to move
        kept, freed = freed, kept
    for other in range(len(window.sizes)):
        target = kept if other == freed else other
        count = window.after[freed, other]
        _add(f, window, freed, other, -count)
        _add(f, window, kept, target, count)
        count = window.before[freed, other]
        _add(f, window, other, freed, -count)
        _add(f, window, target, kept, count)
    alone = (
        window.slot_of[latest_word] == freed
        and window.sizes[freed] == graph.frequencies[latest_word]
    )
    for word in range(latest_word if alone else 0, latest_word + 1):
        if window.slot_of[word] == freed:
            window.slot_of[word] = kept
    window.sizes[kept] += window.sizes[freed]
    window.sizes[freed] = 0
    window.shared[freed, :], window.shared[:, freed] = 0.0, 0.0  # what is left is rounding error
    window.stale[kept] = window.stale[freed] = True
    return kept, freed


@inlined
def _add(f: NDArray, window: _Window, first: Any, second: Any, count: int) -> None:
    """Change n_cd, and with it the gain of merging c, or d, with any third cluster."""
    if count == 0:
        return
    old = window.after[first, second]
    if first != second:
        _update_shared(f, window.shared[first], window.before[second], second, old, old + count)
        _update_shared(f, window.shared[second], window.after[first], first, old, old + count)
    window.after[first, second] = window.before[second, first] = old + count
    window.ends[first] += count
    window.ends[second] += count
    window.stale[first] = window.stale[second] = True


@compiled
def _update_shared(
    f: NDArray, shared: NDArray, counts: NDArray, neighbour: int, old: int, new: int
) -> None:
    """Update a cluster's gain from merging with each other one, as one count changes.

    Two clusters with x and y bigrams beside one neighbour gain f(x + y) - f(x) - f(y).
    """
    unchanged, alone = shared[neighbour], n_log_n(f, new) - n_log_n(f, old)
    for other in range(len(shared)):
        shared[other] += n_log_n(f, counts[other] + new) - n_log_n(f, counts[other] + old) - alone
    shared[neighbour] = unchanged  # bigrams within a merger are counted apart


@compiled
def _best_pair(f: NDArray, window: _Window) -> tuple[int, int]:
    clusters = len(window.gains)
    for a in range(clusters):
        if window.stale[a]:
            for b in range(clusters):
                if b > a or not window.stale[b]:
                    window.gains[min(a, b), max(a, b)] = _gain(f, window, a, b)
    window.stale[:] = False
    best, pair = -np.inf, (0, 0)
    for a in range(clusters):
        row = window.gains[a, a + 1 :]
        for b in range(len(row)):
            if row[b] > best:
                best, pair = row[b], (a, a + 1 + b)
    return pair


@inlined
def _gain(f: NDArray, window: _Window, a: int, b: int) -> float:
    """Return the change in mutual information if clusters a and b were merged."""
    size_a, size_b = window.sizes[a], window.sizes[b]
    if size_a == 0 or size_b == 0 or window.groups[a] != window.groups[b]:
        return -np.inf
    aa, ab, ba, bb = window.after[a, a], window.after[a, b], window.before[a, b], window.after[b, b]
    within = (
        n_log_n(f, aa + ab + ba + bb)
        - n_log_n(f, aa)
        - n_log_n(f, ab)
        - n_log_n(f, ba)
        - n_log_n(f, bb)
    )
    log_size = n_log_n(f, size_a + size_b) / (size_a + size_b)
    growth = window.ends[a] * (log_size - n_log_n(f, size_a) / size_a)
    growth += window.ends[b] * (log_size - n_log_n(f, size_b) / size_b)
    return window.shared[a, b] + window.shared[b, a] + within - growth
