"""The infinite HMM of van Gael, Vlachos and Ghahramani (2009), truncated at `num_tags`.

The run's `classes_in_use` is the posterior over the number of classes. The fit warns if a draw uses
them all.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, pitman_yor, sample


def infinite_hmm(corpus: Corpus, num_tags: int) -> None:
    any_tag = m.uniform_tags(num_tags, truncated=True)
    vague = dist.Gamma(1.0, 0.1)
    shared = pitman_yor("shared", any_tag, discount=0.0, concentration=dist.Gamma(2.0, 2.0))
    bigram = pitman_yor("bigram", shared, given=[TAG[-1]], discount=0.0, concentration=vague)
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(bigram, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
