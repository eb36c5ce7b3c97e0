"""Written for Pyro. The longer a context of tags, the higher its discount."""

import pyro
import pyro.distributions as dist
import torch

from ppl_pos import Corpus
from ppl_pos.measures import TAG, Emission, TagSequence, pitman_yor, uniform_tags, uniform_words


def rising_discounts(corpus: Corpus, num_tags: int) -> None:
    lowest = pyro.sample("lowest", dist.Beta(1.0, 1.0))
    rise = pyro.sample("rise", dist.Beta(1.0, 3.0))
    discounts = pyro.deterministic("discounts", 1 - (1 - lowest) * (1 - rise) ** torch.arange(3))

    unigram = pitman_yor("unigram", uniform_tags(num_tags), discount=discounts[0])
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]], discount=discounts[1])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]], discount=discounts[2])
    emission = pitman_yor("emission", uniform_words(corpus), given=[TAG[0]])

    tags = pyro.sample("tags", TagSequence(trigram, corpus.lengths))
    pyro.sample("words", Emission(emission, tags), obs=torch.as_tensor(corpus.words))
