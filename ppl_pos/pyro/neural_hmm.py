"""Neural HMMs (after Tran et al. 2016), and rewards for mutual information, in nats a token."""

from functools import lru_cache

import numpy as np
import pyro
import torch
from scipy import sparse
from torch import nn

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import pattern_of
from ppl_pos.errors import InputError
from ppl_pos.measures import HiddenMarkov
from ppl_pos.pyro.distributions import SparseProduct
from ppl_pos.pyro.networks import CharacterNetwork, Network, Neural, SpellingNetwork, neural

_LEAST_PROBABILITY = 1e-12  # keeps the logarithms finite


def neighbour_information(tags: torch.Tensor, corpus: Corpus, distance: int) -> torch.Tensor:
    """Return I(tag; the tag this many words later). tags: [word types, K] q(tag | word).

    At distance 1, and with one tag a word, it is the objective of Brown et al. (1992).
    """
    return _mutual_information(tags.T @ SparseProduct.apply(_cooccurrences(corpus, distance), tags))


def shape_information(tags: torch.Tensor, corpus: Corpus) -> torch.Tensor:
    """Return I(tag; whether the word begins with a capital, another letter, a digit or a sign)."""
    return _mutual_information(SparseProduct.apply(_shapes(corpus), tags))


def _mutual_information(counts: torch.Tensor) -> torch.Tensor:
    """Return sum p(a, b) log p(a, b) / (p(a) p(b)) from [a, b] counts, or 0 if there are none."""
    joint = counts / counts.sum().clamp(min=1) + _LEAST_PROBABILITY
    independent = joint.sum(1, keepdim=True).log() + joint.sum(0).log()
    return (joint * (joint.log() - independent)).sum()


@lru_cache(4)  # Pyro runs a program anew at every step
def _cooccurrences(corpus: Corpus, distance: int) -> sparse.csr_array:
    """Count [word types, word types] how often the column is this far after the row."""
    sentences = np.repeat(np.arange(len(corpus.lengths)), corpus.lengths)
    first = np.flatnonzero(sentences[:-distance] == sentences[distance:])
    places, shape = (corpus.words[first], corpus.words[first + distance]), len(corpus.vocabulary)
    return sparse.csr_array((np.ones(len(first), np.float32), places), (shape, shape))


@lru_cache(2)
def _shapes(corpus: Corpus) -> sparse.csr_array:
    """Count [shapes, word types] each word's tokens, under the shape of its first character."""
    shapes = np.unique([pattern_of(word[:1]) for word in corpus.vocabulary], return_inverse=True)[1]
    places = shapes, np.arange(len(shapes))
    return sparse.csr_array((corpus.frequencies.astype(np.float32), places))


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
