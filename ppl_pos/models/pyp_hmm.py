"""The hierarchical Pitman-Yor HMM of Blunsom and Cohn (2011)."""

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.measures import (
    CHAR,
    TAG,
    Emission,
    TagSequence,
    pitman_yor,
    sample,
    spelled_by,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.measures.hierarchy import Measure


def pyp_hmm(corpus: Corpus, num_tags: int, *, spelling: bool = True, order: int = 3) -> None:
    """The HMM of Blunsom and Cohn (2011), with hierarchical Pitman-Yor priors.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        spelling: Whether each tag spells its new words with a character bigram model. Otherwise
            they are drawn uniformly from the vocabulary.
        order: 2 for tag bigrams, or 3 for tag trigrams.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import pyp_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> sites = handlers.trace(handlers.seed(pyp_hmm, 0)).get_trace(corpus, 2)
        >>> list(sites)[-4:]
        ['emission_discount', 'emission_concentration', 'tags', 'words']
    """
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    unigram = pitman_yor("unigram", base=uniform_tags(num_tags))
    transition = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
    if order == 3:
        transition = pitman_yor("trigram", base=transition, given=[TAG[-2], TAG[-1]])

    new_word: Measure = uniform_words(corpus)
    if spelling:
        char = pitman_yor("char", base=uniform_chars(corpus), given=[TAG[0]])
        new_word = spelled_by(pitman_yor("char_bigram", base=char, given=[TAG[0], CHAR[-1]]))
    emission = pitman_yor("emission", base=new_word, given=[TAG[0]])

    tags = sample("tags", TagSequence(transition, corpus.lengths))
    sample("words", Emission(emission, tags), obs=corpus.words)
