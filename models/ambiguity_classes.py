"""A word's tokens take their tags from its latent set, after Dubbin and Blunsom (2014).

A set has each tag with a small probability, where the paper draws whole sets from a Pitman-Yor
process. The sampler sums the sets out, so a word's set changes together with its tokens.
"""

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import factor

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def ambiguity_classes(corpus: Corpus, num_tags: int, chance: float = 0.001) -> None:
    sets = sample("sets", dist.Bernoulli(chance).expand([len(corpus.vocabulary), num_tags]))

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(trigram, corpus.lengths))
    factor("lexicon", jnp.where(sets[corpus.words, tags] == 1, 0.0, -jnp.inf))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
