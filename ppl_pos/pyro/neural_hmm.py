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
    """Tag bigrams or trigrams, and words by what a network makes of their characters."""
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    transition = pyro.param("transition_scores", torch.zeros([num_tags + 1] * order))
    emission = neural("emission", corpus, num_tags, network)

    words = HiddenMarkov(transition.log_softmax(-1), emission, corpus.lengths)
    pyro.sample("words", words, obs=corpus.words)
