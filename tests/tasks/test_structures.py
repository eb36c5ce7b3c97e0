"""Each dynamic program against enumeration, and each program's gradient by finite differences."""

import math
from collections import Counter
from functools import partial
from itertools import combinations, pairwise, product

import jax
import numpy as np
import pytest

from ppl_pos.alignment import pairs
from ppl_pos.alignment import templates as alignment_templates
from ppl_pos.alignment.bitext import read_bitext
from ppl_pos.alignment.decoding import Posteriors, links_of
from ppl_pos.alignment.forward_backward import UNLINKED, expect_direction
from ppl_pos.alignment.objective import AgreementObjective
from ppl_pos.alignment.pairs import Sides, directions_of
from ppl_pos.alignment.program import word_aligner
from ppl_pos.grammar import templates as grammar_templates
from ppl_pos.grammar.program import all_choices, valence_grammar
from ppl_pos.grammar.trees import (
    FLAT,
    GO_ON,
    STOP,
    TreePrior,
    ValenceTables,
    best_heads,
    expect_trees,
    harmonic_counts,
)
from ppl_pos.segmentation import templates as segment_templates
from ppl_pos.segmentation.forward_backward import best_ends, expect_segments
from ppl_pos.segmentation.program import unigram_segmenter
from ppl_pos.segmentation.utterances import Utterances
from ppl_pos.tasks.choices import choose
from ppl_pos.tasks.training import TaskObjective


def random_logs(*shapes):
    rng = np.random.default_rng(0)
    return tuple(rng.normal(size=shape) for shape in shapes)


def by_enumeration(logs, items):
    """items: for each, {structure: (its fixed log weight, its events as (table, index))}."""
    total, counts, best = 0.0, [np.zeros_like(table) for table in logs], []
    for structures in items:
        weights = {
            structure: math.exp(fixed + sum(logs[table][index] for table, index in events))
            for structure, (fixed, events) in structures.items()
        }
        evidence = sum(weights.values())
        for structure, (_, events) in structures.items():
            for table, index in events:
                counts[table][index] += weights[structure] / evidence
        total, best = total + math.log(evidence), [*best, *max(weights, key=weights.get)]
    return total, counts, best


def assert_same(found, total, counts):
    assert found[0] == pytest.approx(total)
    for ours, theirs in zip(found[1], counts, strict=True):
        assert ours.ravel() == pytest.approx(theirs.ravel(), abs=1e-9)


def test_segmentations():
    lines = ["abab", "b", "abaabbababab"]
    text = Utterances.of(lines)
    logs = tuple(3 * table for table in random_logs(len(text.segments), 2))

    def cuts(line):
        for inner in (c for n in range(len(line)) for c in combinations(range(1, len(line)), n)):
            words = [line[a:b] for a, b in pairwise([0, *inner, len(line)])]
            if max(map(len, words)) <= 10:
                events = [(0, text.segments.index(word)) for word in words] + [(1, 0)] * len(words)
                ends = tuple(i in (*inner, len(line)) for i in range(1, len(line) + 1))
                yield ends, (-sum(len(word) ** 1.6 for word in words), [*events, (1, 1)])

    total, counts, best = by_enumeration(logs, [dict(cuts(line)) for line in lines])
    assert_same(expect_segments(text.lengths, logs, text.spans), total, counts)
    assert best_ends(text.lengths, logs, text.spans).tolist() == best


def is_projective_tree(heads):
    def descends(word, ancestor):
        for _ in range(len(heads) + 1):
            if word in (ancestor, 0):
                return word == ancestor
            word = heads[word - 1]
        return False

    arcs = list(enumerate(heads, start=1))
    return heads.count(0) == 1 and all(
        descends(d, 0) and all(descends(w, h) for w in range(min(d, h) + 1, max(d, h)))
        for d, h in arcs
    )


@pytest.mark.parametrize("prior", [FLAT, TreePrior(*random_logs((3,), (3, 2, 3)), per_word=-0.7)])
def test_trees(prior):
    sentences = [[0, 1, 2, 1, 0], [2], [1, 0, 0], [2, 2]]
    logs = ValenceTables(*random_logs(3, (3, 2, 3), (3, 2, 2, 2)))

    def trees(tags):
        for heads in filter(is_projective_tree, product(range(len(tags) + 1), repeat=len(tags))):
            events = [(0, tags[heads.index(0)])]
            for (head, tag), side in product(enumerate(tags, start=1), (0, 1)):
                dependents = [
                    d for d, h in enumerate(heads, start=1) if h == head and (d > head) == side
                ]
                events += [(1, (tag, side, tags[d - 1])) for d in dependents]
                events += [(2, (tag, side, int(n == 0), GO_ON)) for n in range(len(dependents))]
                events.append((2, (tag, side, int(not dependents), STOP)))
            weights = np.broadcast_to(prior.root, 3), np.broadcast_to(prior.attach, (3, 2, 3))
            fixed = sum(weights[table][index] for table, index in events if table < 2)
            passed = sum(abs(h - d) - 1 for d, h in enumerate(heads, start=1) if h)
            yield heads, (fixed + prior.per_word * passed, events)

    items = [dict(trees(tags)) for tags in sentences]
    assert [len(item) for item in items] == [143, 1, 7, 2]
    total, counts, best = by_enumeration(logs, items)
    tags, lengths = np.concatenate(sentences), np.array(list(map(len, sentences)))
    assert_same(expect_trees(lengths, logs, tags, prior), total, counts)
    assert best_heads(lengths, logs, tags, prior).tolist() == best
    ties = ValenceTables(*map(np.zeros_like, logs))
    assert is_projective_tree(tuple(best_heads(lengths[:1], ties, tags[:5]).tolist()))


def test_the_harmonic_start():
    root, attach, stop = ValenceTables.of(harmonic_counts(np.arange(3), np.array([3]), 3))
    assert root + attach.sum(axis=(0, 1)) == pytest.approx(np.ones(3))
    assert attach[1, 0, 0] == pytest.approx(2 * attach[2, 0, 0])
    assert stop[..., STOP].sum(axis=2) == pytest.approx(np.ones((3, 2)))
    assert stop[..., GO_ON].sum(axis=2) == pytest.approx(attach.sum(axis=2))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("markov", [False, True])
def test_links(markov, reverse, monkeypatch):
    monkeypatch.setattr(pairs, "_CELLS_IN_CACHE", 20)
    lines = [("a", "zy"), ("hbh", "w"), ("abcdefgabcde", "xyx"), ("abcde", "wv")]
    bitext = [
        (list(words), list(given)) if reverse else (list(given), list(words))
        for given, words in lines
    ]
    sides = Sides.of(bitext)
    frequencies = sides.frequencies()
    paired = sides.cooccurrences()
    paired.data[::3] = False  # these words fall to the rest
    paired.eliminate_zeros()
    direction = directions_of(sides, paired, frequencies)[reverse]
    logs = random_logs(len(direction.pairs), (3, 11))[: 1 + markov]
    ids, counts = {pair[:2]: n for n, pair in enumerate(direction.pairs)}, frequencies[reverse]
    assert len(direction.parts) > 1

    def share(given, word):
        rest = sum(counts[other] for other in counts if (given, other) not in ids)
        return 1 if (given, word) in ids else counts[word] / rest

    def links(given, words):
        sources = len(given)
        for chosen in product(range(sources + 1), repeat=len(words)):
            linked = [([None, *given][i], word) for i, word in zip(chosen, words, strict=True)]
            events = [(0, ids.get(pair, ids[pair[0], None])) for pair in linked]
            fixed = sum(math.log(1 - UNLINKED if i else UNLINKED) for i in chosen)
            fixed += sum(math.log(share(*pair)) for pair in linked)
            for old, new in pairwise([0, *filter(None, chosen), sources + 1]):
                options = [new] if new > sources else range(1, sources + 1)
                if not markov:
                    fixed -= math.log(len(options))
                    continue
                jump = np.clip(new - old, -5, 5)
                kind = 2 if new > sources else int(old > 0)
                alike = Counter(np.clip(np.array(range(1, max(options) + 1)) - old, -5, 5))[jump]
                fixed, events = fixed - math.log(alike), [*events, (1, (kind, jump + 5))]
            yield chosen, (fixed, events)

    total, expected, _ = by_enumeration(logs, [dict(links(*line)) for line in lines])
    assert_same(expect_direction(direction, logs, direction.words.ids), total, expected)


def test_competitive_thresholding_keeps_only_runs_from_the_best_link():
    posteriors = np.array([[0.9, 0.6, 0.1, 0.5], [0.1, 0.1, 0.8, 0.1], [0.7, 0.1, 0.1, 0.3]])
    cells = (np.pad(side, [(0, 0), (1, 0)]).ravel() for side in (posteriors.T, posteriors))
    found = links_of(Posteriors(np.array([[4, 3]]), *cells), "both", 0.4)
    assert found == [[(0, 0), (0, 1), (1, 2)]]


BITEXT = read_bitext(["red house ||| casa roja 家", "the houses ||| las casas"], None, "lower")
SIDES = Sides.of(BITEXT)
DIRECTIONS = directions_of(SIDES, SIDES.cooccurrences(), SIDES.frequencies())
PROGRAMS = {
    "segment": (
        partial(unigram_segmenter, Utterances.of(["abab", "bab"])),
        segment_templates.built_in({"classes": {"a": "vowel", "b": "stop"}}),
    ),
    "parse": (
        partial(
            valence_grammar,
            all_choices(["DT", "NN", "VB"]),
            np.array([0, 1, 2, 2, 1]),
            np.array([3, 2]),
            prior=TreePrior(np.arange(3.0), 0.0, per_word=-0.5),
        ),
        grammar_templates.built_in({"nouns": "NN", "verbs": "VB"}),
    ),
    "align": (
        partial(word_aligner, DIRECTIONS, True),
        alignment_templates.built_in({"dictionary": [["red", "roja"]]}),
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_gradients_match_finite_differences(name):
    program, templates = PROGRAMS[name]
    choices, rng = choose("default", templates, 0.5), np.random.default_rng(0)
    with jax.enable_x64():
        objective = TaskObjective(partial(program, choices), choices)
        assert all(block.values.nnz for block in objective._measures_read[0].blocks[:3])
        point = 0.3 * rng.normal(size=objective.origin.shape)
        (value, gradient), (again, counts) = objective.log_joint(point), objective.expect(point)
        assert again == pytest.approx(float(value))
        assert np.allclose(objective.expected_log_joint(point, counts)[1], gradient)
        for step in 1e-5 * rng.normal(size=(3, len(point))):
            rise = objective.log_joint(point + step)[0] - objective.log_joint(point - step)[0]
            assert float(rise) == pytest.approx(2 * step @ np.asarray(gradient), rel=1e-5)


def test_agreement_counts_the_product_of_the_two_posteriors():
    choices = choose("none", {}, 1.0)
    with jax.enable_x64():
        objective = AgreementObjective(
            partial(word_aligner, DIRECTIONS, True, choices), choices, DIRECTIONS
        )
        point = np.random.default_rng(0).normal(size=objective.origin.shape)
        apart = objective.expect(point)[1]
        objective.agreement = True
        together = objective.expect(point)[1]
    forward = DIRECTIONS[0].pairs.index(("red", "roja", False))  # which meet just once
    reverse = DIRECTIONS[1].pairs.index(("roja", "red", True))
    both = pytest.approx(apart[0][forward] * apart[2][reverse])
    assert together[0][forward] == both and together[2][reverse] == both
    assert [counts.sum() for counts in together[::2]] == pytest.approx([5, 4])  # each word, once
