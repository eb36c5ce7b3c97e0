"""A neural HMM, after Tran, Bisk, Vaswani, Marcu and Knight (2016)."""

import pyro
import torch

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.measures import HiddenMarkov
from ppl_pos.pyro.networks import CharacterNetwork, Network, neural


def neural_hmm(
    corpus: Corpus, num_tags: int, *, network: Network = CharacterNetwork, order: int = 2
) -> None:
    """An HMM after Tran et al. (2016), in which a network scores words by their characters.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        network: A torch module, or a function that builds one, as `neural` takes it.
        order: 2 for tag bigrams, or 3 for tag trigrams.

    Examples:
        >>> from ppl_pos.pyro import neural_hmm
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model=neural_hmm, init="brown", sweeps=5, chains=1,
        ...                   progress=False)
        >>> sorted(map(sorted, run.top_words()))
        [['a', 'the'], ['cat', 'dog']]
    """
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    transition = pyro.param("transition_scores", torch.zeros([num_tags + 1] * order))
    emission = neural("emission", corpus, num_tags, network)

    words = HiddenMarkov(transition.log_softmax(-1), emission, corpus.lengths)
    pyro.sample("words", words, obs=corpus.words)
