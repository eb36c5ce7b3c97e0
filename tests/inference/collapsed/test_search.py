"""The moves of whole classes, against a naive count and on texts with known classes."""

import itertools
from collections import Counter
from math import log

import jax
import numpy as np
import pytest
from helpers import fixed
from numpyro import handlers
from numpyro.infer import MCMC

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.analysis import score
from ppl_pos.corpus.word_functions import shape_of
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.inference.collapsed import base_sampler
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.search import clustering
from ppl_pos.inference.collapsed.search.clustering import (
    Clustering,
    CountedText,
    exchanged,
    improved,
    merged,
)
from ppl_pos.models import pyp_hmm, pyp_shape_hmm
from ppl_pos.runtime.arrays import first_of_each


def five_kinds():
    """Verbs of the second kind can end a sentence. Returns the text, and each word's kind."""
    rng = np.random.default_rng(0)

    def phrase():
        return "dan" if rng.random() < 0.5 else "dn"

    patterns = [phrase() + rng.choice([f"v{phrase()}", f"w{phrase()}", "w"]) for _ in range(400)]
    text = [[f"{kind}{rng.integers(4)}" for kind in pattern] for pattern in patterns]
    corpus = Corpus.from_sentences(text)
    return corpus, np.array(["danvw".index(word[0]) for word in corpus.vocabulary])


CORPUS, KINDS = five_kinds()
# With four classes, the verbs should share one. If adjectives and nouns do, no word will move.
RIGHT, STUCK = np.array([[0, 1, 2, 3, 3], [0, 1, 1, 2, 3]])[:, KINDS]


def one_table_a_dish(pairs, log_base):
    """Customers (restaurant, dish) arrive in turn, with discount 1/2 and concentration 1."""
    dishes, customers, tables, total = Counter(), Counter(), Counter(), 0.0
    for restaurant, dish in pairs:
        seen = dishes[restaurant, dish]
        total += log(seen - 0.5) if seen else log(1 + tables[restaurant] / 2) + log_base
        total -= log(customers[restaurant] + 1)
        tables[restaurant] += not seen
        dishes[restaurant, dish] += 1
        customers[restaurant] += 1
    return total


def dirichlet(pairs, concentration):
    """Pairs (tag, value) arrive in turn. The base is how often each value is among them."""
    values, counts, total = Counter(value for _, value in pairs), Counter(), 0.0
    for tag, value in pairs:
        prior = concentration * values[value] / len(pairs)
        total += log((counts[tag, value] + prior) / (counts[tag] + concentration))
        counts.update([tag, (tag, value)])
    return total


def with_lengths(corpus, num_tags):
    """The shape model, and once for each word its length, near the lengths of all words."""
    tags = handlers.trace(pyp_shape_hmm).get_trace(corpus, num_tags)["tags"]["value"]
    lengths = corpus.types.map(len)
    shared = m.pitman_yor("shared", m.uniform_words(lengths), discount=0.0, concentration=1.0)
    length = m.pitman_yor("length", shared, [m.TAG[0]], discount=0.0, concentration=7.0)
    m.sample("lengths", m.Emission(length, tags[first_of_each(corpus.words)]), obs=lengths.words)


def naive_score(text, tag_of, num_tags):
    tokens, bigrams, total = [(tag_of[w], w) for words in text for w in words], Counter(), 0.0
    for words in text:
        for first, second in itertools.pairwise([-1, *map(tag_of.get, words), -1]):
            total += log((bigrams[first, second] + 0.3) / (bigrams[first] + 0.3 * (num_tags + 1)))
            bigrams.update([first, (first, second)])
    letters = [((tag_of[w], a), b) for w in tag_of for a, b in itertools.pairwise(f"${w}$")]
    backed_off = [(tag, letter) for (tag, _), letter in set(letters)]
    return (
        total
        + one_table_a_dish([(tag, shape_of(word)) for tag, word in tokens], -log(3))
        + dirichlet([(tag, len(word)) for word, tag in tag_of.items()], 7.0)
        + one_table_a_dish(tokens, 0.0)
        + one_table_a_dish(letters, 0.0)
        + one_table_a_dish(backed_off, -log(len({letter for _, letter in letters})))
    )


@pytest.fixture(scope="module")
def babble():
    """A random text's counts, and the naive score of any [words] tags."""
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("abc1."), rng.integers(1, 5))) for _ in range(40)]
    text = [[str(word) for word in rng.choice(words, rng.integers(1, 9))] for _ in range(40)]
    corpus = Corpus.from_sentences(text)

    def naive(tags, num_tags):
        return naive_score(text, dict(zip(corpus.vocabulary, tags.tolist(), strict=True)), num_tags)

    return CountedText.of(Program(with_lengths, (corpus, 2), {}).structure), naive


@pytest.fixture(scope="module")
def toy():
    return CountedText.of(Program(pyp_hmm, (CORPUS, 4), {}).structure)


@pytest.mark.parametrize(("size", "num_tags"), [(1, 3), (4, 3), (2, 18)])
def test_gains_and_scores_are_those_of_a_naive_count(babble, size, num_tags):
    (text, naive), rng = babble, np.random.default_rng(0)
    groups = np.arange(len(text.tokens)) // size
    first = rng.integers(num_tags, size=groups.max() + 1)
    clustering = Clustering(text.grouped(groups), first, num_tags, rng)
    before = clustering.score() - naive(first[groups], num_tags)
    tags = clustering.sweep(5.0).tags
    here, gains = naive(tags[groups], num_tags), clustering.gains()
    assert (tags != first).any() and clustering.score() - here == pytest.approx(before)
    for group, tag in itertools.product(range(0, len(tags), 3), (0, 1, num_tags - 1)):
        there = naive(np.where(groups == group, tag, tags[groups]), num_tags)
        assert gains[group, tag] == pytest.approx(there - here, rel=0.02, abs=0.3)


def test_no_merger_is_better_by_a_naive_count(babble):
    (text, naive), rng = babble, np.random.default_rng(0)
    tags = np.arange(len(text.tokens)) % 6
    each = (np.where(tags == b, a, tags) for a, b in itertools.combinations(range(6), 2))
    found = merged(text, tags, 5, rng)  # whole classes are exchanged too
    assert naive(found, 5) >= max(naive(own, 5) for own in each) and found.max() < 5


def test_a_split_with_a_merger_leaves_a_mode_that_words_cannot(toy):
    rng = np.random.default_rng(0)
    stuck = Clustering(toy, STUCK, 4, rng)
    assert np.array_equal(stuck.sweep(*[1.0] * 20).tags, STUCK)
    assert score(improved(stuck, 3, rng).tags, RIGHT).one_to_one == 1


def test_a_group_moves_as_one(toy):
    groups = 2 * RIGHT + np.array([int(word[1]) % 2 for word in CORPUS.vocabulary])
    tags = np.where(groups == 5, 1, RIGHT)  # half of the nouns are with the adjectives
    assert score(exchanged(toy, groups, tags, 4, np.random.default_rng(0)), RIGHT).one_to_one == 1


def last_tags(kernel, start):
    mcmc = MCMC(kernel, num_warmup=12, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.key(0), CORPUS, 4, init_params={"tags": start[CORPUS.words]})
    return np.asarray(mcmc.get_samples()["tags"][0])[first_of_each(CORPUS.words)]


@pytest.mark.parametrize("searches", [True, False])
@pytest.mark.matrix
def test_the_search_is_what_frees_a_chain(searches, monkeypatch):
    monkeypatch.setattr(KernelConfig, "damping", lambda *_: 0.0)
    tags = last_tags(TypeGibbs(fixed(pyp_hmm), anneal=searches), STUCK)
    assert score(tags, RIGHT if searches else STUCK).one_to_one == 1


def test_the_program_overrules_a_search_that_went_wrong(monkeypatch):
    searches = []

    def astray(clustering, cycles, rng):
        searches.append(cycles)
        return Clustering(clustering.text, STUCK, 4, rng)

    monkeypatch.setattr(base_sampler, "improved", astray)
    monkeypatch.setattr(KernelConfig, "damping", lambda *_: 0.0)
    tags = last_tags(TokenGibbs(fixed(pyp_hmm), type_sweeps=10), RIGHT)
    assert len(searches) == 1 and np.array_equal(tags, RIGHT)


@pytest.mark.parametrize(
    "config", [KernelConfig(True, anneal=True), KernelConfig(False, 20, anneal=True)]
)
def test_no_kept_draw_follows_a_search(config):
    for warmup in range(config.type_sweeps, 60):
        turns = [sweep for sweep in range(200) if config.searches(sweep, warmup)]
        assert len(turns) == (warmup >= 6) and all(sweep < warmup for sweep in turns)


def test_words_that_the_program_ties_are_searched_as_one():
    def by_number(corpus, num_tags):
        """Against the evidence: the words of a kind have different numbers."""
        numbers = corpus.map(lambda word: word[1])
        prior = m.pitman_yor("prior", m.uniform_tags(num_tags))
        tags = m.sample("number_tags", m.WordTags(prior, numbers))[numbers.words]
        emission = m.pitman_yor("emission", m.uniform_words(corpus), [m.TAG[0]])
        m.sample("words", m.Emission(emission, tags), obs=corpus.words)

    text, groups = CountedText.tied(Program(by_number, (CORPUS, 3), {}).structure)
    numbers = CORPUS.map(lambda word: word[1])
    assert np.array_equal(groups, numbers.words) and text.types.tolist() == [5] * 4
    assert np.array_equal(text.tokens, numbers.frequencies)
    assert np.array_equal(text.bigrams.toarray(), numbers._bigrams().toarray())


def test_shares_of_the_words_move_alike_on_any_number_of_cores(babble, monkeypatch):
    monkeypatch.setattr(clustering, "_FEWEST_SHARED", 0)
    monkeypatch.setattr(clustering, "_RARE_SHARE", 0.05)
    monkeypatch.setattr(clustering, "_RUN", 2)
    (text, naive), ends = babble, []
    first = np.arange(len(text.tokens)) % 5
    for count in (1, 3):
        monkeypatch.setattr(clustering, "cores", lambda count=count: count)
        found = Clustering(text, first, 5, np.random.default_rng(0))
        before = found.score()
        ends.append(found.sweep(1.0, 1.0, 0.01).tags)
        assert found.score() - before == pytest.approx(naive(ends[-1], 5) - naive(first, 5))
        assert found.score() > before + 20
    assert np.array_equal(*ends)
