"""Exchange clustering (Kneser and Ney 1993), annealed as in mkcls (Och 1999).

Each word in turn moves to a class, by the likelihood that `clusters` gives. mkcls escapes local
optima by threshold accepting. Here the first passes draw each class at a falling temperature,
unless there is a start to keep.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import xlogy

from ppl_pos.corpus.type_tags import most_common_tags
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
from ppl_pos.runtime.jit import compiled, entry_point, inlined

_ANNEALED_SHARE = 0.6  # of the passes; the rest are greedy
_FIRST_TEMPERATURE = 1.0  # a word with n tokens is drawn at this times sqrt(n)
_LARGE_TEXT = 500_000  # tokens, above which annealing visits rare words less often
_COOLER_IF_LARGE = 0.12  # with fewer visits, a cooler start ends higher
_LONGEST_WAIT = 16  # passes between visits of a word that occurs once, in a large text


class _Clustering(NamedTuple):
    """The class of each word, with the class bigram counts. Class K is the boundary's."""

    class_of: NDArray[np.int64]  # [V + 1]
    sizes: NDArray[np.int64]  # [K + 1] tokens
    after: NDArray[np.int64]  # [K + 1, K + 1] how often the column's class follows the row's
    before: NDArray[np.int64]  # its transpose, so that both are read along rows
    right: NeighbourCounts
    left: NeighbourCounts
    scores: NDArray[np.float64]  # [K]


class _Pass(NamedTuple):
    """The settings of one pass over the words."""

    allowed: NDArray[np.bool_]  # [V, K]
    temperature: float
    words: NDArray[np.int64]  # to visit
    uniforms: NDArray[np.float64]  # [V]


def exchange(problem: Problem) -> EstimatedHMM:
    """Cluster the words into K classes by moving one word at a time."""
    corpus, allowed = problem.corpus, problem.allowed_tags()
    bigrams = corpus._bigrams()
    graph = build_graph(bigrams)
    clustering = _count(bigrams, _first_classes(problem), problem.num_tags)
    annealed = (
        _ANNEALED_SHARE * problem.iterations if problem.anneal and problem.start is None else 0
    )
    repeats, moves = bigrams.diagonal(), 1
    if saved := problem.resume(
        lambda: [clustering.class_of[:-1], np.array(moves, np.int64)],
        lambda classes, _: _are_allowed(classes, allowed),
        scheduled=annealed > 0,
    ):
        clustering, moves = _count(bigrams, saved[0], problem.num_tags), int(saved[1])

    heat, waits = _annealing(corpus.frequencies)

    def is_still() -> bool:
        return moves == 0 and problem.done - 1 >= annealed  # the last pass had no temperature

    for number in problem.remaining(until=is_still):
        temperature = heat * (1 - number / annealed) if number < annealed else 0.0
        uniforms = problem.rng.random(len(corpus.vocabulary))
        due = ((np.arange(len(waits)) + number) % waits == 0) | (temperature == 0)
        plan = _Pass(allowed, temperature, np.flatnonzero(due), uniforms)
        moves = _visit_words(graph, repeats, clustering, plan)
        problem.report(_log_likelihood(graph, clustering))
    return EstimatedHMM(
        hmm_of_clusters(bigrams, clustering.class_of[:-1], problem.num_tags), moves == 0
    )


def _annealing(frequencies: NDArray) -> tuple[float, NDArray[np.int64]]:
    """Return the first temperature, and [word types] the passes between visits of each word.

    In a large text, rare words cost most of the time, and only follow the others.
    """
    if frequencies.sum() <= _LARGE_TEXT:
        return _FIRST_TEMPERATURE, np.ones_like(frequencies)
    waits = np.ceil(_LONGEST_WAIT / np.sqrt(np.maximum(frequencies, 1))).astype(np.int64)
    return _COOLER_IF_LARGE * _FIRST_TEMPERATURE, waits


def _first_classes(problem: Problem) -> NDArray[np.int64]:
    """Return [word types] classes: the start's, or else random with the top K words apart."""
    allowed = problem.allowed_tags()
    classes = problem.rng.integers(problem.num_tags, size=len(allowed))
    classes[: problem.num_tags] = np.arange(problem.num_tags)
    if problem.start is not None:
        classes = most_common_tags(problem.corpus.words, problem.start, problem.rng)
    for word in np.flatnonzero(~allowed[np.arange(len(allowed)), classes]):
        classes[word] = problem.rng.choice(np.flatnonzero(allowed[word]))
    return classes


def _are_allowed(classes: NDArray, allowed: NDArray) -> bool:
    words, num_classes = allowed.shape
    in_range = 0 <= classes.min() <= classes.max() < num_classes
    return bool(in_range and allowed[np.arange(words), classes].all())


def _count(bigrams: sparse.csr_array, word_classes: NDArray, num_classes: int) -> _Clustering:
    class_of, pairs = np.append(word_classes, num_classes).astype(np.int64), bigrams.tocoo()
    after = np.zeros((num_classes + 1, num_classes + 1), np.int64)
    np.add.at(after, (class_of[pairs.row], class_of[pairs.col]), pairs.data)
    tallies = no_neighbours(num_classes + 1), no_neighbours(num_classes + 1)
    scores = np.empty(num_classes)
    return _Clustering(class_of, after.sum(axis=1), after, after.T.copy(), *tallies, scores)


def _log_likelihood(graph: BigramGraph, clustering: _Clustering) -> float:
    words = _total(graph.frequencies)  # with the boundary, which is its class's one word
    return float(_total(clustering.after) - 2 * _total(clustering.sizes) + words)


def _total(counts: NDArray) -> float:
    return xlogy(counts, counts).sum()


@entry_point
def _visit_words(graph: BigramGraph, repeats: NDArray, clustering: _Clustering, plan: _Pass) -> int:
    """Make one pass, and count the words that moved.

    repeats: [V + 1] how often each word follows itself.
    """
    moves = 0
    for word in plan.words:
        old, tokens = clustering.class_of[word], graph.frequencies[word]
        if clustering.sizes[old] == tokens:  # no class is left empty
            continue
        clustering.class_of[word] = -1
        rights = tally_neighbours(graph.right, word, clustering.class_of, clustering.right)
        lefts = tally_neighbours(graph.left, word, clustering.class_of, clustering.left)
        counts = _Word(tokens, repeats[word], rights, lefts)
        _shift(clustering, counts, old, -1)
        _score(graph.n_log_n, clustering, counts)
        temperature = plan.temperature * np.sqrt(tokens)
        new = _choose(clustering.scores, plan.allowed[word], old, temperature, plan.uniforms[word])
        _shift(clustering, counts, new, 1)
        clustering.class_of[word] = new
        clustering.right.counts[:], clustering.left.counts[:] = 0, 0
        moves += new != old
    return moves


class _Word(NamedTuple):
    tokens: int
    repeats: int
    rights: int  # classes in the tally
    lefts: int


@inlined
def _shift(clustering: _Clustering, word: _Word, target: int, sign: int) -> None:
    """Add the tallied word to a class, or take it out."""
    for other in clustering.right.classes[: word.rights]:
        clustering.after[target, other] += sign * clustering.right.counts[other]
        clustering.before[other, target] += sign * clustering.right.counts[other]
    for other in clustering.left.classes[: word.lefts]:
        clustering.after[other, target] += sign * clustering.left.counts[other]
        clustering.before[target, other] += sign * clustering.left.counts[other]
    clustering.after[target, target] += sign * word.repeats
    clustering.before[target, target] += sign * word.repeats
    clustering.sizes[target] += sign * word.tokens


@compiled
def _score(f: NDArray, clustering: _Clustering, word: _Word) -> None:
    """Fill `scores` with the gain in log likelihood from adding the tallied word to each class."""
    scores, right, left = clustering.scores, clustering.right, clustering.left
    for k in range(len(scores)):
        # All three kinds of bigram land on n_kk, which the loops below take one at a time.
        size, n, r, s = clustering.sizes[k], clustering.after[k, k], right.counts[k], left.counts[k]
        scores[k] = (
            n_log_n(f, n + r + s + word.repeats)
            - n_log_n(f, n + r)
            - n_log_n(f, n + s)
            + n_log_n(f, n)
        )
        scores[k] -= 2 * (n_log_n(f, size + word.tokens) - n_log_n(f, size))
    for other in right.classes[: word.rights]:
        _add_gains(f, scores, clustering.before[other], right.counts[other])
    for other in left.classes[: word.lefts]:
        _add_gains(f, scores, clustering.after[other], left.counts[other])


@inlined
def _add_gains(f: NDArray, scores: NDArray, counts: NDArray, added: int) -> None:
    for k in range(len(scores)):
        scores[k] += n_log_n(f, counts[k] + added) - n_log_n(f, counts[k])


@inlined
def _choose(scores: NDArray, allowed: NDArray, old: int, temperature: float, uniform: float) -> int:
    """Draw an allowed class at this temperature, or at 0 take the best."""
    best = old
    for k in range(len(scores)):
        if allowed[k] and scores[k] > scores[best] + 1e-7:  # rounding must not keep words moving
            best = k
    if temperature == 0:
        return best
    highest, total = scores[best], 0.0
    for k in range(len(scores)):
        log_odds = (scores[k] - highest) / temperature
        total += np.exp(log_odds) if allowed[k] and log_odds > -15 else 0.0
        scores[k] = total
    for k in range(len(scores)):
        if scores[k] > uniform * total:
            return k
    return best
