"""The model of Blunsom and Cohn (2011), in which each token also shows its shape."""

from typing import Any

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import shape_of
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


def pyp_shape_hmm(corpus: Corpus, num_tags: int, *, order: int = 3) -> None:
    """`pyp_hmm`, in which each token also shows its shape.

    The shape is punctuation, number or word. Spelling alone cannot keep a comma out of the class of
    conjunctions, because a word is spelled only a few times. Its shape counts at every token.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        order: 2 for tag bigrams, or 3 for tag trigrams.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import pyp_shape_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> sites = handlers.trace(handlers.seed(pyp_shape_hmm, 0)).get_trace(corpus, 2)
        >>> list(sites)[-3:]
        ['tags', 'words', 'shapes']
    """
    words_and_shapes(corpus, num_tags, order)


def words_and_shapes(corpus: Corpus, num_tags: int, order: int, tied: Any = None) -> None:
    """Draw the tags, the words and their shapes.

    tied: [tokens] the tags, if another site has drawn them.
    """
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    unigram = pitman_yor("unigram", base=uniform_tags(num_tags))
    transition = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
    if order == 3:
        transition = pitman_yor("trigram", base=transition, given=[TAG[-2], TAG[-1]])

    char = pitman_yor("char", base=uniform_chars(corpus), given=[TAG[0]])
    char_bigram = pitman_yor("char_bigram", base=char, given=[TAG[0], CHAR[-1]])
    emission = pitman_yor("emission", base=spelled_by(char_bigram), given=[TAG[0]])

    shapes = corpus.map(shape_of)
    shape = pitman_yor("shape", uniform_words(shapes), [TAG[0]], discount=0.0, concentration=0.3)

    tags = sample("tags", TagSequence(transition, corpus.lengths), obs=tied)
    sample("words", Emission(emission, tags), obs=corpus.words)
    sample("shapes", Emission(shape, tags), obs=shapes.words)
