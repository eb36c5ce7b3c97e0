"""The type-level HMM of Lee, Haghighi and Barzilay (2010), with a tag prior and features.

Each word draws one tag, and shows its features once. Unlike the paper's, the emissions are
Pitman-Yor, and range over the whole vocabulary.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.features import has_digit, has_hyphen, is_capitalized
from ppl_pos.measures import TAG, pitman_yor, sample


def ending(word: str) -> str:
    return word[-2:]


def lexicon_hmm(corpus: Corpus, num_tags: int) -> None:
    prior = pitman_yor("prior", m.uniform_tags(num_tags), discount=0.0)
    word_tags = sample("word_tags", m.WordTags(prior, corpus))

    for function in (ending, is_capitalized, has_digit, has_hyphen, str.isalnum):
        name, feature = function.__name__, corpus.types.map(function)
        measure = pitman_yor(name, m.uniform_words(feature), given=[TAG[0]], discount=0.0)
        sample(name, m.Emission(measure, word_tags), obs=feature.words)

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    emission = pitman_yor("emission", m.uniform_words(corpus), given=[TAG[0]])
    tags = sample("tags", m.TagSequence(bigram, corpus.lengths), obs=word_tags[corpus.words])
    sample("words", m.Emission(emission, tags), obs=corpus.words)
