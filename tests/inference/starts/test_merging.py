"""The start that merges classes, and the default model that uses it."""

import itertools
from collections import Counter
from functools import partial
from math import log

import jax
import numpy as np
import pytest
from helpers import GOLD, SENTENCES, best_fit, fixed

import ppl_pos
from ppl_pos import Corpus
from ppl_pos.analysis import score
from ppl_pos.inference import TypeGibbs
from ppl_pos.inference.collapsed.program import Program
from ppl_pos.inference.starts.merge_gains import Merger
from ppl_pos.models import dirichlet_hmm, pyp_hmm, pyp_shape_hmm
from ppl_pos.models.pyp_shape_hmm import shape_of


def one_table_a_dish(pairs, log_base):
    """Customers (restaurant, dish) arrive in turn, with discount 1/2 and concentration 1."""
    dishes, customers, tables, total = Counter(), Counter(), Counter(), 0.0
    for restaurant, dish in pairs:
        seen = dishes[restaurant, dish]
        total += log(seen - 0.5) if seen else log(1 + tables[restaurant] / 2) + log_base(dish)
        total -= log(customers[restaurant] + 1)
        tables[restaurant] += not seen
        dishes[restaurant, dish] += 1
        customers[restaurant] += 1
    return total


def approximate_log_joint(text, tag_of):
    tokens = [(tag_of[word], word) for words in text for word in words]
    bigrams = [pair for s in text for pair in itertools.pairwise([-1, *map(tag_of.get, s), -1])]
    letters = [((tag_of[w], a), b) for w in tag_of for a, b in itertools.pairwise(f"${w}$")]
    distinct = {(before, letter) for (_, before), letter in letters}
    after_how_many = Counter(letter for _, letter in distinct)
    return (
        best_fit(bigrams)
        + best_fit([(tag, shape_of(word)) for tag, word in tokens])
        + one_table_a_dish(tokens, lambda word: 0.0)
        + one_table_a_dish(letters, lambda letter: log(after_how_many[letter] / len(distinct)))
    )


def test_each_merger_is_the_best_by_a_naive_count():
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("abc1."), rng.integers(1, 4))) for _ in range(60)]
    text = [[str(word) for word in rng.choice(words, rng.integers(1, 9))] for _ in range(60)]
    corpus = Corpus.from_sentences(text)
    merger = Merger(Program(pyp_shape_hmm, (corpus, 2), {}).structure)
    tags = first = np.arange(len(corpus.vocabulary)) % 10

    def log_joint(tags):
        return approximate_log_joint(text, dict(zip(corpus.vocabulary, tags.tolist(), strict=True)))

    for remaining in range(9, 1, -1):
        pairs = itertools.combinations(np.unique(tags), 2)
        tags = max((np.where(tags == b, a, tags) for a, b in pairs), key=log_joint)
        assert score(merger.merge(first, 10, remaining), tags).one_to_one == 1


@pytest.mark.parametrize("model", [pyp_shape_hmm, dirichlet_hmm, partial(pyp_hmm, order=2)])
def test_a_kernel_starts_from_merged_classes_of_its_own_program(model):
    kernel = TypeGibbs(fixed(model), init_strategy="merging")
    state = kernel.init(jax.random.key(0), 0, None, (Corpus.from_sentences(SENTENCES), 4), {})
    assert score(state.z["tags"], GOLD).one_to_one == 1


def test_the_merged_start_is_not_annealed_again():
    seen = []

    def kernel(program, **options):
        seen.append(options)
        return TypeGibbs(program, **options)

    options = {"model": fixed(pyp_hmm), "sweeps": 1, "chains": 1, "progress": False}
    run = ppl_pos.fit(SENTENCES, 4, kernel=kernel, init="merging", **options)
    assert seen == [{"anneal": False}] and score(run.classes, GOLD).one_to_one == 1
    assert TypeGibbs(pyp_hmm, init_strategy="merging")._moves.damping(0, num_warmup=100) == 0


def test_the_default_model_leaves_a_users_kernel_its_own_start():
    calls = []

    def start(corpus, num_tags, rng):
        calls.append(num_tags)
        return corpus.words % num_tags

    kernel = partial(TypeGibbs, init_strategy=start)
    ppl_pos.fit(SENTENCES, 4, kernel=kernel, order=2, sweeps=1, chains=1, progress=False)
    assert calls == [4]


def test_shapes():
    words = ["...", "«", "3rd", "१२", "猫", "हिन्दी", "e.g."]
    assert list(map(shape_of, words)) == ["punctuation"] * 2 + ["number"] * 2 + ["word"] * 3


@pytest.mark.parametrize("text", [[["a"]], [["a", "b"], ["."]]])
def test_the_default_on_as_many_tags_as_words(text):
    run = ppl_pos.fit(text, sum(map(len, text)), sweeps=2, chains=1, order=2, progress=False)
    assert run.tag(text) == [c.tolist() for c in np.split(run.classes, [2])][: len(text)]
