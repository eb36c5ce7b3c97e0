"""Each tag has its own discount and concentration, under a prior that all tags share.

An open class keeps taking new words, and so gets a high discount. A closed one gets a low one.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, dist, pitman_yor, sample


def open_and_closed(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])

    mean = sample("mean_discount", dist.Beta(2.0, 2.0))
    typical = sample("log_concentration", dist.Normal(0.0, 2.0))
    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor(
        "emission",
        m.spelled_by(char_bigram),
        given=[TAG[0]],
        discount=dist.Beta(4 * mean, 4 * (1 - mean)).expand([num_tags]),
        concentration=dist.LogNormal(typical, 1.0).expand([num_tags]),
    )

    tags = sample("tags", m.TagSequence(trigram, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
