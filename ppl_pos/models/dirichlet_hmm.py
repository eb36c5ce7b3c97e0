"""The Bayesian HMM of Goldwater and Griffiths (2007)."""

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.measures import (
    TAG,
    Emission,
    TagSequence,
    dist,
    pitman_yor,
    sample,
    uniform_tags,
    uniform_words,
)


def dirichlet_hmm(corpus: Corpus, num_tags: int, *, order: int = 3) -> None:
    """The Bayesian HMM of Goldwater and Griffiths (2007), with symmetric Dirichlet priors.

    The pseudo-counts are the sites `alpha`, for tags, and `beta`, for words.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        order: 2 for tag bigrams, or 3 for tag trigrams.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import dirichlet_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> sites = handlers.trace(handlers.seed(dirichlet_hmm, 0)).get_trace(corpus, 2)
        >>> list(sites)
        ['alpha', 'beta', 'tags', 'words']
    """
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    alpha = sample("alpha", dist.Exponential(1.0))
    beta = sample("beta", dist.Exponential(1.0))

    # A symmetric Dirichlet(c) over n outcomes is a DP with concentration c n over a uniform base.
    transition = pitman_yor(
        "transition",
        base=uniform_tags(num_tags),
        given=[TAG[-lag] for lag in range(1, order)],
        discount=0.0,
        concentration=alpha * (num_tags + 1),
    )
    emission = pitman_yor(
        "emission",
        base=uniform_words(corpus),
        given=[TAG[0]],
        discount=0.0,
        concentration=beta * len(corpus.vocabulary),
    )

    tags = sample("tags", TagSequence(transition, corpus.lengths))
    sample("words", Emission(emission, tags), obs=corpus.words)
