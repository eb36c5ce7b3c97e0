"""Neural HMMs, after Tran, Bisk, Vaswani, Marcu and Knight (2016)."""

import pyro
import torch
from torch import nn

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.measures import HiddenMarkov
from ppl_pos.pyro.information import neighbour_information, shape_information
from ppl_pos.pyro.networks import CharacterNetwork, Network, Neural, neural
from ppl_pos.pyro.spelling_network import SpellingNetwork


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
    _observe_words(corpus, num_tags, network, order)


def neural_mi_hmm(
    corpus: Corpus, num_tags: int, *, network: Network | None = None, order: int = 2
) -> None:
    """`neural_hmm`, with a reward for mutual information. `--model neural-hmm` runs this program.

    The network's scores are normalized to q(tag | word). The reward is for what a tag under q tells
    of the next two tags (after Stratos 2019), and of its word's shape. The likelihood alone would
    spread each word over many tags.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        network: A torch module, or a function that builds one, as `neural` takes it. The default
            reads the two ends of a word, its capitals and digits, and which frequent word it is.
        order: 2 for tag bigrams, or 3 for tag trigrams.

    Examples:
        >>> from ppl_pos.pyro import neural_mi_hmm
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]] * 20
        >>> run = ppl_pos.fit(text, 2, model=neural_mi_hmm, sweeps=30, chains=1, progress=False)
        >>> sorted(map(sorted, run.top_words()))
        [['a', 'the'], ['cat', 'dog']]
    """

    def build(num_characters: int, num_tags: int) -> nn.Module:
        if network is None:
            return SpellingNetwork(corpus, num_tags)
        scorer = network if isinstance(network, nn.Module) else network(num_characters, num_tags)
        return nn.Sequential(scorer, nn.LogSoftmax(-1))

    emission = _observe_words(corpus, num_tags, build, order)
    tags, tokens = emission.scores.T.exp(), len(corpus.words)
    nearby = sum(neighbour_information(tags, corpus, distance) for distance in (1, 2))
    pyro.factor("neighbours", tokens * nearby)
    pyro.factor("shapes", tokens * shape_information(tags, corpus))


def _observe_words(corpus: Corpus, num_tags: int, network: Network, order: int) -> Neural:
    if order not in (2, 3):
        raise InputError(f"order must be 2 or 3, not {order!r}")

    transition = pyro.param("transition_scores", torch.zeros([num_tags + 1] * order))
    emission = neural("emission", corpus, num_tags, network)

    words = HiddenMarkov(transition.log_softmax(-1), emission, corpus.lengths)
    pyro.sample("words", words, obs=corpus.words)
    return emission
