"""The program of the sample `format-3`, which has something in each part of that format."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.features import has_digit
from ppl_pos.measures import TAG

FIXED = {"discount": 0.5, "concentration": 1.0}


def model(corpus, num_tags):
    words = corpus.vocabulary
    prior = m.pitman_yor("prior", m.uniform_tags(num_tags), **FIXED)
    word_tags = sample("word_tags", m.WordTags(prior, corpus))
    bigram = m.pitman_yor("bigram", m.uniform_tags(num_tags), [TAG[-1]], **FIXED)
    tags = sample("tags", m.TagSequence(bigram, corpus.lengths), obs=word_tags[corpus.words])

    discounts = dist.Beta(2.0, 2.0).expand([num_tags])
    of_tag = m.pitman_yor("of_tag", m.uniform_words(corpus), [TAG[0]], discount=discounts)
    given = [TAG[-1], TAG[0], corpus.covariate("position")]
    sample(
        "words",
        m.Emission(m.pitman_yor("emission", of_tag, given, **FIXED), tags),
        obs=corpus.words,
    )

    digits = corpus.map(has_digit)
    digit = m.pitman_yor("digit", m.uniform_words(digits), [TAG[0]], **FIXED)
    sample("digits", m.Emission(digit, tags), obs=digits.words)

    ends = Corpus.from_sentences([[word[-1:], word[-2:]] for word in words])
    cuts = sample("cuts", dist.Categorical(np.tile([0.3, 0.7], (len(words), 1))))
    char = m.pitman_yor("char", m.uniform_chars(ends), **FIXED)
    end = m.pitman_yor("end", m.spelled_by(char), [TAG[0]], **FIXED)
    chosen = jnp.asarray(ends.words).reshape(-1, 2)[np.arange(len(words)), cuts]
    sample("ends", m.Emission(end, word_tags), obs=chosen)

    vectors = np.array([[letter in word for letter in "sdlt"] for word in words], float)
    means = sample("means", dist.Normal().expand([num_tags, 4]))
    sample("vectors", dist.Normal(means[word_tags], 0.5), obs=vectors)
