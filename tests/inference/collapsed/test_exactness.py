"""Sampled frequencies against enumeration, for the built-in programs."""

import json
from functools import partial

import brute_force
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from brute_force import Level, Model, paper_model, total_variation
from helpers import SHARED, TOKEN_CASE, TYPE_CASE, fixed, needs_shared, run_mcmc
from numpyro import handlers
from numpyro.infer import MCMC
from scipy import stats

from ppl_pos import Corpus
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.inference.collapsed.schedule import words_due
from ppl_pos.measures import (
    CHAR,
    TAG,
    Emission,
    TagSequence,
    pitman_yor,
    spelled_by,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.models import dirichlet_hmm, dp_hmm, pyp_hmm

DRAWS = 25_000
CASES = [(TypeGibbs, TYPE_CASE, 3), (TokenGibbs, TOKEN_CASE, 2)]
each_kernel = pytest.mark.parametrize(
    ("kernel", "sentences", "num_tags"), CASES, ids=["type", "token"]
)


def distance(kernel, reference, sentences, num_tags, count=DRAWS, **options):
    draws = run_mcmc(kernel, sentences, count, num_tags=num_tags, **options).get_samples()["tags"]
    exact, _ = brute_force.posterior(reference, sentences, num_tags, isinstance(kernel, TypeGibbs))
    return total_variation(draws, exact)


@needs_shared
@pytest.mark.parametrize("index", range(4))
@pytest.mark.matrix
def test_published_posteriors(index):
    case = json.loads((SHARED / "exact-posteriors.json").read_text())[index]
    sentences, num_tags, spelling = case["sentences"], case["num_tags"], case["spelling"]
    values = {"discount": case["discount"], "concentration": case["concentration"]}
    enumerated, _ = brute_force.posterior(
        paper_model(spelling, **values), sentences, num_tags, case["one_tag_per_word"]
    )
    assert enumerated == pytest.approx(case["partition_probability"], abs=1e-7)

    kernel = (TypeGibbs if case["one_tag_per_word"] else TokenGibbs)(fixed(pyp_hmm, **values))
    mcmc = run_mcmc(kernel, sentences, DRAWS, num_tags=num_tags, spelling=spelling)
    assert total_variation(mcmc.get_samples()["tags"], case["partition_probability"]) < 0.02


@pytest.mark.matrix
@each_kernel
@pytest.mark.parametrize(("spelling", "order"), [(True, 3), (False, 2)])
def test_pyp_hmm(kernel, sentences, num_tags, spelling, order):
    reference = paper_model(spelling, order, discount=0.7, concentration=0.4)
    sampler = kernel(fixed(pyp_hmm, discount=0.7, concentration=0.4))
    options = {"spelling": spelling, "order": order}
    count = DRAWS if spelling else 2 * DRAWS  # without it, the type-level chain mixes more slowly
    assert distance(sampler, reference, sentences, num_tags, count, **options) < 0.02


@each_kernel
@pytest.mark.matrix
def test_dp_hmm(kernel, sentences, num_tags):
    sampler = kernel(fixed(dp_hmm, concentration=2.0))
    reference = paper_model(spelling=False, discount=0.0, concentration=2.0)
    assert distance(sampler, reference, sentences, num_tags) < 0.02


@pytest.mark.parametrize(
    ("kernel", "sentences", "num_tags"), [CASES[0], CASES[1]], ids=["type", "token"]
)
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.matrix
def test_dirichlet_hmm(kernel, sentences, num_tags, order):
    types = len({word for sentence in sentences for word in sentence})
    reference = Model(
        [Level(("t2", "t1")[3 - order :], 0.0, 0.3 * (num_tags + 1))],
        [Level(("t0",), 0.0, 0.2 * types)],
    )
    sampler = kernel(handlers.condition(dirichlet_hmm, {"alpha": 0.3, "beta": 0.2}))
    assert distance(sampler, reference, sentences, num_tags, order=order) < 0.02


@pytest.mark.matrix
@pytest.mark.parametrize("kernel", [TypeGibbs, TokenGibbs])
def test_a_longer_context_shared_levels_reversed_spelling_and_a_feature(kernel):
    level = partial(pitman_yor, discount=0.5, concentration=1.0)

    def model(corpus, num_tags):
        bigram = level("bigram", uniform_tags(num_tags), [TAG[-1]])
        fourgram = level("fourgram", bigram, [TAG[-3], TAG[-2], TAG[-1]])
        char = level("char", uniform_chars(corpus), [CHAR[-2], CHAR[-1]])
        emission = level("emission", level("lexicon", spelled_by(char, reverse=True)), [TAG[0]])
        sizes = corpus.map(len)
        size = level("size", uniform_words(sizes), [TAG[0]])
        tags = numpyro.sample("tags", TagSequence(fourgram, corpus.lengths))
        numpyro.sample("words", Emission(emission, tags), obs=corpus.words)
        numpyro.sample("sizes", Emission(size, tags), obs=sizes.words)

    reference = Model(
        [Level(("t3", "t2", "t1")), Level(("t1",))],
        [Level(("t0",)), Level(())],
        [Level(("c2", "c1"))],
        reverse=True,
        features=[(len, [Level(("t0",))])],
    )
    assert distance(kernel(model), reference, [["ab", "b", "ba"], ["ab", "b"]], 2) < 0.02


@pytest.mark.matrix
def test_type_sweeps_lead_into_the_token_posterior():
    sampler = TokenGibbs(fixed(pyp_hmm), type_sweeps=30)
    assert distance(sampler, paper_model(spelling=True), TOKEN_CASE, 2) < 0.02


@pytest.mark.parametrize("model", ["pyp", "dirichlet"])
@pytest.mark.matrix
def test_tags_in_a_second_vector_of_lanes(model):
    program, reference = fixed(pyp_hmm), paper_model(spelling=True)
    if model == "dirichlet":
        program = handlers.condition(dirichlet_hmm, {"alpha": 0.02, "beta": 0.1})
        reference = Model([Level(("t2", "t1"), 0.0, 0.02 * 19)], [Level(("t0",), 0.0, 0.2)])
    assert distance(TokenGibbs(program), reference, [["a", "b"], ["a", "b"]], 18) < 0.02


@pytest.mark.matrix
def test_skipping_tokens_whose_word_agrees_keeps_the_posterior(monkeypatch):
    monkeypatch.setattr("ppl_pos.inference.collapsed.schedule._TOKENS_PER_HASTE", 1)
    monkeypatch.setattr("ppl_pos.inference.collapsed.schedule._WITNESSES", 2)
    sampler, reference = TokenGibbs(fixed(pyp_hmm)), paper_model(spelling=False)
    text = [["a", "a", "b"], ["a", "a"]]
    assert distance(sampler, reference, text, 2, 4 * DRAWS, spelling=False) < 0.02


@pytest.mark.matrix
def test_skipping_frequent_words_keeps_the_posterior(monkeypatch):
    visit_seldom = lambda sweep, frequencies, _: sweep % frequencies == 0  # noqa: E731
    monkeypatch.setattr("ppl_pos.inference.collapsed.dense.sampler.words_due", visit_seldom)
    sampler, reference = TypeGibbs(fixed(pyp_hmm)), paper_model(spelling=False)
    assert distance(sampler, reference, TYPE_CASE, 3, spelling=False) < 0.02


@pytest.fixture
def hurried(monkeypatch):
    """Makes any text large, and a dish with three customers too. Gives the sweeps that hurry."""
    monkeypatch.setattr("ppl_pos.inference.collapsed.schedule._TOKENS_PER_HASTE", 1)
    monkeypatch.setattr("ppl_pos.inference.collapsed.schedule._FULL_SCHEDULE_WARMUP", 10**6)
    monkeypatch.setattr("ppl_pos.inference.collapsed.hyperparameters._SHORT_SCHEDULE_CUSTOMERS", 2)
    numbers = set()

    def noted(sweep, frequencies, pace):
        numbers.update([sweep] * pace.is_large)
        return words_due(sweep, frequencies, pace)

    monkeypatch.setattr("ppl_pos.inference.collapsed.dense.sampler.words_due", noted)
    return numbers


@pytest.mark.matrix
def test_hurried_sweeps_keep_the_posterior(hurried):
    """A chain hurries for twice its warm-up, and visits a word in every fifth sweep."""
    sentences, count = [["a", "b", "a"], ["a", "ab", "a"], ["b"]], 15_000
    kernel = TypeGibbs(fixed(pyp_hmm), anneal=False)
    assert distance(kernel, paper_model(spelling=True), sentences, 2, count, warmup=count) < 0.03
    assert hurried == set(range(2 * count))


@pytest.mark.matrix
def test_hurried_sweeps_keep_the_posterior_of_a_discount(hurried):
    """It takes two tags: a large dish is seated anew only when its word moves."""
    sentences, grid = [list("aaabcdefghi")], (np.arange(400) + 0.5) / 400

    def model(corpus, num_tags):
        transition = pitman_yor("tag", uniform_tags(num_tags), discount=0.0, concentration=1.0)
        emission = pitman_yor("emission", uniform_words(corpus), [TAG[0]], concentration=0.3)
        tags = numpyro.sample("tags", TagSequence(transition, corpus.lengths))
        numpyro.sample("words", Emission(emission, tags), obs=corpus.words)

    reference = Model([Level(())], [Level(("t0",), grid, 0.3)])
    _, weights = brute_force.posterior(reference, sentences, 2, True)
    mcmc = run_mcmc(TypeGibbs(model, anneal=False), sentences, DRAWS, DRAWS, num_tags=2)
    sampled = np.searchsorted(np.sort(mcmc.get_samples()["emission_discount"]), grid) / DRAWS
    exact = weights.cumsum()
    assert np.abs(sampled - exact).max() < 0.04 < np.abs(grid - exact).max() / 2
    assert len(hurried) == 2 * DRAWS


@pytest.mark.parametrize(
    ("kernel", "sentences", "num_tags"), [CASES[0], CASES[1]], ids=["type", "token"]
)
@pytest.mark.parametrize("model", ["pyp", "dirichlet"])
@pytest.mark.matrix
def test_a_dictionary_conditions_the_posterior(kernel, sentences, num_tags, model):
    dictionary, words = {"ab": [2], "b": [0, 2]}, [w for sentence in sentences for w in sentence]
    program, reference = fixed(pyp_hmm), paper_model(spelling=True)
    if model == "dirichlet":
        program = handlers.condition(dirichlet_hmm, {"alpha": 0.5, "beta": 0.5})
        reference = Model(
            [Level(("t2", "t1"), 0.0, 2.0)], [Level(("t0",), 0.0, len(set(words)) / 2)]
        )
    known = {}
    joint = {
        tags: brute_force.joint_probability(reference, sentences, tags, 3, known)
        for tags in brute_force.taggings(sentences, 3, kernel is TypeGibbs)
        if all(tag in dictionary.get(word, [tag]) for word, tag in zip(words, tags, strict=True))
    }
    exact = {tags: value / sum(joint.values()) for tags, value in joint.items()}
    mcmc = run_mcmc(kernel(program, dictionary=dictionary), sentences, DRAWS, num_tags=3)
    draws = np.asarray(mcmc.get_samples()["tags"])
    assert set(map(tuple, draws.tolist())) <= set(exact)
    assert total_variation(draws, exact, key=tuple) < 0.02


@pytest.mark.parametrize("spelling", [False, True])
@pytest.mark.parametrize("discount", [0.0, 0.5])
@pytest.mark.matrix
def test_log_joint_sums_to_the_evidence(spelling, discount):
    """With one tag, the states are the table sizes, and their probabilities must add up."""
    sentences, levels = ([["a"] * 3], 5) if spelling else ([["a"] * 4, ["b"]], 3)
    mcmc = MCMC(
        TypeGibbs(fixed(pyp_hmm, discount)), num_warmup=20_000, num_samples=1, progress_bar=False
    )
    mcmc.warmup(
        jax.random.key(0),
        Corpus.from_sentences(sentences),
        num_tags=1,
        spelling=spelling,
        order=2,
        collect_warmup=True,
        extra_fields=("seating.dishes", "seating.tallies"),
    )
    fields = jax.device_get(mcmc.get_extra_fields())
    sizes = np.sort(fields["seating.tallies"] @ [100, 1], axis=-1)
    states = np.hstack(
        [part.reshape(20_000, -1) for part in (fields["seating.dishes"][..., :2], sizes)]
    )
    _, first = np.unique(states, axis=0, return_index=True)
    log_prior = levels * stats.gamma(10, scale=0.1).logpdf(1.0)  # conditioned sites count too
    evidence = brute_force.joint_probability(
        paper_model(spelling, 2, discount), sentences, "0" * sum(map(len, sentences)), 1
    )
    assert np.exp(fields["log_joint"][first] - log_prior).sum() == pytest.approx(evidence, rel=0.05)


@pytest.mark.parametrize("site", ["emission_discount", "emission_concentration"])
@pytest.mark.matrix
def test_a_hyperparameter_follows_its_posterior_and_not_its_prior(site):
    sentences, grid = [list("aaabcdefgh")], (np.arange(400) + 0.5) / 400
    values = grid if "discount" in site else stats.lognorm(2.0).ppf(grid)

    def model(corpus, num_tags):
        held = {"discount": 0.2, "concentration": 0.3}
        held[site.removeprefix("emission_")] = None if "discount" in site else dist.LogNormal(0, 2)
        transition = pitman_yor("tag", uniform_tags(num_tags), discount=0.0, concentration=1.0)
        emission = pitman_yor("emission", uniform_words(corpus), [TAG[0]], **held)
        tags = numpyro.sample("tags", TagSequence(transition, corpus.lengths))
        numpyro.sample("words", Emission(emission, tags), obs=corpus.words)

    level = Level(("t0",), *((values, 0.3) if "discount" in site else (0.2, values)))
    _, weights = brute_force.posterior(Model([Level(())], [level]), sentences, 1, True)
    draws = run_mcmc(TypeGibbs(model), sentences, DRAWS, num_tags=1).get_samples()[site]
    sampled = np.searchsorted(np.sort(draws), values) / len(draws)
    assert (
        np.abs(sampled - weights.cumsum()).max() < 0.04 < np.abs(grid - weights.cumsum()).max() / 2
    )
