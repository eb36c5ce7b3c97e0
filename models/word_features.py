"""Besides its word, each tag emits the word's shape and ending. Any function of a word will do."""

import numpyro

from ppl_pos import Corpus
from ppl_pos.measures import TAG, Emission, TagSequence, pitman_yor, uniform_tags, uniform_words


def shape(word: str) -> tuple[bool, ...]:
    return word[0].isupper(), word.isalpha(), any(map(str.isdigit, word))


def ending(word: str) -> str:
    return word[-2:]


def word_features(corpus: Corpus, num_tags: int) -> None:
    unigram = pitman_yor("unigram", base=uniform_tags(num_tags))
    bigram = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
    tags = numpyro.sample("tags", TagSequence(bigram, corpus.lengths))

    observed = {"words": corpus, "shapes": corpus.map(shape), "endings": corpus.map(ending)}
    for name, text in observed.items():
        emission = pitman_yor(name, base=uniform_words(text), given=[TAG[0]])
        numpyro.sample(name, Emission(emission, tags), obs=text.words)
