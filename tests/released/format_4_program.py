"""The program of the sample `format-4`, with what that format added: layers beside the tags."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample

from ppl_pos import measures as m
from ppl_pos.measures import TAG

FIXED = {"discount": 0.5, "concentration": 1.0}


def model(corpus, num_tags):
    count = len(corpus.lengths)
    kinds = sample(
        "kinds", dist.Categorical(sample("shares", dist.Dirichlet(np.ones(2)))).expand([count])
    )
    sticky = m.mixture("sticky", [m.uniform_tags(num_tags), TAG[-1]], [0.9, 0.1])
    bigram = m.pitman_yor("bigram", sticky, [TAG[-1]], **FIXED)
    given = [TAG[-1], kinds[np.repeat(np.arange(count), corpus.lengths)]]
    tags = sample("tags", m.TagSequence(m.pitman_yor("by_kind", bigram, given), corpus.lengths))

    sets = sample("sets", dist.Bernoulli(0.1).expand([len(corpus.vocabulary), num_tags]))
    factor("lexicon", jnp.where(sets[corpus.words, tags] == 1, 0.0, -jnp.inf))
    char = m.pitman_yor("char", m.uniform_chars(corpus), [TAG[0]], **FIXED)
    emission = m.pitman_yor("emission", m.spelled_by(char), [TAG[0]], **FIXED)
    sample("words", m.Emission(emission, tags), obs=corpus.words)
