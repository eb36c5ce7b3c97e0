"""A tag depends on the previous word as well as its tag, and backs off to the tag alone."""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def lexicalized_hmm(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    after_word = pitman_yor("after_word", bigram, given=[TAG[-1], corpus.shift(-1)])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(after_word, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
