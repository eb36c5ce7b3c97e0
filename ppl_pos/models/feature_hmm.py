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
    """Tag bigrams or trigrams, and words by their features. The default ones are the paper's."""
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    symbols = num_tags + 1  # with the sentence boundary
    transition = log_linear("bigram", range(symbols), contexts=symbols)
    if order == 3:
        transition = log_linear("trigram", range(symbols), (symbols, symbols), base=transition)
    emission = log_linear("emission", corpus.vocabulary, contexts=num_tags, features=features)

    sample("words", HiddenMarkov(transition, emission, corpus.lengths), obs=corpus.words)
