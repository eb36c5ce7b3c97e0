"""Each sentence is of one latent kind, and each kind has its own transitions."""

import numpy as np
import numpyro.distributions as dist

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def mixture_of_hmms(corpus: Corpus, num_tags: int, num_kinds: int = 3) -> None:
    shares = sample("shares", dist.Dirichlet(np.ones(num_kinds)))
    kinds = sample("kinds", dist.Categorical(shares).expand([len(corpus.lengths)]))
    sentence = np.repeat(np.arange(len(corpus.lengths)), corpus.lengths)

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    by_kind = pitman_yor("by_kind", bigram, given=[TAG[-1], kinds[sentence]])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(by_kind, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
