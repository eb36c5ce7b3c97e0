"""Each corpus has its own transitions, around a base that all of them share.

    ppl-pos fit news.txt fiction.txt --model models/two_corpora.py

A file without `# newdoc` comments is one document. Any other covariate will do too.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def two_corpora(corpus: Corpus, num_tags: int, covariate: str = "document") -> None:
    source = corpus.covariate(covariate)

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", bigram, given=[TAG[-2], TAG[-1]])
    by_source = pitman_yor("by_source", trigram, given=[TAG[-2], TAG[-1], source])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", m.spelled_by(char_bigram), given=[TAG[0]])

    tags = sample("tags", m.TagSequence(by_source, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
