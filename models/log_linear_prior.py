"""A word's tag has a log-linear prior, with a weight for each tag and each value of a feature."""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, pitman_yor, sample

FEATURES = {
    "last_letter": lambda word: word[-1],
    "last_two": lambda word: word[-2:],
    "shape": lambda word: (word[0].isupper(), word.isalpha(), any(map(str.isdigit, word))),
}


def log_linear_prior(corpus: Corpus, num_tags: int) -> None:
    scores = 0.0  # [word types, tags]
    for name, function in FEATURES.items():
        feature = corpus.types.map(function)
        weights = sample(name, dist.Normal(0.0, 1.0).expand([len(feature.vocabulary), num_tags]))
        scores = scores + weights[feature.words]
    word_tags = sample("word_tags", dist.Categorical(logits=scores))

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])
    tags = sample("tags", m.TagSequence(trigram, corpus.lengths), obs=word_tags[corpus.words])
    sample("words", m.Emission(emission, tags), obs=corpus.words)
