"""The variants in models/ that are more than a plain HMM, against enumeration."""

from functools import partial

import numpy as np
import pytest
import urns
from helpers import ROOT
from numpyro import handlers
from tiny import DOCUMENTS, TOKENS, WORDS, Joint, draws_of, level
from urns import Mixed, Urn, closed, draws, neighbours, probability, transitions

from ppl_pos.catalogue import find_model

LENGTHS, KNOWN, LATENT_CASES = [3, 2], {}, {}
BIGRAM = Urn(Urn(3), ("t1",))
TRIGRAM, WORD = Urn(BIGRAM, ("t1", "t2")), Urn(3, ("t0",))
MEASURES = """
    unigram bigram trigram char char_bigram emission by_document after_word after_class of_class
    shares by_kind by_source shared prefixes stems suffixes
"""


def case(kernel, options=(), **sites):
    """sites: as `urns.posterior` takes them, by default the tags alone."""
    entry = kernel, dict(options), sites or {"tags": (5, 2)}
    return lambda joint: LATENT_CASES.update({joint.__name__: (joint, *entry)})


def sequence(measure, tags, **contexts):
    return probability(transitions(measure, tags, LENGTHS, **contexts))


def spelled(tags, *levels, **contexts):
    return Joint(tags, KNOWN).spelled_words(*levels, **contexts)


BY_DOCUMENT, BY_SOURCE = Urn(BIGRAM, ("t1", "more")), Urn(TRIGRAM, ("t1", "t2", "more"))
SPARSE = Urn(3, ("t0",), [0.0, 0.0], [0.3, 0.0003], "t0")


@case("TypeGibbs")
def document_content(tags):
    emitted = probability(draws(SPARSE, WORDS, t0=tags))
    return sequence(BY_DOCUMENT, tags, more=closed(DOCUMENTS, LENGTHS)) * emitted


@case("TokenGibbs")
def lexicalized_hmm(tags):
    return sequence(BY_DOCUMENT, tags, more=neighbours(WORDS, LENGTHS, -1, True)) * spelled(tags)


NESTED = Urn(Urn(Urn(5), ("previous",)), ("t1",))


@case("TypeGibbs", states=(5, 4))
def nested_states(states):
    tags, levels = [state // 2 for state in states], (level("t0", "fine"), level("t0", of="class"))
    previous = neighbours(tags, LENGTHS, -1, closing=True)
    return sequence(NESTED, states, previous=previous) * spelled(tags, *levels, fine=states)


SHARES = Urn(3, ("document",), discount=0.0)


@case("TypeGibbs", {"num_topics": 2}, tags=(5, 2), topics=(5, 2))
def hmm_lda(tags, topics):
    used = [None if tag else topic for tag, topic in zip(tags, topics, strict=True)]
    prior = probability(transitions(SHARES, topics, [5], document=closed(DOCUMENTS, [5])))
    return prior * sequence(TRIGRAM, tags) * spelled(tags, level("t0", "topic"), topic=used)


@case("TokenGibbs", {"num_kinds": 2}, tags=(5, 2), kinds=(2, 2))
def mixture_of_hmms(tags, kinds):
    prior = 1 + (kinds[0] == kinds[1])  # under a flat Dirichlet
    return prior * sequence(BY_DOCUMENT, tags, more=np.repeat(kinds, [4, 3])) * spelled(tags)


@case("TokenGibbs")
def two_corpora(tags):
    return sequence(BY_SOURCE, tags, more=closed(DOCUMENTS, LENGTHS)) * spelled(tags)


NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)  # exact for the polynomials of seven draws
STICKINESS = (NODES + 1) / 2
STICKY = [Urn(Mixed([Urn(3, (), 0.0), "t1"], [1 - x, x]), ("t1",), 0.0) for x in STICKINESS]


def by_stickiness(tags):
    emitted = probability(draws(WORD, WORDS, t0=tags))
    return emitted * WEIGHTS * [sequence(measure, tags) for measure in STICKY]


@case("TokenGibbs")
def sticky_hdp_hmm(tags):
    return by_stickiness(tags).sum()


PIECES = Urn(4, ("t0",)), Urn(6), Urn(3, ("t0",))  # the strings of all cuts, possible or not


@case("TypeGibbs", {"longest": 1}, tags=(5, 2), prefix_sizes=(3, 2), suffix_sizes=(3, 2))
def prefix_stem_suffix(tags, left, right):
    """Only "ab" can be cut, and only once."""
    if any(left[1:] + right[1:]) or left[0] + right[0] > 1:
        return 0
    cut = "ab"[: left[0]], "ab"[left[0] : 2 - right[0]], "ab"[2 - right[0] :]
    lists = zip(PIECES, zip(cut, ("", "B", ""), ("", "b", ""), strict=True), strict=True)
    pieces = [probability(draws(urn, own, t0=[tags[i] for i in TOKENS])) for urn, own in lists]
    emitted = probability(draws(WORD, WORDS, t0=tags))
    return (1 + left[0]) * np.prod(pieces) * sequence(TRIGRAM, tags) * emitted


@case("TokenGibbs", {"chance": 0.3})
def ambiguity_classes(tags):
    return 0.3 ** len(set(zip(WORDS, tags, strict=True))) * sequence(TRIGRAM, tags) * spelled(tags)


@pytest.mark.matrix
@pytest.mark.parametrize("name", LATENT_CASES)
def test_variant_is_exact(name):
    joint, kernel, options, sites = LATENT_CASES[name]
    model = partial(find_model(str(ROOT / "models" / f"{name}.py")).load(), **options)
    pair = {"discount": 0.5, "concentration": 1.0}
    data = {f"{own}_{kind}": value for own in MEASURES.split() for kind, value in pair.items()}
    samples = draws_of(handlers.condition(model, data), "numpyro", kernel, 4000)

    def tied(*values):
        return (kernel == "TokenGibbs" or urns.has_one_tag(WORDS, values[0])) and joint(*values)

    urns.assert_follows(samples, exact := urns.posterior(tied, **sites), *sites)
    if name == "sticky_hdp_hmm":
        weights = sum(map(by_stickiness, exact))
        mean = weights @ STICKINESS / weights.sum()
        assert abs(samples["sticky_weights"][:, 1].mean() - mean) < 0.03 < abs(0.5 - mean) / 2
