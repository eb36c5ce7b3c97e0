"""Each tag has a Gaussian over word vectors, after Lin et al. (2015).

Here a word shows its vector once, and its tokens are emitted as usual. `vectors` is a number of
dimensions for an SVD of the corpus, or a word2vec text file.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, pitman_yor, sample


def gaussian_vectors(corpus: Corpus, num_tags: int, vectors: int | str = 50) -> None:
    observed = corpus.vectors(vectors)  # [word types, dimensions]
    means = sample("means", dist.Normal(0.0, 1.0).expand([num_tags, observed.shape[1]]))
    scale = sample("scale", dist.LogNormal(0.0, 1.0))

    prior = pitman_yor("prior", m.uniform_tags(num_tags), discount=0.0, concentration=1e6)  # flat
    word_tags = sample("word_tags", m.WordTags(prior, corpus))
    sample("vectors", dist.Normal(means[word_tags], scale).to_event(1), obs=observed)

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])
    tags = sample("tags", m.TagSequence(trigram, corpus.lengths), obs=word_tags[corpus.words])
    sample("words", m.Emission(emission, tags), obs=corpus.words)
