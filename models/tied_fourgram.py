"""Three tags of context. All four orders share one discount and one concentration."""

import numpyro
import numpyro.distributions as dist

from ppl_pos import Corpus
from ppl_pos.measures import TAG, Emission, TagSequence, pitman_yor, uniform_tags, uniform_words


def tied_fourgram(corpus: Corpus, num_tags: int) -> None:
    tied = {
        "discount": numpyro.sample("discount", dist.Beta(2.0, 2.0)),
        "concentration": numpyro.sample("concentration", dist.LogNormal(0.0, 1.0)),
    }
    unigram = pitman_yor("unigram", base=uniform_tags(num_tags), **tied)
    bigram = pitman_yor("bigram", base=unigram, given=[TAG[-1]], **tied)
    trigram = pitman_yor("trigram", base=bigram, given=[TAG[-2], TAG[-1]], **tied)
    fourgram = pitman_yor("fourgram", base=trigram, given=[TAG[-3], TAG[-2], TAG[-1]], **tied)

    emission = pitman_yor("emission", base=uniform_words(corpus), given=[TAG[0]])

    tags = numpyro.sample("tags", TagSequence(fourgram, corpus.lengths))
    numpyro.sample("words", Emission(emission, tags), obs=corpus.words)
