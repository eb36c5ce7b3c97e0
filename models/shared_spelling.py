"""Each tag's spelling backs off to the language's, so no tag has to learn that on its own."""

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


def shared_spelling(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", base=uniform_tags(num_tags))
    bigram = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", base=bigram, given=[TAG[-2], TAG[-1]])

    alphabet = pitman_yor("alphabet", base=uniform_chars(corpus))
    language = pitman_yor("language", base=alphabet, given=[CHAR[-1]])
    char_bigram = pitman_yor("char_bigram", base=language, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", base=spelled_by(char_bigram), given=[TAG[0]])

    tags = numpyro.sample("tags", TagSequence(trigram, corpus.lengths))
    numpyro.sample("words", Emission(emission, tags), obs=corpus.words)
