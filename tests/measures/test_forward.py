"""Programs run forward, from the prior and from a fitted run."""

import itertools

import brute_force
import jax
import numpy as np
import numpyro
import pytest
import urns
from brute_force import Level, Model, total_variation
from helpers import LEXICON, fixed, in_matrix, toy_text
from numpyro import handlers
from numpyro.infer import Predictive

import ppl_pos
from ppl_pos import Corpus
from ppl_pos.measures import (
    CHAR,
    TAG,
    Emission,
    TagSequence,
    mixture,
    pitman_yor,
    spelled_by,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.measures.context import OUTCOME
from ppl_pos.measures.forward import _draw_level, draw_tags
from ppl_pos.measures.hierarchy import DishCounts, PitmanYor
from ppl_pos.models import dirichlet_hmm, dp_hmm, pyp_hmm

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("model", "spells"),
    [in_matrix(pyp_hmm, True), in_matrix(dp_hmm, False), (dirichlet_hmm, False)],
)
def test_the_prior_generates_text(model, spells):
    corpus = Corpus.from_sentences(toy_text(10)[0])
    predictive = Predictive(handlers.uncondition(model), num_samples=4)
    draws = predictive(KEY, corpus, num_tags=3)
    assert draws["tags"].shape == draws["words"].shape == (4, len(corpus.words))
    assert set(np.unique(draws["tags"])) <= {0, 1, 2}
    assert ("emission_discount" in draws) == spells
    texts = [corpus.decode(words) for words in draws["words"]]
    assert [len(sentence) for sentence in texts[0]] == corpus.lengths.tolist()
    words = {word for text in texts for sentence in text for word in sentence}
    assert set("".join(words)) <= set(corpus.alphabet)
    assert bool(words - set(corpus.vocabulary)) == spells
    assert np.array_equal(predictive(KEY, corpus, num_tags=3)["words"], draws["words"])


@pytest.mark.parametrize("reverse", [in_matrix(False), True])
@pytest.mark.matrix
def test_spelled_words_have_their_enumerated_probabilities(reverse):
    corpus, tags = Corpus.from_sentences([["ab", "b"]]), np.zeros(2, int)

    def model():
        chars = pitman_yor("chars", uniform_chars(corpus), [TAG[0], CHAR[-1]])
        words = pitman_yor("words", spelled_by(chars, reverse=reverse), [TAG[0]])
        numpyro.sample("words", Emission(words, tags), sample_shape=(20_000,))

    draws = handlers.trace(handlers.seed(fixed(model, 0.3, 4.0), 0)).get_trace()["words"]["value"]
    pairs = [corpus.decode(draw)[0] for draw in np.asarray(draws)]
    reference = Model([], [Level(("t0",), 0.3, 4.0)], [Level(("t0", "c1"), 0.3, 4.0)], reverse)
    for pair in (["a", "b"], ["ab", "ab"], ["", "ba"], ["b", "ab"]):
        exact = 2**3 * brute_force.joint_probability(reference, [pair], "00", 1)  # less the tags
        assert pairs.count(pair) == pytest.approx(20_000 * exact, abs=4 * (20_000 * exact) ** 0.5)


def test_a_drawn_measure_has_the_moments_of_a_pitman_yor_posterior():
    discount, occupied, opening = 0.6, np.array([2.4, 0.0, 0.4]), 2.2
    base, rows = np.array([0.5, 0.3, 0.2]), (20_000, 1)
    drawn = _draw_level(
        np.random.default_rng(0),
        discount,
        np.tile(occupied, rows),
        np.full(rows, opening),
        np.tile(base, rows),
    )
    total = occupied.sum() + opening
    assert drawn.mean(axis=0) == pytest.approx((occupied + opening * base) / total, abs=0.005)
    # Two draws of the unseen outcome: the second joins the first's table, or opens its own.
    twice = opening * 0.3 / total * (1 - discount + (opening + discount) * 0.3) / (total + 1)
    assert np.mean(drawn[:, 1] ** 2) == pytest.approx(twice, rel=0.03)


def test_tags_are_drawn_given_the_length_of_their_sentence():
    rng = np.random.default_rng(0)
    table = rng.dirichlet(np.ones(3), size=(3, 3))
    keys = dict(
        zip((TAG[-2], TAG[-1], OUTCOME), np.indices(table.shape).reshape(3, -1), strict=True)
    )
    counts = DishCounts(
        keys, np.round(table.ravel() * 1e8), np.ones(27)
    )  # so many that they fix it
    measure = PitmanYor("m", uniform_tags(2), (TAG[-2], TAG[-1]), 0.0, 1.0, counts)
    draws = draw_tags(measure, rng, np.tile([3, 1], 20_000)).reshape(-1, 4)[:, :3]
    joint = {
        (a, b, c): table[2, 2, a] * table[2, a, b] * table[a, b, c] * table[b, c, 2]
        for a, b, c in itertools.product(range(2), repeat=3)
    }
    exact = {tags: value / sum(joint.values()) for tags, value in joint.items()}
    assert total_variation(draws, exact, key=tuple) < 0.015


def test_a_chain_without_context_and_a_long_sentence():
    def model():
        numpyro.sample("tags", TagSequence(pitman_yor("m", uniform_tags(3)), [500, 1]))

    tags = Predictive(model, num_samples=2)(KEY)["tags"]
    assert tags.shape == (2, 501) and tags.min() >= 0 and tags.max() <= 2


@pytest.mark.matrix
def test_a_fitted_run_generates_its_language_and_new_words(tmp_path):
    sentences, _ = toy_text()
    rng = np.random.default_rng(0)
    for sentence in sentences:  # an open class of nouns
        sentence[-1] = "".join(rng.choice(list("mnoq"), 4)) + "s"
    ppl_pos.fit(sentences, 5, sweeps=60, progress=False, out=tmp_path / "run")
    run, lengths = ppl_pos.load(tmp_path / "run"), [5] * 100
    draws = Predictive(run.program, num_samples=2)(KEY, lengths)
    text = run.corpus.decode(draws["words"][0], lengths)
    assert np.mean([s[0] in LEXICON["DET"] and s[2] in LEXICON["VERB"] for s in text]) > 0.9
    new = [word for sentence in text for word in sentence if word not in run.corpus.vocabulary]
    assert len(new) > 10 and np.mean([word.endswith("s") for word in new]) > 0.8


def share_of(draws, outcome):
    return np.mean(np.all(np.asarray(draws) == outcome, axis=1))


@pytest.mark.matrix
def test_sites_that_share_a_mixture_and_compute_its_contexts_run_forward():
    corpus, pair = Corpus.from_sentences([["a", "b"]]), {"discount": 0.3, "concentration": 0.7}

    def model():
        kinds = numpyro.sample("kinds", numpyro.distributions.Bernoulli(0.3).expand([2]))
        lexicon = pitman_yor("lexicon", uniform_words(corpus), **pair)
        base = mixture("base", [lexicon, uniform_words(corpus)], [0.8, 0.2])
        by_kind = pitman_yor("by_kind", base, [TAG[0] // 2, kinds], **pair)
        numpyro.sample("first", Emission(by_kind, np.array([0, 1])))
        numpyro.sample("second", Emission(pitman_yor("other", base, **pair), np.array([0])))

    found = Predictive(model, num_samples=4000)(KEY)
    base = urns.Mixed([urns.Urn(2, (), **pair), 2], [0.8, 0.2])
    by_kind, other = urns.Urn(base, ("kind",), **pair), urns.Urn(base, (), **pair)
    for words in ([0, 0, 0], [0, 0, 1], [0, 1, 0]):
        exact = sum(
            chance
            * urns.probability([*urns.draws(by_kind, words[:2], kind=kinds), (other, {}, words[2])])
            for chance, kinds in ((0.58, [0, 0]), (0.42, [0, 1]))
        )
        assert share_of(np.hstack([found["first"], found["second"]]), words) == pytest.approx(
            exact, abs=0.02
        )


@pytest.mark.matrix
def test_a_sticky_sequence_with_a_covariate_runs_forward():
    """With so large a concentration, each measure is its base."""

    def model():
        sticky = mixture("sticky", [uniform_tags(2), TAG[-1]], [0.6, 0.4])
        bigram = pitman_yor(
            "bigram", sticky, [TAG[-1], np.arange(3)], discount=0, concentration=1e9
        )
        numpyro.sample("tags", TagSequence(bigram, [3]), sample_shape=(600,))

    tags = handlers.trace(handlers.seed(model, 0)).get_trace()["tags"]["value"]
    assert np.mean(tags[:, 1:] == tags[:, :-1]) == pytest.approx(0.6 / 0.8, abs=0.04)
