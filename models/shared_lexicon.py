"""All tags draw from one lexicon, so a word is spelled once however many tags it takes.

Meant for `--kernel type-then-token`: in the paper's model a word's second tag pays for its spelling
all over again, which holds ambiguous words to one tag.
"""

import numpyro
import numpyro.distributions as dist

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


def shared_lexicon(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", base=uniform_tags(num_tags), discount=0.0)
    bigram = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
    trigram = pitman_yor("trigram", base=bigram, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", base=uniform_chars(corpus), given=[CHAR[-1]])
    lexicon = pitman_yor("lexicon", base=spelled_by(char), concentration=dist.LogNormal(3.0, 2.0))
    emission = pitman_yor("emission", base=lexicon, given=[TAG[0]])

    tags = numpyro.sample("tags", TagSequence(trigram, corpus.lengths))
    numpyro.sample("words", Emission(emission, tags), obs=corpus.words)
