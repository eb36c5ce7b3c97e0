"""The Dirichlet process HMM of Blunsom and Cohn (2011): their model without discounts."""

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.measures import (
    TAG,
    Emission,
    TagSequence,
    pitman_yor,
    sample,
    uniform_tags,
    uniform_words,
)


def dp_hmm(corpus: Corpus, num_tags: int, *, order: int = 3) -> None:
    """An HMM with hierarchical Dirichlet process priors, which ignores how words are spelled.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        order: 2 for tag bigrams, or 3 for tag trigrams.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import dp_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> sites = handlers.trace(handlers.seed(dp_hmm, 0)).get_trace(corpus, 2)
        >>> list(sites)[-4:]
        ['trigram_concentration', 'emission_concentration', 'tags', 'words']
    """
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    unigram = pitman_yor("unigram", uniform_tags(num_tags), discount=0.0)
    transition = pitman_yor("bigram", unigram, given=[TAG[-1]], discount=0.0)
    if order == 3:
        transition = pitman_yor("trigram", transition, given=[TAG[-2], TAG[-1]], discount=0.0)
    emission = pitman_yor("emission", uniform_words(corpus), given=[TAG[0]], discount=0.0)

    tags = sample("tags", TagSequence(transition, corpus.lengths))
    sample("words", Emission(emission, tags), obs=corpus.words)
