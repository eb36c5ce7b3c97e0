"""Every program in models/ against enumeration, with its hyperparameters sampled.

The reference integrates them out by averaging over draws from their priors.
"""

import shutil

import brute_force
import numpy as np
import pytest
from brute_force import Level, Model, total_variation
from helpers import ROOT, run_mcmc, run_python
from test_latent_variants import LATENT_CASES
from test_published import CASES

from ppl_pos.catalogue import find_model
from ppl_pos.inference import TokenGibbs, TypeGibbs

SENTENCES = [["ab", "Bab"], ["ab", "b"]]
PRIOR_DRAWS, DRAWS, TOLERANCE = 10_000, 8_000, 0.035


class Prior:
    """Draws from the priors, by site name."""

    def __init__(self):
        self.rng, self.sites = np.random.default_rng(0), {}

    def draw(self, site, distribution, *parameters):
        self.sites[site] = getattr(self.rng, distribution)(*parameters, size=PRIOR_DRAWS)
        return self.sites[site]

    def level(self, name, *given, discount=None, concentration=None):
        if discount is None:
            discount = self.draw(f"{name}_discount", "beta", 1, 1)
        if concentration is None:
            concentration = self.draw(f"{name}_concentration", "gamma", 10, 0.1)
        return Level(given, discount, concentration)

    def trigram(self, **unigram):
        lower = [self.level("bigram", "t1"), self.level("unigram", **unigram)]
        return [self.level("trigram", "t2", "t1"), *lower]


def suffix_spelling(prior):
    characters = [
        prior.level("char_trigram", "t0", "c2", "c1"),
        prior.level("char_bigram", "t0", "c1"),
        prior.level("char", "t0"),
    ]
    return Model(prior.trigram(), [prior.level("emission", "t0")], characters, reverse=True)


def shared_spelling(prior):
    characters = [
        prior.level("char_bigram", "t0", "c1"),
        prior.level("language", "c1"),
        prior.level("alphabet"),
    ]
    return Model(prior.trigram(), [prior.level("emission", "t0")], characters)


def word_features(prior):
    features = [
        (lambda word: word[0].isupper(), [prior.level("shapes", "t0")]),
        (lambda word: word[-2:], [prior.level("endings", "t0")]),
    ]
    transitions = [prior.level("bigram", "t1"), prior.level("unigram")]
    return Model(transitions, [prior.level("words", "t0")], features=features)


def tied_fourgram(prior):
    tied = prior.draw("discount", "beta", 2, 2), prior.draw("concentration", "lognormal", 0, 1)
    transitions = [Level(("t3", "t2", "t1")[order:], *tied) for order in range(4)]
    return Model(transitions, [prior.level("emission", "t0")])


def shared_lexicon(prior):
    concentration = prior.draw("lexicon_concentration", "lognormal", 3, 2)
    emissions = [prior.level("emission", "t0"), prior.level("lexicon", concentration=concentration)]
    return Model(prior.trigram(discount=0.0), emissions, [prior.level("char", "c1")])


def dirichlet_hmm(prior):
    alpha, beta = prior.draw("alpha", "exponential", 1), prior.draw("beta", "exponential", 1)
    return Model([Level(("t2", "t1"), 0.0, 3 * alpha)], [Level(("t0",), 0.0, 3 * beta)])


def paper(prior):
    characters = [prior.level("char_bigram", "t0", "c1"), prior.level("char", "t0")]
    return Model(prior.trigram(), [prior.level("emission", "t0")], characters)


def with_shapes(prior):
    shapes = [(lambda word: word == ".", [Level(("t0",), 0.0, 0.3)])]
    characters = [prior.level("char_bigram", "t0", "c1"), prior.level("char", "t0")]
    return Model(prior.trigram(), [prior.level("emission", "t0")], characters, features=shapes)


VARIANTS = [suffix_spelling, shared_spelling, word_features, tied_fourgram, shared_lexicon]
REFERENCES = {str(ROOT / "models" / f"{variant.__name__}.py"): variant for variant in VARIANTS}
REFERENCES |= {"dirichlet-hmm": dirichlet_hmm, "pyp-hmm-lm": paper}


def errors(model, kernel, sentences=SENTENCES, references=REFERENCES):
    """The total variation of the partitions, and the largest gap in a site's posterior CDF."""
    prior = Prior()
    reference = references[model](prior)
    exact, weights = brute_force.posterior(reference, sentences, 2, kernel is TypeGibbs)
    program = find_model(model).load()
    count = DRAWS * (3 if kernel is TokenGibbs else 1)  # it has more partitions, and mixes slower
    draws = run_mcmc(kernel(program), sentences, count, num_tags=2).get_samples()
    assert set(draws) == {"tags", *prior.sites}
    return total_variation(draws["tags"], exact), max(gaps_from(prior, weights, draws))


def gaps_from(prior, weights, draws):
    return [
        abs(np.mean(np.asarray(draws[site]) < cut) - weights[values < cut].sum())
        for site, values in prior.sites.items()
        for cut in np.quantile(values, [0.25, 0.5, 0.75])
    ]


def test_every_variant_has_a_reference():
    elsewhere = {"suffix_features.py", "rising_discounts.py"}  # with the feature HMM, and Pyro
    elsewhere |= {f"{name}.py" for name in (*CASES, *LATENT_CASES)}
    files = {str(path) for path in (ROOT / "models").glob("*.py") if path.name not in elsewhere}
    assert files <= set(REFERENCES)


@pytest.mark.matrix
@pytest.mark.parametrize("kernel", [TypeGibbs, TokenGibbs])
@pytest.mark.parametrize("model", REFERENCES, ids=lambda name: REFERENCES[name].__name__)
def test_variant_is_exact(model, kernel):
    partitions, sites = errors(model, kernel)
    assert partitions < TOLERANCE
    assert sites < 0.07


@pytest.mark.matrix
def test_the_model_with_shapes_is_exact():
    name, sentences = "pyp-1hmm-shape", [["ab", "."], ["b", "ab", "."]]
    partitions, sites = errors(name, TypeGibbs, sentences, {name: with_shapes})
    assert partitions < TOLERANCE and sites < 0.07


@pytest.mark.system
def test_an_error_in_the_acceptance_ratio_is_caught(tmp_path):
    """A copy of the package that leaves the proposal's probabilities out must fail that test."""
    shutil.copytree(
        ROOT / "ppl_pos", tmp_path / "ppl_pos", ignore=shutil.ignore_patterns("__pycache__")
    )
    moves = tmp_path / "ppl_pos" / "inference" / "collapsed" / "core" / "moves.py"
    right = "log_ratio + np.log(scorer.proposal[old] / forward)"
    assert right in moves.read_text()
    moves.write_text(moves.read_text().replace(right, "log_ratio"))
    script = "import test_variants as t; print(t.errors(next(iter(t.REFERENCES)), t.TokenGibbs)[0])"
    printed = run_python(
        "-c", script, cwd=tmp_path, PYTHONPATH=f"{ROOT}/tests/support:{ROOT}/tests/models"
    )
    assert float(printed) > 2 * TOLERANCE
