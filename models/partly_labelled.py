"""Some tokens have a known tag, written in CoNLL-U's MISC column as in Label=NOUN.

The labels get the first classes, the most frequent first. If a word has two different labels, fit
with `--kernel type-then-token`.
"""

import jax.numpy as jnp
import numpy as np
from numpyro import factor, sample

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor


def partly_labelled(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(trigram, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)

    labels = corpus.covariate("Label")
    names = [name for name in labels.vocabulary if name != "_"]
    known = np.array([names.index(name) if name in names else -1 for name in labels.vocabulary])
    label = known[labels.words]  # [tokens], and -1 where there is none
    factor("labels", jnp.where((label < 0) | (tags == label), 0.0, -jnp.inf))
