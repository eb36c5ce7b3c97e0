"""Each mechanism of the one rule against enumeration, under both kernels and both libraries."""

import jax
import numpy as np
import pytest
import urns
from either import FIXED, array, library, xp
from helpers import in_matrix
from numpyro.infer import MCMC
from tiny import CORPUS, DOCUMENTS, TOKENS, TYPES, WORDS, draws_of
from urns import EDGE, Letters, Mixed, Urn, closed, draws, neighbours, probability, transitions

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.inference import TokenGibbs
from ppl_pos.inference.collapsed import schedule
from ppl_pos.inference.collapsed.blocks import Constraints
from ppl_pos.measures import CHAR, TAG, dist, sample

LENGTHS, SENTENCE, IDS = [3, 2], [0, 0, 0, 1, 1], [TYPES.index(word) for word in WORDS]
CASES = {}

BIGRAM, EMISSION = Urn(Urn(3), ("t1",)), Urn(3, ("t0",))


def case(**sites):
    """A case gives its program and its joint. sites: as `urns.posterior` takes them."""
    return lambda function: CASES.update({function.__name__: (function, sites)})


def level(name, base, *given, **options):
    return m.pitman_yor(name, base, given, **FIXED | options)


def bigram(num_tags=2, name="bigram"):
    return level(name, level(f"{name}_base", m.uniform_tags(num_tags)), TAG[-1])


def sequence(measure=None, name="tags"):
    return sample(name, m.TagSequence(measure or bigram(), CORPUS.lengths))


def emit(tags, *given, measure=None):
    measure = measure or level("emission", m.uniform_words(CORPUS), TAG[0], *given)
    sample("words", m.Emission(measure, tags), obs=CORPUS.words)


def categorical(name, chances, size):
    return sample(name, dist.Categorical(array(np.tile(chances, (size, 1)))))


def hmm(tags):
    return probability(transitions(BIGRAM, tags, LENGTHS)) * words(tags)


def words(tags, measure=EMISSION, **contexts):
    return probability(draws(measure, WORDS, t0=tags, **contexts))


def mapped(values, table):
    return [EDGE if value == EDGE else table[value] for value in values]


@case(tags=(5, 2))
def covariates_in_transitions():
    def program():
        by_place = level("by_place", bigram(), TAG[-1], place := np.array([0, 1, 0, 0, 1]))
        emit(sequence(level("after", by_place, TAG[-1], place, CORPUS.shift(-1))))

    measure = Urn(Urn(BIGRAM, ("t1", "place")), ("t1", "place", "word"))
    contexts = {
        "place": closed([0, 1, 0, 0, 1], LENGTHS),
        "word": neighbours(WORDS, LENGTHS, -1, closing=True),
    }
    return (
        program,
        lambda tags: probability(transitions(measure, tags, LENGTHS, **contexts)) * words(tags),
    )


@case(tags=(5, 3))
def functions_of_tags():
    def program():
        coarse = level("coarse", m.uniform_tags(3), TAG[-1].map([0, 0, 1]))
        tags = sequence(level("fine", coarse, TAG[-1]))
        pairs = {"discount": array([0.1, 0.8]), "concentration": array([0.3, 2.0])}
        of_class = level("of_class", m.uniform_words(CORPUS), TAG[0] // 2, **pairs)
        emit(tags, measure=level("emission", of_class, TAG[0], TAG[1] % 2))

    fine = Urn(Urn(4, ("coarse",)), ("t1",))
    emission = Urn(Urn(3, ("half",), [0.1, 0.8], [0.3, 2.0], "half"), ("t0", "next"))

    def joint(tags):
        coarse = mapped(neighbours(tags, LENGTHS, -1, closing=True), [0, 0, 1])
        following = mapped(neighbours(tags, LENGTHS, 1), [0, 1, 0])
        emitted = words(tags, emission, half=mapped(tags, [0, 0, 1]), next=following)
        return probability(transitions(fine, tags, LENGTHS, coarse=coarse)) * emitted

    return program, joint


@case(states=(5, 3))
def computed_classes():
    def program():
        states = sequence(bigram(3), "states")
        emit(library().deterministic("tags", states // 2))

    fine = Urn(Urn(4), ("t1",))
    return (
        program,
        lambda z: probability(transitions(fine, z, LENGTHS)) * words(mapped(z, [0, 0, 1])),
    )


@case(tags=(5, 2), kinds=(2, 2))
def a_kind_for_each_sentence():
    def program():
        kinds = categorical("kinds", [0.3, 0.7], 2)
        emit(sequence(level("by_kind", bigram(), TAG[-1], kinds[np.array(SENTENCE)])))

    measure = Urn(BIGRAM, ("t1", "kind"))

    def joint(tags, kinds):
        kind = closed([kinds[s] for s in SENTENCE], LENGTHS)
        prior = np.prod(np.take([0.3, 0.7], kinds))
        return prior * probability(transitions(measure, tags, LENGTHS, kind=kind)) * words(tags)

    return program, joint


@case(tags=(5, 2), topics=(5, 2))
def a_second_sequence_of_topics():
    def program():
        shares = level("shares", m.uniform_tags(2), CORPUS.covariate("document"), discount=0.0)
        topics, tags = sequence(shares, "topics"), sequence()
        emit(tags, xp.where(tags == 0, topics, 2))

    shares, emission = Urn(3, ("document",), 0.0), Urn(3, ("t0", "topic"))

    def joint(tags, topics):
        prior = transitions(shares, topics, LENGTHS, document=closed(DOCUMENTS, LENGTHS))
        used = [2 if tag else topic for tag, topic in zip(tags, topics, strict=True)]
        emitted = words(tags, emission, topic=used)
        return probability(prior) * probability(transitions(BIGRAM, tags, LENGTHS)) * emitted

    return program, joint


@case(first=(3, 2), second=(2, 2))
def two_sequences_that_share_measures():
    def program():
        base, emission = bigram(), level("emission", m.uniform_words(CORPUS), TAG[0])
        parts = []
        for name, tokens in (("first", slice(3)), ("second", slice(3, 5))):
            ids = CORPUS.words[tokens]
            parts.append(sample(name, m.TagSequence(level(name, base, TAG[-1]), [len(ids)])))
            sample(f"{name}_words", m.Emission(emission, parts[-1]), obs=ids)
        library().deterministic("tags", xp.concatenate(parts))

    tops = [Urn(BIGRAM, ("t1",)) for _ in range(2)]

    def joint(*parts):
        each = [transitions(top, own, [len(own)]) for top, own in zip(tops, parts, strict=True)]
        return probability(each[0] + each[1]) * words(parts[0] + parts[1])

    return program, joint


@case(tags=(5, 2))
def a_sticky_mixture():
    def program():
        shared = level("shared", m.uniform_tags(2))
        sticky = m.mixture("sticky", [shared, TAG[-1], m.uniform_tags(2)], [0.3, 0.2, 0.5])
        emit(sequence(level("bigram", sticky, TAG[-1])))

    measure = Urn(Mixed([Urn(3), "t1", 3], [0.3, 0.2, 0.5]), ("t1",))
    return program, lambda tags: probability(transitions(measure, tags, LENGTHS)) * words(tags)


@case(tags=(5, 2))
def mixtures_of_spellings_and_of_letters():
    def program():
        letters = [level("bigrams", m.uniform_chars(CORPUS), CHAR[-1]), m.uniform_chars(CORPUS)]
        char = level("char", m.mixture("letters", letters, [0.8, 0.2]), TAG[0], CHAR[-1])
        lexicon = level("lexicon", m.uniform_words(CORPUS))
        base = m.mixture("new", [m.spelled_by(char, reverse=True), lexicon], [0.7, 0.3])
        emit(tags := sequence())
        types = m.Emission(level("types", base, TAG[0]), tags[np.array(TOKENS)])
        sample("types", types, obs=CORPUS.words[TOKENS])

    char = Urn(Mixed([Urn(4, ("c1",)), 4], [0.8, 0.2]), ("t0", "c1"))
    emission = Urn(Mixed([Letters(char, reverse=True), Urn(3)], [0.7, 0.3]), ("t0",))

    def joint(tags):
        return hmm(tags) * probability(draws(emission, TYPES, t0=[tags[i] for i in TOKENS]))

    return program, joint


@case(tags=(5, 2), left=(3, 2), right=(3, 2))
def a_spelled_outcome_of_two_cuts_with_a_joint_prior():
    table, weights = np.arange(12).reshape(3, 2, 2) % 5 % 3, np.array([[0.8, 0.2], [0.0, 1.0]])

    def program():
        left, tags = categorical("left", [0.4, 0.6], 3), sequence()
        right = sample(
            "right", dist.Categorical(logits=array(np.log(weights + 1e-300) * 1.0)[left])
        )
        emit(tags)
        stem = level("stem", m.spelled_by(level("char", m.uniform_chars(CORPUS))), TAG[0])
        chosen = array(table)[np.arange(3), left, right]
        sample("stems", m.Emission(stem, tags[np.array(TOKENS)]), obs=chosen)

    stem = Urn(Letters(Urn(4)), ("t0",))

    def joint(tags, left, right):
        prior = np.prod(np.take([0.4, 0.6], left) * weights[left, right])
        stems = [TYPES[own] for own in table[range(3), left, right]]
        return prior * hmm(tags) * probability(draws(stem, stems, t0=[tags[i] for i in TOKENS]))

    return program, joint


@case(tags=(5, 2))
def a_context_of_two_tags():
    order = np.array([2, 0, 1, 4, 3])

    def program():
        emit(tags := sequence(), tags[order] == tags)

    emission = Urn(3, ("t0", "same"))

    def joint(tags):
        same = [tags[other] == tag for other, tag in zip(order, tags, strict=True)]
        return probability(transitions(BIGRAM, tags, LENGTHS)) * words(tags, emission, same=same)

    return program, joint


@case(tags=(5, 2), kinds=(3, 2))
def word_tags_as_a_covariate():
    def program():
        prior = level("prior", level("prior_base", m.uniform_tags(2)), np.array([0, 1, 1]))
        kinds = sample("kinds", m.WordTags(prior, CORPUS))[CORPUS.words]
        emit(sequence(level("by_kind", bigram(), TAG[-1], kinds)))

    prior, measure = Urn(Urn(2), ("size",)), Urn(BIGRAM, ("t1", "kind"))

    def joint(tags, kinds):
        listed = transitions(measure, tags, LENGTHS, kind=closed([kinds[i] for i in IDS], LENGTHS))
        return probability(draws(prior, kinds, size=[0, 1, 1])) * probability(listed) * words(tags)

    return program, joint


@case(tags=(5, 2), allowed=(6, 2))
def sets_of_tags_that_are_summed_out():
    def program():
        allowed = sample("allowed", dist.Bernoulli(array(np.full((3, 2), 0.3))))
        emit(tags := sequence())
        library().factor("lexicon", xp.where(allowed[CORPUS.words, tags] == 1, 0.0, -np.inf))

    def joint(tags, allowed):
        fits = all(allowed[2 * word + tag] for word, tag in zip(IDS, tags, strict=True))
        return fits * np.prod(np.take([0.7, 0.3], allowed)) * hmm(tags)

    return program, joint


@case(tags=(5, 2), allowed=(6, 2))
def sets_of_tags_with_a_prior_on_their_sizes():
    def program():
        allowed = sample("allowed", dist.Bernoulli(array(np.full((3, 2), 0.5))))
        library().factor("sizes", xp.where(allowed.sum(-1) == 2, -0.5, 0.0))
        emit(tags := sequence())
        library().factor("lexicon", xp.where(allowed[CORPUS.words, tags] == 1, 0.0, -np.inf))

    def joint(tags, allowed):
        fits = all(allowed[2 * word + tag] for word, tag in zip(IDS, tags, strict=True))
        return fits * np.exp(-0.5 * np.reshape(allowed, (3, 2)).all(axis=1).sum()) * hmm(tags)

    return program, joint


@case(tags=(5, 2), kinds=(2, 2))
def a_general_site_on_a_second_layer():
    def program():
        kinds = categorical("kinds", [0.5, 0.5], 2)
        emit(tags := sequence(), kinds[np.array(SENTENCE)])
        library().factor("agree", 1.0 * (kinds[0] == kinds[1]) + 0.7 * tags[0] * tags[4] * kinds[0])

    emission = Urn(3, ("t0", "kind"))

    def joint(tags, kinds):
        bonus = np.exp((kinds[0] == kinds[1]) + 0.7 * tags[0] * tags[4] * kinds[0])
        emitted = words(tags, emission, kind=[kinds[s] for s in SENTENCE])
        return bonus * probability(transitions(BIGRAM, tags, LENGTHS)) * emitted

    return program, joint


QUICK = [
    ("a_second_sequence_of_topics", "numpyro", "TokenGibbs"),
]


def cases():
    """The libraries share the sampler, so each takes one kernel, in turns."""
    kernels = ["TokenGibbs", "TypeGibbs"]
    for number, name in enumerate(CASES):
        for shift, backend in enumerate(["numpyro", "pyro"]):
            if (own := (name, backend, kernels[(number + shift) % 2])) not in QUICK:
                yield in_matrix(*own)
    yield from QUICK


@pytest.mark.parametrize(("name", "backend", "kernel"), list(cases()))
def test_a_mechanism_is_exact(name, backend, kernel):
    build, sites = CASES[name]
    program, joint = build()

    def tied(*values):
        classes = sum(values, ())[:5]
        return (kernel == "TokenGibbs" or urns.has_one_tag(WORDS, classes)) and joint(*values)

    mixes_slowly = name.startswith(("sets", "a_spelled_outcome", "two_sequences"))
    count = 12_000 if mixes_slowly else 3000
    count *= 3 if (name, kernel) == ("sets_of_tags_with_a_prior_on_their_sizes", "TypeGibbs") else 1
    samples = draws_of(lambda corpus, num_tags: program(), backend, kernel, count)
    urns.assert_follows(samples, urns.posterior(tied, **sites), *sites)


@pytest.mark.matrix
def test_splits_and_merges_alone_keep_the_posterior(monkeypatch):
    """The tokens of one word get no other move."""
    text, ids = Corpus.from_sentences([["a", "a", "b"], ["a", "a"]]), [0, 0, 1, 0, 0]
    bonus = np.array([[0, 0.5, -0.3]] * 4 + [[0.4, -np.inf, 0]])

    def program(corpus, num_tags):
        allowed = sample("allowed", dist.Bernoulli(np.full((2, 3), 0.6)))
        tags = sequence(bigram(3))
        library().factor("lexicon", xp.where(allowed[text.words, tags] == 1, 0.0, -np.inf))
        library().factor("bonus", array(bonus)[np.arange(5), tags])
        emission = level("emission", m.spelled_by(level("char", m.uniform_chars(text))), TAG[0])
        sample("words", m.Emission(emission, tags), obs=text.words)

    fine, emission = Urn(Urn(4), ("t1",)), Urn(Letters(Urn(3)), ("t0",))

    def joint(tags):
        prior = 0.6 ** len({*zip(ids, tags, strict=True)}) * np.exp(bonus[range(5), tags].sum())
        emitted = probability(draws(emission, "aabaa", t0=tags))
        return prior * probability(transitions(fine, tags, LENGTHS)) * emitted

    free = Constraints.__init__

    def only_the_third_is_free(self, *arguments):
        free(self, *arguments)
        self.free = lambda partition: np.arange(5) == 2

    monkeypatch.setattr(Constraints, "__init__", only_the_third_is_free)
    monkeypatch.setattr(schedule, "_SPLIT_WAIT", 1)
    mcmc = MCMC(TokenGibbs(program), num_warmup=50, num_samples=12_000, progress_bar=False)
    mcmc.run(jax.random.key(0), text, 3)
    urns.assert_follows(mcmc.get_samples(), urns.posterior(joint, tags=(5, 3)), "tags")
