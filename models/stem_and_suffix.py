"""Each word is cut into a stem and a suffix, after Goldwater, Griffiths and Johnson (2006).

All tags share the stems. The cut is latent, and counts the characters of the suffix.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, pitman_yor


def stem_and_suffix(corpus: Corpus, num_tags: int, longest: int = 4) -> None:
    words, sizes = corpus.vocabulary, range(longest + 1)
    possible = np.array([[size < len(word) for size in sizes] for word in words])
    cuts = sample("cuts", dist.Categorical(possible / possible.sum(axis=1, keepdims=True)))
    prior = pitman_yor("prior", m.uniform_tags(num_tags), discount=0.0, concentration=1e6)  # flat
    word_tags = sample("word_tags", m.WordTags(prior, corpus))

    stems = [[f"{word[: max(len(word) - size, 0)]}-" for size in sizes] for word in words]
    suffixes = [[f"-{word[max(len(word) - size, 0) :]}" for size in sizes] for word in words]
    for name, parts, given in (("stems", stems, []), ("suffixes", suffixes, [TAG[0]])):
        pieces = Corpus.from_sentences(parts)
        ids = jnp.asarray(pieces.words).reshape(len(words), len(sizes))
        measure = pitman_yor(name, m.uniform_words(pieces), given)
        sample(name, m.Emission(measure, word_tags), obs=ids[np.arange(len(words)), cuts])

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])
    tags = sample("tags", m.TagSequence(trigram, corpus.lengths), obs=word_tags[corpus.words])
    sample("words", m.Emission(emission, tags), obs=corpus.words)
