"""Spell words from the end, with character trigrams: for languages that inflect by suffixes."""

import numpyro

from ppl_pos import Corpus
from ppl_pos.measures import (
    CHAR,
    TAG,
    Emission,
    TagSequence,
    pitman_yor,
    spelled_by,
    uniform_chars,
    uniform_tags,
)


def suffix_spelling(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", base=uniform_tags(num_tags))
    bigram = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", base=bigram, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", base=uniform_chars(corpus), given=[TAG[0]])
    char2 = pitman_yor("char_bigram", base=char, given=[TAG[0], CHAR[-1]])
    char3 = pitman_yor("char_trigram", base=char2, given=[TAG[0], CHAR[-2], CHAR[-1]])
    emission = pitman_yor("emission", base=spelled_by(char3, reverse=True), given=[TAG[0]])

    tags = numpyro.sample("tags", TagSequence(trigram, corpus.lengths))
    numpyro.sample("words", Emission(emission, tags), obs=corpus.words)
