"""The joint move of table counts and hyperparameters, against enumeration."""

import math
from collections import Counter
from functools import partial

import brute_force
import numba
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from brute_force import Level, Model
from helpers import SENTENCES, in_matrix
from numpyro import handlers
from scipy import stats

from ppl_pos import Corpus
from ppl_pos.inference.collapsed.core import table_counts
from ppl_pos.inference.collapsed.core.franchise import DISH
from ppl_pos.inference.collapsed.core.likelihood import TABLE_SIZES, TALLY
from ppl_pos.inference.collapsed.dense.sampler import DenseSampler
from ppl_pos.inference.collapsed.dense.verifying import verify_seating
from ppl_pos.inference.collapsed.hyperparameters import resample_tables
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.seating import empty_seating, records, update_tallies
from ppl_pos.measures import TAG, Emission, TagSequence, pitman_yor, uniform_tags, uniform_words
from ppl_pos.models import pyp_hmm


def two_levels(corpus, num_tags, upper, lower):
    """The words of one class back off to a lexicon. upper and lower: their hyperparameters."""
    transition = pitman_yor("tag", uniform_tags(num_tags), discount=0.0, concentration=1.0)
    lexicon = pitman_yor("lexicon", uniform_words(corpus), **lower)
    emission = pitman_yor("emission", lexicon, [TAG[0]], **upper)
    tags = numpyro.sample("tags", TagSequence(transition, corpus.lengths))
    numpyro.sample("words", Emission(emission, tags), obs=corpus.words)


def draws(model, sentences, num_tags, count, rounds=3, reseat=False):
    """After each move alone, the layout, the seating and the hyperparameters."""
    program = Program(model, (corpus := Corpus.from_sentences(sentences), num_tags), {})
    sampler, pairs = (
        DenseSampler(program.structure, KernelConfig(True)),
        program.first_hyperparameters,
    )
    sampler.start(seating := empty_seating(sampler.layout), corpus.words % num_tags, pairs, 0)
    chain = sampler.chain(seating, pairs, 1)
    for _ in range(count):
        resample_tables(sampler.layout, chain.franchise, program.plain_priors, rounds)
        if reseat:
            sampler.reseat(chain)
        yield sampler.layout, seating, chain.franchise.hyper_groups


@pytest.mark.parametrize("most", [(4096, 768), (5, 3)], ids=["all summed", "some keep their sizes"])
@pytest.mark.parametrize("lower", [0.4, in_matrix(0.0)], ids=["pitman-yor", "dirichlet"])
def test_hyperparameters_follow_their_joint_posterior(most, lower, monkeypatch):
    monkeypatch.setattr(table_counts, "MOST_CUSTOMERS", most[0])
    monkeypatch.setattr(table_counts, "MOST_TABLES", most[1])
    sentences, rng = [list("aaaaaaaaaaaabbbcdef")], np.random.default_rng(0)
    upper = {"discount": dist.Beta(2.0, 1.0), "concentration": dist.Gamma(2.0, 0.5)}
    model = partial(two_levels, upper=upper, lower={"discount": lower, "concentration": 40.0})
    prior = rng.beta(2, 1, 20_000), rng.gamma(2, 2, 20_000)
    levels = [Level(("t0",), *prior), Level((), lower, 40.0)]
    _, weights = brute_force.posterior(Model([Level(())], levels), sentences, 1, True)
    chain = draws(model, sentences, 1, 6000, reseat=most[0] < 100)
    sampled = np.array([hyper_groups[1].tolist()[:2] for _, _, hyper_groups in chain])
    for own, values in zip(sampled.T, prior, strict=True):
        order = np.argsort(values)
        exact, found = weights[order].cumsum(), np.searchsorted(np.sort(own), values[order])
        assert abs(found / len(own) - exact).max() < 0.03
        assert abs(np.linspace(0, 1, len(exact)) - exact).max() > 0.06  # the prior would not do


def test_table_sizes_are_those_of_the_chinese_restaurant():
    """With one word, the seating keeps its prior, which is Pitman's sampling formula."""
    a, b, n = 0.6, 0.5, 6
    model = partial(two_levels, upper={"discount": a, "concentration": b}, lower={"discount": 0.0})
    seen = Counter()
    for layout, seating, _ in draws(model, [["a"] * n], 1, 4000, rounds=3):
        update_tallies(layout, seating)
        tally = records(seating.tallies, TALLY)[1, TABLE_SIZES]
        sizes = np.repeat(tally["value"], tally["count"]).tolist()
        seen[tuple(sorted(sizes + [1] * (n - sum(sizes))))] += 1

    def probability(sizes):
        ways = math.factorial(n) / math.prod(
            map(math.factorial, (*sizes, *Counter(sizes).values()))
        )
        joined = math.prod(brute_force.rising(1 - a, 1, size - 1) for size in sizes)
        opened = brute_force.rising(b, a, len(sizes))
        return ways * joined * opened / brute_force.rising(b, 1, n)

    assert len(seen) == 11
    assert stats.chisquare([*seen.values()], [4000 * probability(s) for s in seen]).pvalue > 1e-3


@pytest.mark.parametrize("most", [(4096, 768), (40, 6)])
def test_the_move_keeps_the_books(most, monkeypatch):
    monkeypatch.setattr(table_counts, "MOST_CUSTOMERS", most[0])
    monkeypatch.setattr(table_counts, "MOST_TABLES", most[1])
    tables = set()
    for layout, seating, _ in draws(pyp_hmm, SENTENCES, 3, 5):
        update_tallies(layout, seating)
        verify_seating(layout, seating, moves_words=True)
        tables.add(records(seating.dishes, DISH)["tables"].tobytes())
    assert len(tables) == 5


@numba.njit
def cover_all(table):
    table_counts.cover(table, 0, table.most_customers, table.most_tables)


@pytest.mark.parametrize("discount", [0.0, 0.5, 1 - 1e-7])
def test_the_largest_stirling_numbers_fit_into_a_float(discount):
    cover_all(table := table_counts.Stirling.empty(np.array([discount]), customers=10**6))
    values = table.values.reshape(table_counts.MOST_CUSTOMERS + 1, -1)
    n, t = np.indices(values.shape)
    assert np.all(abs(np.log10(values[(t > 0) & (t <= n)])) < 270)
    exact = brute_force.stirling(9, 4, discount) * table_counts.SCALE**4 * 24 / math.factorial(9)
    assert values[9, 4] == pytest.approx(exact)


def _shared():
    discount = numpyro.sample("shared", dist.Beta(1.0, 1.0))
    return {"discount": discount}, {"discount": discount}


def _observed_too():
    discount = numpyro.sample("own", dist.Beta(1.0, 1.0))
    numpyro.factor("preference", -discount)
    return {"discount": discount}, {"discount": 0.5}


def _scaled():
    with handlers.scale(scale=2.0):
        return {"discount": numpyro.sample("own", dist.Beta(2.0, 2.0))}, {"discount": 0.5}


@pytest.mark.parametrize(
    "discounts",
    [
        _shared,
        _observed_too,
        _scaled,
        lambda: ({"discount": numpyro.sample("own", dist.Beta(1.0, 1.0)) / 2}, {"discount": 0.5}),
        lambda: ({"discount": dist.Beta(1 + numpyro.sample("a", dist.Exponential(1.0)), 1.0)},) * 2,
        lambda: ({"discount": dist.Beta(0.5, 0.5)}, {"discount": dist.Uniform(0.0, 0.5)}),
    ],
)
def test_only_a_prior_that_stands_alone_is_taken_for_a_plain_one(discounts):
    def model(corpus, num_tags):
        two_levels(corpus, num_tags, *discounts())

    priors = Program(model, (Corpus.from_sentences([["a"]]), 1), {}).plain_priors
    assert priors.parameters.tolist() == [[[0, 0], [0, 0]], *[[[0, 0], [10, 10]]] * 2]
