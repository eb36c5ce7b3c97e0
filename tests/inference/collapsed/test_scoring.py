"""New sentences are scored under the program as written: enumeration, and planted structure."""

from functools import partial
from itertools import product

import numpy as np
import pytest
import urns
from either import array, library, xp
from helpers import in_matrix
from urns import EDGE, Letters, Mixed, Urn, closed, draws, neighbours, probability, transitions

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, sample
from ppl_pos.runs.fitted import posterior_predictive

fit = partial(ppl_pos.fit, chains=1, progress=False)
TRAINING, NEW = [["a", "b"], ["a"]], [["b", "a"], ["a", "a"], ["b"]]
CASES = {}


def case(function):
    """A case gives a program, its layers' sizes, and the draws and plain prior of any values."""
    CASES[function.__name__] = function


def level(name, base, *given):
    return m.pitman_yor(name, base, given, discount=0.3, concentration=0.7)


def urn(base, *given):
    return Urn(base, given, 0.3, 0.7)


def sequence(corpus, *given, base=None, name="tags", **options):
    measure = level(f"{name}_top", base or m.uniform_tags(2), TAG[-1], *given)
    return sample(name, m.TagSequence(measure, corpus.lengths), **options)


def emit(corpus, tags, *given, base=None):
    measure = level("emission", base or m.uniform_words(corpus), TAG[0], *given)
    sample("words", m.Emission(measure, tags), obs=corpus.words)


def spelling(corpus):
    return m.spelled_by(level("char", m.uniform_chars(corpus), TAG[0]))


def sentence_of(lengths):
    return np.repeat(np.arange(len(lengths)), lengths)


BIGRAM, WORDS = urn(3, "t1"), urn(Letters(urn(3, "t0")), "t0")


@case
def the_previous_word_in_both_measures():
    def program(corpus, num_tags):
        tags = sequence(corpus, corpus.shift(-1), base=level("bigram", m.uniform_tags(2), TAG[-1]))
        emit(corpus, tags, corpus.shift(-1), base=spelling(corpus))

    moves, emission = urn(BIGRAM, "t1", "w"), urn(WORDS.base, "t0", "w")

    def listed(words, lengths, tags):
        return 1, [
            transitions(moves, tags, lengths, w=neighbours(words, lengths, -1, True)),
            draws(emission, words, t0=tags, w=neighbours(words, lengths, -1)),
        ]

    return program, ["token"], listed


@case
def a_kind_for_each_sentence():
    def program(corpus, num_tags):
        kinds = sample("kinds", dist.Categorical(array([[0.2, 0.8]] * len(corpus.lengths))))
        emit(corpus, sequence(corpus, kinds[sentence_of(corpus.lengths)]), base=spelling(corpus))

    moves = urn(3, "t1", "kind")

    def listed(words, lengths, tags, kinds):
        kind = closed(np.take(kinds, sentence_of(lengths)), lengths)
        sites = [transitions(moves, tags, lengths, kind=kind), draws(WORDS, words, t0=tags)]
        return np.prod(np.take([0.2, 0.8], kinds)), sites

    return program, ["token", "sentence"], listed


@case
def a_switch_whose_prior_reads_the_tag():
    chances = np.array([[0.9, 0.1], [0.3, 0.7]])

    def program(corpus, num_tags):
        tags = sequence(corpus)
        switches = sample("switches", dist.Categorical(array(chances)[tags]))
        emit(corpus, tags * 0, switches, base=spelling(corpus))

    emission = urn(WORDS.base, "t0", "switch")

    def listed(words, lengths, tags, switches):
        emitted = draws(emission, words, t0=[0] * len(tags), switch=switches)
        return np.prod(chances[tags, switches]), [transitions(BIGRAM, tags, lengths), emitted]

    return program, ["token", "token"], listed


@case
def mixtures_and_mapped_tags():
    def program(corpus, num_tags):
        sticky = m.mixture("sticky", [m.uniform_tags(2), TAG[-1]], [0.6, 0.4])
        either = m.mixture("either", [spelling(corpus), m.uniform_words(corpus)], [0.5, 0.5])
        emit(corpus, sequence(corpus, base=sticky), TAG[-1].map([0, 0]), base=either)

    moves = urn(Mixed([3, "t1"], [0.6, 0.4]), "t1")
    emission = urn(Mixed([WORDS.base, 2], [0.5, 0.5]), "t0", "first")

    def listed(words, lengths, tags):
        first = [own == EDGE for own in neighbours(tags, lengths, -1)]
        return 1, [transitions(moves, tags, lengths), draws(emission, words, t0=tags, first=first)]

    return program, ["token"], listed


@case
def topics_of_a_second_sequence():
    def program(corpus, num_tags):
        tags, shares = sequence(corpus), level("shares", m.uniform_tags(2))
        topics = sample("topics", m.TagSequence(shares, corpus.lengths))
        emit(corpus, tags, xp.where(tags == 0, topics, 2), base=spelling(corpus))

    shares, emission = urn(3), urn(WORDS.base, "t0", "topic")

    def listed(words, lengths, tags, topics):
        used = [2 if tag else topic for tag, topic in zip(tags, topics, strict=True)]
        emitted = draws(emission, words, t0=tags, topic=used)
        return 1, [
            transitions(BIGRAM, tags, lengths),
            emitted,
            transitions(shares, topics, lengths),
        ]

    return program, ["token", "token"], listed


def each_value(layers, lengths):
    sizes = ({"token": sum(lengths), "sentence": len(lengths)}[own] for own in layers)
    return product(*(product(range(2), repeat=size) for size in sizes))


def enumerated(layers, listed, new):
    """A third site is a further sequence, which is drawn given that the sentence goes on."""
    words, lengths, total, mass = [w for own in TRAINING for w in own], [2, 1], 0.0, 0.0

    def of_site(number, values, more):
        old, own = (
            listed(words, lengths, *values)[1][number],
            listed(new, [len(new)], *more)[1][number],
        )
        result = 0.0
        for seating, weight in urns.seatings_of(old).items():
            chance = partial(urns.mean_probability, seating)
            if number == 2:
                result += weight * np.prod(
                    [chance(*x) / (1 - chance(*x[:2], EDGE)) for x in own[:-1]]
                )
            else:
                result += weight * np.prod([chance(*draw) for draw in own])
        return result

    for values in each_value(layers, lengths):
        prior, seen = listed(words, lengths, *values)
        mass += prior * np.prod([probability(own) for own in seen])
        for more in each_value(layers, [len(new)]):
            chances = [of_site(number, values, more) for number in range(len(seen))]
            total += prior * listed(new, [len(new)], *more)[0] * np.prod(chances)
    return total / mass


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("a_kind_for_each_sentence", "numpyro"),
        *(in_matrix(name, "numpyro") for name in CASES if name != "a_kind_for_each_sentence"),
        in_matrix("a_switch_whose_prior_reads_the_tag", "pyro"),
    ],
)
def test_a_score_is_that_of_enumeration(name, backend, monkeypatch):
    monkeypatch.setattr(
        posterior_predictive, "_MOST_DRAWS", 400 if name.startswith("a_kind") else 1300
    )
    program, layers, listed = CASES[name]()
    run = fit(TRAINING, 2, model=program, backend=backend, kernel="token", sweeps=4)
    expected = np.log([enumerated(layers, listed, own) for own in NEW])
    assert run.log_predictive(NEW) == pytest.approx(expected, abs=0.05)


def chained(count, seed):
    """Each word fixes the next."""
    rng = np.random.default_rng(seed)
    return [
        [f"w{(first + 7 * i) % 60}" for i in range(8)] for first in rng.integers(60, size=count)
    ]


def given(context):
    def program(corpus, num_tags):
        of_tag = level("of_tag", m.uniform_words(corpus), TAG[0])
        emit(corpus, sequence(corpus), *context(corpus), base=of_tag)

    return program


def with_covariates(text):
    rng = np.random.default_rng(0)
    covariates = {
        "before": [["-", *own[:-1]] for own in text],
        "noise": [rng.integers(3, size=len(own)).tolist() for own in text],
    }
    return Corpus.from_sentences(text, covariates=covariates)


@pytest.mark.parametrize("held_out", [in_matrix(with_covariates(chained(30, 1))), None])
def test_the_previous_word_wins_however_it_is_written(held_out):
    contexts = {
        "shift": lambda corpus: [corpus.shift(-1)],
        "covariate": lambda corpus: [corpus.covariate("before")],
        "plain": lambda corpus: [],
    }
    corpus = with_covariates(chained(200, 0))
    runs = {name: fit(corpus, 2, model=given(own), sweeps=4) for name, own in contexts.items()}
    scores = ppl_pos.compare(runs, held_out).table["per_token"]
    assert scores["shift"] == pytest.approx(scores["covariate"], abs=0.05)
    assert scores["shift"] > -1.5 and scores["plain"] < -3


def random_text(count):
    rng = np.random.default_rng(0)
    text = [[f"w{x}" for x in rng.zipf(1.5, rng.integers(2, 8))] for _ in range(count)]
    return Corpus.from_sentences(text, covariates={"gloss": [[w * 2 for w in own] for own in text]})


LEAKS = {
    "lemma": lambda c: [c.covariate("lemma")],
    "gloss": lambda c: [c.covariate("gloss")],
    "next": lambda c: [c.shift(1).map(len)],
    "rare": lambda c: [(c.frequencies == 1)[c.words]],
    "length": lambda c: [np.repeat(c.lengths, c.lengths)],
    "latent": lambda c: [sample("x", dist.Bernoulli(0.5).expand([len(c.vocabulary)]))[c.words]],
}


def switch(chances, name="x"):
    return sample(name, dist.Bernoulli(array(chances)))


def parity(words):
    return 0.1 + 0.8 * (words % 2)


def first_words(corpus):
    return corpus.words[np.cumsum(corpus.lengths) - corpus.lengths]


def drawn_given(known):
    measure = level("x", m.uniform_tags(2), known % 2)
    return sample("drawn", m.TagSequence(measure, np.ones(len(known), int)))


LEAKING_PRIORS = {
    "plain": lambda c: [switch(parity(c.words))],
    "weighted": lambda c: [
        sample("x", dist.Bernoulli(logits=sample("w", dist.Normal(2.0, 1.0)) * array(c.words % 2)))
    ],
    "of a sentence": lambda c: [switch(parity(first_words(c)))[sentence_of(c.lengths)]],
    "collapsed": lambda c: [drawn_given(c.words)],
    "collapsed, of a sentence": lambda c: [drawn_given(first_words(c))[sentence_of(c.lengths)]],
}
FAIR = {
    "prior given the word before": lambda c: [switch(parity(np.append(0, c.words[:-1])))],
    "latent of the text": lambda c: [switch([0.5, 0.5])[sentence_of(c.lengths) % 2]],
    "lemma before": lambda c: [c.covariate("lemma").shift(-1)],
    "across sentences": lambda c: [np.append(0, c.words[:-1])],
    "place in the text": lambda c: [sentence_of(c.lengths) // 7, c.covariate("position")],
    "latent of the word before": lambda c: [
        sample("x", dist.Bernoulli(0.5).expand([len(c.vocabulary)]))[np.append(0, c.words[:-1])]
    ],
}


@pytest.mark.parametrize("name", [name if name == "next" else in_matrix(name) for name in LEAKS])
def test_a_context_that_gives_the_word_away_is_refused(name, tmp_path):
    run = fit(random_text(60), 2, model=given(LEAKS[name]), sweeps=2, out=tmp_path)
    for own in [run, *[tmp_path] * (name in ("lemma", "gloss"))]:
        with pytest.raises(InputError, match=r"'emission' is given .* gives the word away"):
            ppl_pos.compare([own])


@pytest.mark.matrix
@pytest.mark.parametrize("name", LEAKING_PRIORS)
def test_a_prior_that_gives_the_word_away_is_refused(name):
    run = fit(random_text(60), 2, model=given(LEAKING_PRIORS[name]), sweeps=2)
    with pytest.raises(InputError, match=r"'x' is given .* gives the word away"):
        ppl_pos.compare([run])


@pytest.mark.matrix
@pytest.mark.parametrize("name", FAIR)
def test_other_contexts_are_scored(name):
    table = ppl_pos.compare([fit(random_text(60), 2, model=given(FAIR[name]), sweeps=2)]).table
    assert -6 < table["per_token"].item() < -2 and not table["stand_in"].item()
    assert not table["left_out"].item()


@pytest.mark.matrix
def test_what_is_not_in_a_score_is_named():
    def tied(corpus, num_tags):
        word_tags = sample("word_tags", m.WordTags(level("prior", m.uniform_tags(2)), corpus))
        tags = sequence(corpus, corpus.covariate("noise"), obs=word_tags[corpus.words])
        library().factor("bonus", 0.1 * tags)
        emit(corpus, tags)

    corpus = with_covariates(chained(200, 0))
    runs = {"tied": fit(corpus, 2, model=tied, sweeps=2), "plain": fit(corpus, 2, model="brown")}
    comparison = ppl_pos.compare(runs)
    row = comparison.table.loc["tied"]
    assert (row["left_out"], row["given"], row["stand_in"]) == ("word_tags, bonus", "noise", "")
    assert row["per_token"] < -3.5 and "do not compare" in repr(comparison)


def test_the_command_takes_the_programs(ppl, tmp_path):
    (tmp_path / "after.py").write_text(
        "from test_scoring import given\n"
        "def after(corpus, num_tags): given(lambda c: [c.shift(-1)])(corpus, num_tags)"
    )
    fit(chained(200, 0), 2, model=str(tmp_path / "after.py"), sweeps=2, out="after")
    fit(chained(200, 0), 2, model="brown", out="brown")
    with pytest.warns(UserWarning, match="plain HMM"):
        assert "after has a stand-in" in repr(ppl_pos.compare(["after", "brown"]))
    status, printed, _ = ppl("compare", "after", "brown", "--model", "after.py")
    assert status == 0 and "after leads brown" in printed
    assert "no run was fitted with other.py" in ppl("compare", "after", "--model", "other.py")[0]
