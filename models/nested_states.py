"""Each class is split into fine states, which back off to it. The run reports the classes."""

from numpyro import deterministic

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import CHAR, TAG, pitman_yor, sample


def nested_states(corpus: Corpus, num_tags: int, splits: int = 2) -> None:
    this_class, previous_class = TAG[0] // splits, TAG[-1] // splits

    unigram = pitman_yor("unigram", m.uniform_tags(num_tags * splits))
    after_class = pitman_yor("after_class", unigram, given=[previous_class])
    bigram = pitman_yor("bigram", after_class, given=[TAG[-1]])

    char = pitman_yor("char", m.uniform_chars(corpus), given=[this_class])
    char_bigram = pitman_yor("char_bigram", char, given=[this_class, CHAR[-1]])
    of_class = pitman_yor("of_class", m.spelled_by(char_bigram), given=[this_class])
    emission = pitman_yor("emission", of_class, given=[TAG[0]])

    states = sample("states", m.TagSequence(bigram, corpus.lengths))
    sample("words", m.Emission(emission, states), obs=corpus.words)
    deterministic("tags", states // splits)
