"""Emissions from a network that reads each word's characters (after Tran et al. 2016)."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
import pyro
import torch
from numpy.typing import NDArray
from pyro.poutine.runtime import effectful
from torch import nn

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import pattern_of
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.hmm.unseen_words import FIRST_LETTERS, FREQUENT, LAST_LETTERS, NUM_PATTERNS
from ppl_pos.pyro.tensors import as_array
from ppl_pos.runtime.forking import leave_torch_threads

PADDING, UNSEEN, FIRST_CHARACTER = range(3)
LONGEST = 16  # a longer word loses its middle


def character_ids(words: Sequence[str], alphabet: Sequence[str]) -> torch.Tensor:
    """Return [words, LONGEST] the ids of each word's characters, padded on the right."""
    ids = {character: index for index, character in enumerate(alphabet, FIRST_CHARACTER)}
    rows = np.full((len(words), LONGEST), PADDING)
    for row, word in zip(rows, words, strict=True):
        kept = word if len(word) <= LONGEST else word[: LONGEST // 2] + word[-LONGEST // 2 :]
        row[: len(kept)] = [ids.get(character, UNSEEN) for character in kept]
    return torch.from_numpy(rows)


def last_characters(characters: torch.Tensor, count: int) -> torch.Tensor:
    """Return [words, count] each word's ids from its end backwards, and then padding."""
    places = (
        characters.count_nonzero(1)[:, None] - 1 - torch.arange(count, device=characters.device)
    )
    return characters.gather(1, places.clamp(min=0)) * (places >= 0)


_KINDS = " .9Aa"  # of characters, as `pattern_of` tells them; the first is for none, or unseen
_DROPOUT = 0.1
_GAIN = 3.0  # each step of Adam then moves this much further, and leaves poor optima behind


class SpellingNetwork(nn.Module):
    """A network for log q(tag | word), with one hidden layer over a sum of embeddings.

    They are of the word's first two and last four characters, of the kinds of its first two and its
    last character, and of the word itself if it is frequent. A rare word has only its spelling.
    """

    kinds: torch.Tensor  # [character ids]
    frequent: torch.Tensor  # the sorted keys of the frequent words

    def __init__(self, corpus: Corpus, num_tags: int, width: int = 64) -> None:
        super().__init__()
        kinds = [0] * FIRST_CHARACTER + [_KINDS.index(pattern_of(c)) for c in corpus.alphabet]
        words = [
            w for w, n in zip(corpus.vocabulary, corpus.frequencies, strict=True) if n >= FREQUENT
        ]
        keys = _keys(character_ids(words, corpus.alphabet)).sort().values
        self.register_buffer("kinds", torch.tensor(kinds), persistent=False)
        self.register_buffer("frequent", keys, persistent=False)

        self._sizes = [len(kinds)] * (FIRST_LETTERS + LAST_LETTERS) + [NUM_PATTERNS, len(words) + 1]
        self.parts = nn.EmbeddingBag(sum(self._sizes), width, mode="sum")
        self.scores = nn.Linear(width, num_tags)
        nn.init.normal_(self.parts.weight, std=0.3 / _GAIN)
        for weights in self.scores.parameters():
            weights.data /= _GAIN

    def forward(self, characters: torch.Tensor) -> torch.Tensor:
        """Map [words, places] character ids to [words, tags] log probabilities."""
        first, last = characters[:, :FIRST_LETTERS], last_characters(characters, LAST_LETTERS)
        kinds = self.kinds[torch.cat([first, last[:, :1]], 1)]
        pattern = (kinds[:, 0] * len(_KINDS) + kinds[:, 1]) * len(_KINDS) + kinds[:, 2]
        keys = _keys(characters)
        word = (torch.searchsorted(self.frequent, keys) + 1) * torch.isin(keys, self.frequent)
        starts = characters.new_tensor([0, *self._sizes[:-1]]).cumsum(0)
        parts = starts + torch.column_stack([first, last, pattern, word])

        weights = self.scores.weight.new_full(parts.shape, _GAIN)
        weights[:, -2] *= 2  # every word has a pattern, and few words share each letter
        weights = nn.functional.dropout(weights, _DROPOUT, self.training)
        hidden = self.parts(parts, per_sample_weights=weights).relu()
        return (_GAIN * self.scores(hidden)).log_softmax(-1)


def _keys(characters: torch.Tensor) -> torch.Tensor:
    """Return [words] a polynomial hash of each word's characters, modulo 2^64."""
    return (characters * characters.new_full(characters.shape[1:], 2**32 + 15).cumprod(0)).sum(1)


Network: TypeAlias = nn.Module | Callable[[int, int], nn.Module]

_ENDS = 5  # characters that `CharacterNetwork` reads at each end of a word


class CharacterNetwork(nn.Module):
    """A network that scores a word for each tag from its first and last five characters.

    It embeds each character by its place, and has two hidden layers.

    Args:
        num_characters: The number of character ids.
        num_tags: The number of tags.
        width: The size of the hidden layers.

    Examples:
        >>> import torch
        >>> from ppl_pos.pyro import CharacterNetwork
        >>> five_words = torch.randint(2, 30, (5, 16))
        >>> CharacterNetwork(num_characters=30, num_tags=12)(five_words).shape
        torch.Size([5, 12])
    """

    def __init__(self, num_characters: int, num_tags: int, width: int = 128) -> None:
        super().__init__()
        self.num_characters = num_characters
        self.letters = nn.EmbeddingBag(2 * _ENDS * num_characters, width, mode="sum")
        nn.init.normal_(self.letters.weight, std=0.3)
        self.scores = nn.Sequential(
            nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, num_tags)
        )

    def forward(self, characters: torch.Tensor) -> torch.Tensor:
        """Map [words, places] character ids to [words, tags] scores."""
        places = torch.arange(2 * _ENDS, device=characters.device)
        ends = torch.cat([characters[:, :_ENDS], last_characters(characters, _ENDS)], 1)
        return self.scores(self.letters(ends + self.num_characters * places))


@dataclass(frozen=True, eq=False, repr=False)
class Neural:
    """Emissions from a network: p(word | tag) = frequency(word) exp(score(word, tag)) / Z(tag)."""

    name: str
    corpus: Corpus
    network: nn.Module
    scores: torch.Tensor  # [tags, word types]

    @cached_property
    def log_weights(self) -> torch.Tensor:
        """The [tags, word types] scores plus log frequencies, which the network need not learn."""
        return self.scores + torch.as_tensor(np.log(self.corpus.frequencies)).to(self.scores)

    @cached_property
    def log_probs(self) -> torch.Tensor:
        """The [tags, word types] log p(word | tag)."""
        return self.log_weights.log_softmax(-1)


def neural(name: str, corpus: Corpus, num_tags: int, network: Network = CharacterNetwork) -> Neural:
    """Declare a distribution over words for each tag, scored by a network, for a `HiddenMarkov`.

    Args:
        name: The name under which `pyro.module` registers the network's parameters.
        corpus: The training text.
        num_tags: The number of tags.
        network: A module from character ids of shape `(words, 16)` to scores of shape `(words,
            num_tags)`, or a function of the number of ids and `num_tags` that builds one. Id 0 pads
            on the right, 1 is a character that training never saw, and 2 + i is
            `corpus.alphabet[i]`.

    Examples:
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.pyro import neural
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> neural("spelling", corpus, num_tags=2).log_probs.shape  # tags, words
        torch.Size([2, 3])
    """
    module = _module(network, corpus, num_tags, name=name)
    pyro.module(name, module, update_module_params=module is not network)
    scores = module(_vocabulary_ids(corpus).to(_device_of(module)))
    if scores.shape != (len(corpus.vocabulary), num_tags):
        raise UnsupportedProgramError(
            f"the network of '{name}' must give [words, tags] scores, here "
            f"{[len(corpus.vocabulary), num_tags]}, and gives {list(scores.shape)}"
        )
    return Neural(name, corpus, module, scores.T)


@effectful(type="network")
def _module(network: Network, corpus: Corpus, num_tags: int) -> nn.Module:
    """Return or build the network. A handler can answer with a copy, as `fit` does for a chain."""
    if isinstance(network, nn.Module):
        return network
    return network(len(corpus.alphabet) + FIRST_CHARACTER, num_tags)


def word_scores(
    network: nn.Module | None, corpus: Corpus, weights: Mapping[str, NDArray], words: Sequence[str]
) -> NDArray:
    """Return [words, tags] scores under these weights. A network of None is a built-in one."""
    leave_torch_threads()
    try:
        if network is None:
            with torch.random.fork_rng([]):  # its own weights would use up random numbers
                network = _built_in_network(corpus, weights)
        module = copy.deepcopy(network).eval()
        module.load_state_dict({k: torch.tensor(v) for k, v in weights.items()}, assign=True)
    except (RuntimeError, KeyError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the run's weights do not fit its network: {cause}") from None
    with torch.no_grad():
        return as_array(module.cpu()(character_ids(words, corpus.alphabet)))


def _built_in_network(corpus: Corpus, weights: Mapping[str, NDArray]) -> nn.Module:
    if "parts.weight" in weights:
        return SpellingNetwork(corpus, *weights["scores.weight"].shape)
    num_characters = len(corpus.alphabet) + FIRST_CHARACTER
    return CharacterNetwork(num_characters, *weights["scores.3.weight"].shape)


@lru_cache(2)
def _vocabulary_ids(corpus: Corpus) -> torch.Tensor:
    return character_ids(corpus.vocabulary, corpus.alphabet)


def _device_of(module: nn.Module) -> torch.device:
    return next(module.parameters(), torch.empty(0)).device
