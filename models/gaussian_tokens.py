"""Each tag has a Gaussian over the vectors of its tokens, after Lin et al. (2015).

The vectors come from a pretrained encoder, so fit it with `--encoder`. They depend on the sentence,
so with `--kernel token` a word can have one tag here and another there.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, pitman_yor, sample


def gaussian_tokens(corpus: Corpus, num_tags: int, dimensions: int = 16) -> None:
    observed = 5.0 * corpus.token_vectors[:, :dimensions]  # the main axes, with a spread near 1
    means = sample("means", dist.Normal(0.0, 1.0).expand([num_tags, observed.shape[1]]))
    scale = sample("scale", dist.LogNormal(0.0, 1.0))

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])
    tags = sample("tags", m.TagSequence(bigram, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
    sample("vectors", dist.Normal(means[tags], scale).to_event(1), obs=observed)
