"""The anchor method, the two clusterings and Baum-Welch, each against something independent."""

import itertools
from collections import Counter
from math import log

import numpy as np
import pytest
from helpers import as_hmmlearn, random_tables, toy_text
from scipy import optimize, sparse

from ppl_pos import Corpus, InputError
from ppl_pos.estimators import baum_welch as bw
from ppl_pos.estimators.anchor import (
    anchor,
    anchor_from_bigrams,
    context_counts,
    convex_coefficients,
)
from ppl_pos.estimators.brown import brown
from ppl_pos.estimators.exchange import exchange
from ppl_pos.estimators.problem import Problem
from ppl_pos.hmm.forward_backward import log_likelihood


def problem_for(corpus, num_tags, iterations=10, **options):
    return Problem(corpus, num_tags, np.random.default_rng(0), iterations, **options)


def random_corpus(seed, types=18, sentences=120):
    rng = np.random.default_rng(seed)
    following = rng.dirichlet(np.full(types, 0.3), types)
    text = []
    for length in rng.integers(1, 12, sentences):
        words = [rng.integers(types)]
        while len(words) < length:
            words.append(rng.choice(types, p=following[words[-1]]))
        text.append([f"w{word}" for word in words])
    return Corpus.from_sentences(text)


def classes_of(estimate):
    return estimate.tables.emissions.toarray().argmax(axis=1)


@pytest.mark.parametrize("num_words", [12, 450])  # dense and sparse SVD
@pytest.mark.parametrize("method", ["random", "best-fit", "cca", "brown"])
def test_an_anchor_hmm_is_recovered_from_its_exact_moments(method, num_words):
    rng, num_tags = np.random.default_rng(1), 4
    start = rng.dirichlet(np.ones(num_tags))
    transitions = 0.5 * rng.dirichlet(np.ones(num_tags + 1), num_tags)
    transitions[range(num_tags), [1, 2, 3, 0]] += 0.5
    emissions = rng.random((num_words, num_tags)) ** 6 + 0.01
    # The Brown construction holds only where every word is an anchor.
    anchored = num_words if method == "brown" else num_tags
    emissions[:anchored] *= np.eye(num_tags)[np.arange(anchored) % num_tags]
    emissions /= emissions.sum(axis=0)

    visits = start @ np.linalg.inv(np.eye(num_tags) - transitions[:, :-1])
    tag_pairs = np.vstack([visits[:, None] * transitions, [*start, 0]])
    emitting = sparse.block_diag([emissions, [[1]]]).toarray()
    bigrams = sparse.csr_array(1e6 * emitting @ tag_pairs @ emitting.T)
    corpus = Corpus.from_sentences([[str(word) for word in range(num_words)]])
    found = anchor_from_bigrams(problem_for(corpus, num_tags, 1000), bigrams, False, method, ())

    order = np.argsort([int(word) % num_tags for word in found.anchors])
    assert sorted(int(word) % num_tags for word in found.anchors) == [0, 1, 2, 3]
    assert max(map(int, found.anchors)) < anchored
    assert np.allclose(found.tables.emissions.toarray()[:, order], emissions, atol=1e-6)
    recovered = found.tables.transitions[[*order, -1]][:, [*order, -1]]
    assert np.allclose(recovered, np.vstack([transitions, [*start, 0]]), atol=1e-3)


def test_frank_wolfe_agrees_with_a_general_solver():
    rng = np.random.default_rng(0)
    vertices, targets = rng.normal(size=(5, 7)), rng.normal(size=(20, 7))
    allowed = (rng.random((20, 5)) < 0.7) | np.eye(5, dtype=bool)[0]
    found = convex_coefficients(vertices @ vertices.T, targets @ vertices.T, allowed)
    for target, mask, coefficients in zip(targets, allowed, found, strict=True):
        # A heavy last equation makes the non-negative solution sum to 1.
        matrix = np.vstack([vertices[mask].T, np.full(mask.sum(), 1e5)])
        assert np.allclose(coefficients[mask], optimize.nnls(matrix, [*target, 1e5])[0], atol=1e-6)
        assert not coefficients[~mask].any()


def test_spelling_is_a_tenth_as_long_as_the_contexts():
    bigrams = sparse.csr_array([[0, 3, 0], [0, 0, 3], [4, 0, 0]])
    counts = context_counts(bigrams, sparse.csr_array([[1.0, 1.0], [0.0, 1.0]])).toarray()
    assert counts[0] == pytest.approx([0, 3, 0, 0, 0, 4, 0.5 / 2**0.5, 0.5 / 2**0.5])


def test_anchors_are_frequent_words_unless_the_user_names_them():
    corpus = random_corpus(0, types=500, sentences=600)
    assert max(map(corpus.vocabulary.index, anchor(problem_for(corpus, 8, 1)).anchors)) < 300
    named = anchor(problem_for(corpus, 8, 1), anchors=[corpus.vocabulary[-1], corpus.vocabulary[5]])
    assert named.anchors[:2] == (corpus.vocabulary[-1], corpus.vocabulary[5])
    assert named.tables.emissions[[-1]].indices.tolist() == [0]


@pytest.mark.parametrize("method", ["random", "best-fit", "cca", "brown"])
@pytest.mark.parametrize("nouns", [3, 500])
def test_too_few_kinds_of_word_are_explained(method, nouns):
    corpus = Corpus.from_sentences([["the", f"noun{i}", "sleeps"] for i in range(nouns)])
    with pytest.raises(InputError, match=r"rank 3.*needs 4.*at most 3 tags"):
        anchor(problem_for(corpus, 4), hull=method)
    with pytest.raises(InputError, match="anchor 'noun1' are a mix"):
        anchor(problem_for(corpus, 3), hull=method, anchors=["noun0", "noun1"])


def word_pairs(corpus):
    sentences = corpus.decode(corpus.words)
    return Counter(pair for s in sentences for pair in itertools.pairwise(["$", *s, "$"]))


def information(corpus, pairs, clusters):
    """Return the mutual information of the clustered words' bigrams, at full cluster sizes."""
    cluster_of = {word: i for i, cluster in enumerate([*clusters, ["$"]]) for word in cluster}
    sizes, counts = Counter(), Counter()
    for (first, second), count in pairs.items():
        sizes[cluster_of.get(first)] += count
        if first in cluster_of and second in cluster_of:
            counts[cluster_of[first], cluster_of[second]] += count
    return sum(n * log(n / sizes[a] / sizes[b]) for (a, b), n in counts.items())


@pytest.mark.parametrize(("seed", "num_tags"), [(0, 1), (1, 4), (2, 7), (3, 18)])
def test_brown_makes_the_mergers_that_a_naive_search_does(seed, num_tags):
    corpus = random_corpus(seed)
    pairs = word_pairs(corpus)

    def merge_best(clusters):
        options = [(clusters - {a, b}) | {a | b} for a, b in itertools.combinations(clusters, 2)]
        return max(options, key=lambda option: information(corpus, pairs, option))

    clusters = set()
    for word in corpus.vocabulary:
        clusters.add(frozenset([word]))
        clusters = merge_best(clusters) if len(clusters) > num_tags else clusters
    nodes = set(clusters)
    while len(clusters) > 1:
        clusters = merge_best(clusters)
        nodes |= clusters

    found = brown(problem_for(corpus, num_tags))
    path_of = dict(zip(corpus.vocabulary, np.array(found.paths)[classes_of(found)], strict=True))
    prefixes = {path[:end] for path in found.paths for end in range(len(path) + 1)}
    assert {frozenset(w for w in path_of if path_of[w].startswith(p)) for p in prefixes} == nodes
    assert list(found.paths) == sorted(set(found.paths))


@pytest.mark.parametrize("anneal", [True, False])
def test_exchange_ends_where_no_single_move_helps(anneal):
    corpus = random_corpus(4)
    pairs, problem = word_pairs(corpus), problem_for(corpus, 4, 50, anneal=anneal)
    found = exchange(problem)
    classes = classes_of(found)

    def score(classes):
        words = np.array(corpus.vocabulary)
        return information(corpus, pairs, [words[classes == k] for k in range(4)])

    moved = [np.where(np.arange(18) == w, k, classes) for w in range(18) for k in range(4)]
    assert found.settled and max(map(score, moved)) == pytest.approx(score(classes))
    assert np.all(np.diff(problem.objectives) > -1e-9) != anneal
    of_the_hmm = log_likelihood(found.tables, corpus.words, corpus.lengths)
    assert problem.objectives[-1] == pytest.approx(of_the_hmm)


def test_baum_welch_takes_the_steps_of_hmmlearn(monkeypatch):
    corpus = Corpus.from_sentences(toy_text(30)[0])
    start = random_tables(np.random.default_rng(0), len(corpus.vocabulary), 3)
    monkeypatch.setattr(bw, "first_counts", lambda problem: start)
    problem = problem_for(corpus, 3, iterations=6)
    found = bw.baum_welch(problem).tables

    peer = as_hmmlearn(start, n_iter=6, tol=-np.inf)
    symbols = np.insert(corpus.words, np.cumsum(corpus.lengths), len(corpus.vocabulary))
    peer.fit(symbols[:, None], corpus.lengths + 1)
    assert problem.objectives == pytest.approx(list(peer.monitor_.history))
    assert np.allclose(found.transitions, [*peer.transmat_[:-1], peer.startprob_])
    assert np.allclose(found.emissions.toarray(), peer.emissionprob_[:-1, :-1].T)
