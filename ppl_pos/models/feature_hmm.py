"""The feature HMM of Berg-Kirkpatrick, Bouchard-Côté, DeNero and Klein (2010)."""

from collections.abc import Sequence

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Template
from ppl_pos.errors import InputError
from ppl_pos.features import has_digit, has_hyphen, identity, is_capitalized, ngrams
from ppl_pos.measures import HiddenMarkov, log_linear, sample


def feature_hmm(
    corpus: Corpus,
    num_tags: int,
    *,
    features: Sequence[Template] = (identity, has_digit, has_hyphen, is_capitalized, ngrams),
    order: int = 2,
) -> None:
    """The HMM of Berg-Kirkpatrick et al. (2010), in which a tag scores words by their features.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        features: Functions of a word, like those in `ppl_pos.features`. By default the paper's.
        order: 2 for tag bigrams, or 3 for tag trigrams.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import feature_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> sites = handlers.trace(handlers.seed(feature_hmm, 0)).get_trace(corpus, 2)
        >>> list(sites)
        ['bigram_weights', 'emission_weights', 'words']
    """
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    symbols = num_tags + 1  # with the sentence boundary
    transition = log_linear("bigram", range(symbols), contexts=symbols)
    if order == 3:
        transition = log_linear("trigram", range(symbols), (symbols, symbols), base=transition)
    emission = log_linear("emission", corpus.vocabulary, contexts=num_tags, features=features)

    sample("words", HiddenMarkov(transition, emission, corpus.lengths), obs=corpus.words)
