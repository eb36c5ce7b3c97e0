"""A user's word vectors, as clusters that a collapsed sampler can count."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_pos.corpus.casing import forms_of
from ppl_pos.corpus.vectors import vectors_in
from ppl_pos.corpus.word_functions import Listed
from ppl_pos.errors import InputError

Vectors: TypeAlias = str | PathLike[str] | Mapping[str, ArrayLike]

_FOR_NEW_TEXT = 100_000  # words besides the text's; files list the most frequent first


class Pretrained:
    """Word vectors that have been read. Their clusters go by direction alone."""

    def __init__(
        self, source: Vectors, vocabulary: Sequence[str], encoding: str | None = None
    ) -> None:
        if isinstance(source, str | PathLike):
            name, source = source, vectors_in(source, vocabulary, encoding, _FOR_NEW_TEXT)
        elif isinstance(source, Mapping):
            name = "the mapping"
        else:
            raise InputError(f"vectors takes a file or a mapping, not {type(source).__name__}")
        forms = [forms_of(str(word)) for word in source]
        self._row_of = Listed(rows := {word: row for row, (word, _) in enumerate(forms)})
        if all(word == word.lower() for word in vocabulary):  # its names have lost their capitals
            for row, (_, lower) in enumerate(forms):
                rows.setdefault(lower, row)
        if not (count := len(self._rows(vocabulary))):
            raise InputError(f"{name} has a vector for none of the text's words")
        self.description = f"{count:,} of {len(vocabulary):,} word types have a vector"
        self._directions, self.lengths = _directions(source)
        self._clusterings: dict[tuple[tuple[str, ...], int], Listed] = {}

    def clusters(self, vocabulary: tuple[str, ...], count: int) -> Listed:
        """Map each word to the nearest centre that k-means finds for the vocabulary's vectors."""
        from scipy.cluster.vq import kmeans2, vq  # slow to import

        if (vocabulary, count) not in self._clusterings:
            points = np.unique(self._directions[self._rows(vocabulary)], axis=0)
            starts = np.random.default_rng(count).permutation(len(points))[:count]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "One of the clusters is empty")
                centres, _ = kmeans2(points, points[starts], minit="matrix")
            nearest = vq(self._directions, centres)[0].tolist()
            numbers = {word: nearest[row] for word, row in self._row_of.numbers.items()}
            self._clusterings[vocabulary, count] = Listed(numbers)
        return self._clusterings[vocabulary, count]

    def of_words(self, vocabulary: Sequence[str]) -> NDArray[np.float32]:
        """Return [words, dimensions] vectors as they were given, or zeros for a word without."""
        rows = np.array(list(map(self._row_of, vocabulary)))
        vectors = self._directions[rows] * self.lengths[rows]
        return np.where(rows[:, None] >= 0, vectors, 0).astype(np.float32)

    def as_bytes(self) -> bytes:
        """Return the words and their directions as bytes, for a digest."""
        return ascii(self._row_of.numbers).encode() + self._directions.tobytes()

    def _rows(self, vocabulary: Sequence[str]) -> list[int]:
        return [row for row in map(self._row_of, vocabulary) if row >= 0]


def _directions(vectors: Mapping[str, ArrayLike]) -> tuple[NDArray[np.float32], NDArray]:
    """Return [words, dimensions] vectors of length 1 or 0, and the [words, 1] lengths they had."""
    try:
        rows = np.array(list(vectors.values()), float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
        raise InputError("vectors must give each word the same number of finite numbers")
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / np.where(lengths > 0, lengths, 1)).astype(np.float32), lengths
