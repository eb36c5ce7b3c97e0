"""All forms of a lemma have one tag. The lemmas come from CoNLL-U, or else are the lower case."""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def lemma_tags(corpus: Corpus, num_tags: int) -> None:
    lemmas = corpus.covariate("lemma")
    prior = pitman_yor("prior", m.uniform_tags(num_tags), discount=0.0, concentration=1e6)  # flat
    of_lemma = sample("lemma_tags", m.WordTags(prior, lemmas))

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(trigram, corpus.lengths), obs=of_lemma[lemmas.words])
    sample("words", m.Emission(emission, tags), obs=corpus.words)
