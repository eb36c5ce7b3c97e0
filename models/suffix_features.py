"""The feature HMM with a template of one's own, and word endings in place of all n-grams.

ppl-pos fit demo --model models/suffix_features.py
ppl-pos tag RUN new.txt --model models/suffix_features.py
"""

import numpyro

from ppl_pos import Corpus
from ppl_pos.features import has_digit, has_hyphen, identity, is_capitalized, suffixes
from ppl_pos.measures import HiddenMarkov, log_linear


def is_punctuation(word: str) -> bool:
    return not any(map(str.isalnum, word))


def suffix_features(corpus: Corpus, num_tags: int) -> None:
    templates = (identity, has_digit, has_hyphen, is_capitalized, suffixes, is_punctuation)

    transition = log_linear("bigram", range(num_tags + 1), contexts=num_tags + 1)
    emission = log_linear("emission", corpus.vocabulary, contexts=num_tags, features=templates)

    numpyro.sample("words", HiddenMarkov(transition, emission, corpus.lengths), obs=corpus.words)
