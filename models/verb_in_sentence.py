"""A sentence should have a token of class 0, much as most sentences have a verb.

The factor ties the tags of a sentence together, so it is evaluated for every move, which is slow.
"""

import jax.numpy as jnp
import numpy as np
from numpyro import factor, sample

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor


def verb_in_sentence(corpus: Corpus, num_tags: int, penalty: float = 3.0) -> None:
    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(trigram, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)

    sentence = np.repeat(np.arange(len(corpus.lengths)), corpus.lengths)  # of each token
    verbs = jnp.zeros(len(corpus.lengths)).at[sentence].add(tags == 0)
    factor("verbless", -penalty * jnp.sum(verbs == 0))
