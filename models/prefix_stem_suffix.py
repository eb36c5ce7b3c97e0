"""Each word is cut twice. Its tag draws the prefix and the suffix, and all tags share the stems."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, pitman_yor, sample


def prefix_stem_suffix(corpus: Corpus, num_tags: int, longest: int = 3) -> None:
    words, sizes, each = corpus.vocabulary, range(longest + 1), np.arange(len(corpus.vocabulary))
    room = np.array([len(word) for word in words])[:, None] - np.array(sizes)  # for the stem
    left = sample("prefix_sizes", _uniform_over(room > 0))
    right = sample("suffix_sizes", _uniform_over((room > left[:, None]) | (np.array(sizes) == 0)))
    prior = pitman_yor("prior", m.uniform_tags(num_tags), discount=0.0, concentration=1e6)  # flat
    word_tags = sample("word_tags", m.WordTags(prior, corpus))

    cuts = [[(word, i, max(len(word) - j, i)) for i in sizes for j in sizes] for word in words]
    for name, given, piece in (
        ("prefixes", [TAG[0]], lambda word, start, end: f"{word[:start]}-"),
        ("stems", [], lambda word, start, end: f"-{word[start:end]}-"),
        ("suffixes", [TAG[0]], lambda word, start, end: f"-{word[end:]}"),
    ):
        pieces = Corpus.from_sentences([[piece(*cut) for cut in own] for own in cuts])
        ids = jnp.asarray(pieces.words).reshape(len(words), len(sizes), len(sizes))
        measure = pitman_yor(name, m.uniform_words(pieces), given)
        sample(name, m.Emission(measure, word_tags), obs=ids[each, left, right])

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])
    tags = sample("tags", m.TagSequence(trigram, corpus.lengths), obs=word_tags[corpus.words])
    sample("words", m.Emission(emission, tags), obs=corpus.words)


def _uniform_over(possible: jax.Array | np.ndarray) -> dist.Distribution:
    return dist.Categorical(possible / possible.sum(axis=1, keepdims=True))
