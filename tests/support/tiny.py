"""One tiny corpus, its exact posteriors under any joint, and draws for it from either library."""

import warnings
from functools import cache
from itertools import product

import jax
import numpy as np
from brute_force import (
    EDGE,
    Level,
    draws_probability,
    sequence_probability,
    spelling,
    total_variation,
    uniform,
)
from numpyro.infer import MCMC

from ppl_pos import Corpus, inference

SENTENCES = [["ab", "B", "ab"], ["b", "ab"]]
DOCUMENTS, LEMMAS, LABELS = (
    list("xxxyy"),
    ["ab", "b", "ab", "b", "a"],
    [None, "N", None, None, None],
)
WORDS = [word for sentence in SENTENCES for word in sentence]
TYPES, TOKENS = ["ab", "B", "b"], [0, 1, 3]  # a token of each
TOLERANCE = 0.04

_COVARIATES = {"document": DOCUMENTS, "lemma": LEMMAS, "Label": LABELS}
CORPUS = Corpus.from_sentences(
    SENTENCES, covariates={name: [own[:3], own[3:]] for name, own in _COVARIATES.items()}
)


@cache  # `known` tells levels apart by their identity
def level(*given, discount=0.5, concentration=1.0, of=None):
    return Level(given, discount, concentration)


class Joint:
    """The factors of a tagging's probability. By default a discount is 0.5, a concentration 1."""

    def __init__(self, tags, known):
        self.tags, self.known, self.by_word = tags, known, [tags[token] for token in TOKENS]
        self.previous = [EDGE, tags[0], tags[1], EDGE, tags[3]]

    def ties(self, groups):
        return len(set(zip(groups, self.tags, strict=True))) == len(set(groups))

    def sequence(self, order, **pair):
        levels = [level(*("t2", "t1")[3 - n :], of="tags", **pair) for n in range(order, 0, -1)]
        return sequence_probability(levels, SENTENCES, self.tags, 2, self.known)

    def draws(self, values, levels, base=None, **contexts):
        base = base or uniform(len(set(values)))
        return draws_probability(values, levels, base, self.known, **contexts)

    def feature(self, name, values, tags, size=None, **pair):
        return self.draws(values, [level("t0", of=name, **pair)], size and uniform(size), t0=tags)

    def words(self):
        return self.feature("words", WORDS, self.tags)

    def spelled_words(self, *above, **contexts):
        characters = [level("t0", "c1", of="characters"), level("t0", of="characters")]
        base, levels = spelling(characters, WORDS, self.known), above or [level("t0", of="spelled")]
        return self.draws(WORDS, levels, base, t0=self.tags, **contexts)

    def prior(self, tags, concentration=1.0):
        own = level(discount=0.0, concentration=concentration, of="prior")
        return self.draws(tags, [own], uniform(2))


def posterior(joint, one_tag_per_word):
    """For each tagging, its probability: an array, if `joint` gives one for other latent values."""
    known, weights = {}, {}
    for tags in product(range(2), repeat=len(WORDS)):
        if (own := Joint(tags, known)).ties(WORDS) or not one_tag_per_word:
            weights[tags] = np.asarray(joint(own), float)
    total = sum(weight.sum() for weight in weights.values())
    return {tags: weight / total for tags, weight in weights.items()}


def distance(draws, exact, key=tuple):
    summed = {}
    for tags, weight in exact.items():
        summed[key(tags)] = summed.get(key(tags), 0.0) + weight.sum()
    return total_variation(np.asarray(draws["tags"], int), summed, key)


def draws_of(model, library, kernel, count=8000, warmup=200, corpus=CORPUS, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "site .* slow|Some draws use all|num_chains=")
        if library == "numpyro":
            built = getattr(inference, kernel)(model, **options)
            mcmc = MCMC(built, num_warmup=warmup, num_samples=count, progress_bar=False)
            mcmc.run(jax.random.key(0), corpus, 2)
        else:
            import pyro

            import ppl_pos.pyro

            pyro.set_rng_seed(0)
            built = getattr(ppl_pos.pyro, kernel)(model, **options)
            mcmc = pyro.infer.MCMC(built, count, warmup, disable_progbar=True)
            mcmc.run(corpus, 2)
    return {name: np.asarray(values) for name, values in mcmc.get_samples().items()}
