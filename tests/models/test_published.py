"""The published variants in models/ against enumeration, under both kernels and libraries.

Scalar hyperparameters are fixed. Continuous parents are integrated in closed form, by quadrature,
or where there are six, over draws from their priors.
"""

from functools import partial
from itertools import product

import numpy as np
import pytest
from brute_force import Level, partition, uniform
from helpers import ROOT, in_matrix
from numpyro import handlers
from scipy import stats
from tiny import (
    CORPUS,
    DOCUMENTS,
    LEMMAS,
    TOKENS,
    TOLERANCE,
    TYPES,
    WORDS,
    distance,
    draws_of,
    level,
    posterior,
)

from ppl_pos.catalogue import find_model

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)  # for a standard normal
DIRICHLET = {"discount": 0.0}


def lexicon_hmm(j):
    features = {"ending": TYPES, "capital": [0, 1, 0]}  # the others are constant
    shown = np.prod([j.feature(n, v, j.by_word, **DIRICHLET) for n, v in features.items()])
    return j.ties(WORDS) * j.prior(j.by_word) * shown * j.sequence(2) * j.words()


def multinomial_mixture(j):
    left = j.feature("left", ["#", "ab", "B", "#", "b"], j.tags, **DIRICHLET)
    right = j.feature("right", ["B", "ab", "#", "ab", "#"], j.tags, **DIRICHLET)
    ending = j.feature("ending", TYPES, j.by_word, **DIRICHLET)
    return j.ties(WORDS) * j.prior(j.by_word) * left * right * ending


def _open_and_closed_prior(size=20_000):
    rng = np.random.default_rng(0)
    mean, typical = rng.beta(2, 2, size), rng.normal(0, 2, size)
    discounts = rng.beta(4 * mean, 4 * (1 - mean), (2, size)).clip(0, 1 - 1e-9)
    return Level(("t0",), discounts, rng.lognormal(typical, 1, (2, size)), per="t0")


PER_TAG = _open_and_closed_prior()


def open_and_closed(j):
    return j.sequence(3) * j.spelled_words(PER_TAG)


VECTORS = np.random.default_rng(1).normal(size=(3, 7))
VECTORS[2] = 0.5 * VECTORS[2] + 0.7 * VECTORS[0]


def gaussian_vectors(j):
    """In each dimension, words of one tag share a standard normal mean. The scale is 1."""
    normal = stats.multivariate_normal(cov=np.equal.outer(j.by_word, j.by_word) + np.eye(3))
    hmm = j.ties(WORDS) * j.prior(j.by_word, 1e6) * j.sequence(3) * j.words()
    return hmm * normal.pdf(VECTORS.T).prod()


TOKEN_VECTORS = np.random.default_rng(2).normal(size=(len(CORPUS.words), 3)).astype(np.float32)


def gaussian_tokens(j):
    """As `gaussian_vectors`, with a vector for each token, and tag bigrams."""
    normal = stats.multivariate_normal(cov=np.equal.outer(j.tags, j.tags) + np.eye(len(j.tags)))
    return j.sequence(2) * j.words() * normal.pdf(TOKEN_VECTORS.T).prod()


def log_linear_prior(j):
    """The words' log odds are normal, and two of them covary by each feature that they share."""
    shared = np.array([[3, 0, 2], [0, 3, 0], [2, 0, 3]])
    odds = np.array(list(product(NODES, repeat=3))) @ np.linalg.cholesky(2 * shared).T
    chances = 1 / (1 + np.exp(odds * (1 - 2 * np.array(j.by_word))))
    prior = chances.prod(axis=1) @ np.prod(list(product(WEIGHTS, repeat=3)), axis=1)
    return j.ties(WORDS) * prior * j.sequence(3) * j.words()


def previous_tag(j):
    levels = level("t1", "t0"), level("t0", of="spelled")
    return j.sequence(3) * j.spelled_words(*levels, t1=j.previous)


def by_covariate(j):
    levels = level("document", "t0"), level("t0", of="spelled")
    return j.sequence(3) * j.spelled_words(*levels, document=DOCUMENTS)


def stem_and_suffix(j):
    """[2] by the cut of "ab". The others can only be left whole."""
    cuts = [(["ab", "B", "b"], ["", "", ""]), (["a", "B", "b"], ["b", "", ""])]
    pieces = [
        j.draws(stems, [level(of="stems")], uniform(5)) * j.feature("suffixes", ends, j.by_word, 4)
        for stems, ends in cuts
    ]
    return j.ties(WORDS) * j.prior(j.by_word, 1e6) * j.sequence(3) * j.words() * np.array(pieces)


def partly_labelled(j):
    return (j.tags[1] == 0) * j.sequence(3) * j.spelled_words()


def lemma_tags(j):
    prior = j.prior([j.tags[token] for token in (0, 1, 4)], 1e6)
    return j.ties(LEMMAS) * prior * j.sequence(3) * j.spelled_words()


def infinite_hmm(j):
    return j.sequence(2, **DIRICHLET) * j.words()


def verb_in_sentence(j):
    verbless = (0 not in j.tags[:3]) + (0 not in j.tags[3:])
    return np.exp(-3.0 * verbless) * j.sequence(3) * j.spelled_words()


_FOR_BOTH = [lexicon_hmm, multinomial_mixture, open_and_closed, gaussian_vectors, log_linear_prior]
_FOR_BOTH += [previous_tag, by_covariate, lemma_tags, infinite_hmm]
CASES = {j.__name__: j for j in (*_FOR_BOTH, stem_and_suffix, partly_labelled, verb_in_sentence)}
CASES["gaussian_tokens"] = gaussian_tokens
NUMBERED = ("partly_labelled", "verb_in_sentence")  # their tags cannot be exchanged


def cases():
    """The libraries share the sampler, so for a variant that runs under both, each has a kernel."""
    for number, (name, joint) in enumerate(CASES.items()):
        with_pyro = ["TokenGibbs", "TypeGibbs"][number % 2] if joint in _FOR_BOTH else None
        for kernel in ("TypeGibbs", "TokenGibbs"):
            yield in_matrix(name, "pyro" if kernel == with_pyro else "numpyro", kernel)


def fixed(name, library):
    model = find_model(str(ROOT / "models" / f"{name}.py")).load()
    measures = (
        "prior unigram bigram trigram char char_bigram of_tag shared stems suffixes left right"
    )
    measures += " ending is_capitalized has_digit has_hyphen isalnum"
    measures += " emission" * (name != "open_and_closed")
    pair = {"discount": 0.5, "concentration": 1.0}
    data = {f"{own}_{kind}": value for own in measures.split() for kind, value in pair.items()}
    data["scale"] = 1.0
    if library == "numpyro":
        return handlers.condition(model, data)
    import pyro
    import torch

    return pyro.poutine.condition(model, {name: torch.tensor(x) for name, x in data.items()})


@pytest.mark.parametrize(("name", "library", "kernel"), list(cases()))
def test_variant_is_exact(name, library, kernel, monkeypatch):
    monkeypatch.setitem(CORPUS._cache, ("vectors", 50, None), VECTORS.astype(np.float32))
    monkeypatch.setitem(vars(CORPUS), "token_vectors", TOKEN_VECTORS / 5)
    exact = posterior(CASES[name], kernel == "TypeGibbs")
    count = 4000 if library == "pyro" else 16_000 if name == "verb_in_sentence" else 8000
    draws = draws_of(fixed(name, library), library, kernel, count)
    assert distance(draws, exact, tuple if name in NUMBERED else partition) < TOLERANCE * (
        1.4 if library == "pyro" else 1
    )
    others = sum(exact.values())  # the posterior of what is not a tag
    approx = partial(pytest.approx, abs=0.05)
    if name == "stem_and_suffix":
        assert draws["cuts"].mean(axis=0) == approx([others[1], 0, 0])
    if name == "gaussian_vectors":  # the first word's mean is that of its class, shrunk
        sharing = {tags: np.equal([tags[t] for t in TOKENS], tags[0]) for tags in exact}
        mean = sum(exact[tags] * own @ VECTORS / (own.sum() + 1) for tags, own in sharing.items())
        found = draws["means"][np.arange(len(draws["tags"])), draws["tags"][:, 0].astype(int)]
        assert found.mean(axis=0) == pytest.approx(mean, abs=0.12)
    if name == "open_and_closed":
        own = sum(weights @ PER_TAG.discount[tags[0]] for tags, weights in exact.items())
        first = draws["tags"][:, :1].astype(int)
        assert np.take_along_axis(draws["emission_discount"], first, 1).mean() == approx(own)
