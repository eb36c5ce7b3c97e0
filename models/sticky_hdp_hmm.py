"""The sticky HDP-HMM of Fox et al. (2011), truncated at `num_tags`.

State j has the transitions DP(alpha + kappa, (alpha beta + kappa delta_j) / (alpha + kappa)). The
sampled concentration is alpha + kappa, and the second weight is kappa's share of it.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, pitman_yor, sample


def sticky_hdp_hmm(corpus: Corpus, num_tags: int) -> None:
    any_tag = m.uniform_tags(num_tags, truncated=True)
    beta = pitman_yor("shared", any_tag, discount=0.0, concentration=dist.Gamma(2.0, 2.0))
    sticky = m.mixture("sticky", [beta, TAG[-1]])
    vague = dist.Gamma(1.0, 0.1)
    bigram = pitman_yor("bigram", sticky, given=[TAG[-1]], discount=0.0, concentration=vague)
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(bigram, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
