"""A word depends on the previous tag as well as its own, and backs off to its own tag's words."""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def previous_tag(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    of_tag = pitman_yor("of_tag", m.spelled_by(char_bigram), given=[TAG[0]])
    emission = pitman_yor("emission", of_tag, given=[TAG[-1], TAG[0]])

    tags = sample("tags", m.TagSequence(trigram, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
