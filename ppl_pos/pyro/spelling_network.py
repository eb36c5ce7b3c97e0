"""The network of `neural_mi_hmm`."""

import torch
from torch import nn

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import pattern_of
from ppl_pos.hmm.unseen_words import FIRST_LETTERS, FREQUENT, LAST_LETTERS, NUM_PATTERNS
from ppl_pos.pyro.characters import FIRST_CHARACTER, character_ids, last_characters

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
