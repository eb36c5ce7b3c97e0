"""The pairs of words that meet in a parallel text, as one side explains the other."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.alignment.bitext import SentencePair

NAMES = ("forward", "reverse")


class Pair(NamedTuple):
    """A word and what it is a translation of. In the direction "reverse", it is a source word."""

    given: str | None  # None if the word has no link
    word: str | None  # None stands for all the words that never meet the given one
    reverse: bool

    def __str__(self) -> str:
        return f"{self.given or ''} {self.word or ''}"


class Direction(NamedTuple):
    name: str
    pairs: list[Pair]
    groups: NDArray[np.int64]  # [pairs] by the given word
    log_frequencies: NDArray[np.float64]  # [pairs] of the word
    shapes: NDArray[np.int64]  # [sentences, 2] the words to explain, and the given ones
    cells: NDArray[np.int32]  # for each sentence [words, 1 + given words] pairs, with no link first


def count_words(bitext: Sequence[SentencePair]) -> list[Counter[str]]:
    """Of the side that each direction explains."""
    return [Counter(chain.from_iterable(pair[side] for pair in bitext)) for side in (1, 0)]


def directions_of(
    bitext: Sequence[SentencePair], frequencies: Sequence[Mapping[str, int]]
) -> list[Direction]:
    """bitext: with words on both sides of every pair."""
    swapped = [SentencePair(target, source) for source, target in bitext]
    return [_direction(bitext, False, frequencies[0]), _direction(swapped, True, frequencies[1])]


def _direction(
    bitext: Sequence[SentencePair], reverse: bool, frequencies: Mapping[str, int]
) -> Direction:
    given_ids, word_ids = (
        {word: index for index, word in enumerate(dict.fromkeys([None, *chain(*side)]))}
        for side in zip(*bitext, strict=True)
    )
    keys = [
        np.add.outer(
            [word_ids[word] for word in words],
            len(word_ids) * np.array([0, *map(given_ids.__getitem__, given)]),
        ).ravel()
        for given, words in bitext
    ]
    # Were a rare word's translations normalized among those it meets, it would explain them all.
    rest = len(word_ids) * np.arange(len(given_ids))
    distinct, cells = np.unique(np.concatenate([rest, *keys]), return_inverse=True)
    groups, words = np.divmod(distinct, len(word_ids))
    counts = np.array([0, *(frequencies.get(word or "", 1) for word in list(word_ids)[1:])])[words]
    counts[words == 0] = np.maximum(sum(frequencies.values()) - np.bincount(groups, counts), 1)
    given_words, spellings = list(given_ids), list(word_ids)
    pairs = [
        Pair(given_words[given], spellings[word], reverse)
        for given, word in zip(groups.tolist(), words.tolist(), strict=True)
    ]
    shapes = np.array([[len(words), len(given)] for given, words in bitext], np.int64)
    return Direction(
        NAMES[reverse], pairs, groups, np.log(counts), shapes, cells[len(rest) :].astype(np.int32)
    )


def by_sentence(direction: Direction, values: NDArray) -> list[NDArray]:
    """Views of [cells] values, as each sentence's [words, 1 + given words]."""
    words, given = direction.shapes.T
    parts = np.split(values, np.cumsum(words * (given + 1))[:-1])
    return [part.reshape(count, -1) for part, count in zip(parts, words.tolist(), strict=True)]
