"""What the tags of words tell of each other and of the words' forms, in nats a token."""

from functools import lru_cache

import numpy as np
import torch
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import pattern_of
from ppl_pos.pyro.distributions import SparseProduct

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
