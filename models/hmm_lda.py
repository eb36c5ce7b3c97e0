"""HMM-LDA (Griffiths et al. 2005). Class 0 takes each word from a topic of its document.

Every token has a topic. The documents' shares of the topics are integrated out.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def hmm_lda(corpus: Corpus, num_tags: int, num_topics: int = 10) -> None:
    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])
    tags = sample("tags", m.TagSequence(trigram, corpus.lengths))

    documents = corpus.covariate("document")
    shares = pitman_yor("shares", m.uniform_tags(num_topics), given=[documents], discount=0.0)
    topics = sample("topics", m.TagSequence(shares, [len(corpus.words)]))

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    topic_if_used = (tags == 0) * (topics + 1)
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0], topic_if_used])
    sample("words", m.Emission(emission, tags), obs=corpus.words)
