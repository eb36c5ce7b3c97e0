"""Sparse features in one space of columns, where a feature's name decides its column.

So a saved tagger needs no list of its features, and a new word finds the weights of its endings.
"""

import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

COLUMNS = 2**24


class Part(NamedTuple):
    """Features that many tokens share, such as those of a word."""

    entries: sparse.csr_array  # [entries, COLUMNS]
    of_tokens: NDArray  # [tokens] the entry of each


class Features(NamedTuple):
    """A token's features are the sum of its entries in all parts."""

    parts: list[Part]

    @property
    def num_tokens(self) -> int:
        return len(self.parts[0].of_tokens)

    def rows(self, tokens: NDArray) -> sparse.csr_array:
        """[tokens, COLUMNS]."""
        return joined(entries[index[tokens]] for entries, index in self.parts)

    def times(self, columns: NDArray, weights: NDArray) -> NDArray[np.float32]:
        """[tokens, tags] from the [columns, tags] weights of some columns. All others have 0."""
        places = np.zeros(COLUMNS, np.int32)
        places[columns] = np.arange(1, len(columns) + 1)
        padded = np.vstack([np.zeros_like(weights[:1]), weights])
        total = np.zeros((self.num_tokens, weights.shape[1]), np.float32)
        for entries, index in self.parts:
            total += (_renumbered(entries, places[entries.indices], len(padded)) @ padded)[index]
        return total


def hashed(texts: Iterable[str]) -> NDArray[np.int32]:
    codes = np.fromiter(map(zlib.crc32, map(str.encode, texts)), np.int64)
    return (codes % COLUMNS).astype(np.int32)


def indicators(columns: NDArray, width: int = COLUMNS) -> sparse.csr_array:
    """[rows, width] with a 1 in each row's column."""
    entries = np.ones(len(columns), np.float32), columns, np.arange(len(columns) + 1)
    return sparse.csr_array(entries, (len(columns), width))


def bags(texts: Sequence[Sequence[str]]) -> sparse.csr_array:
    """[rows, COLUMNS] with a 1 for each of a row's texts."""
    columns = hashed(text for own in texts for text in own)
    entries = np.ones(len(columns), np.float32), columns, np.cumsum([0, *map(len, texts)])
    return sparse.csr_array(entries, (len(texts), COLUMNS))


def dense(name: str, rows: NDArray, variance: float) -> sparse.csr_array:
    """Rows of length 1 in the columns of their name, as `placed` would put them."""
    count, width = rows.shape
    columns = np.tile((np.arange(width, dtype=np.int32) + hashed([name])) % COLUMNS, count)
    values = rows.astype(np.float32).ravel() * np.float32(variance**0.5)
    return sparse.csr_array((values, columns, width * np.arange(count + 1)), (count, COLUMNS))


def placed(name: str, block: sparse.csr_array, variance: float) -> sparse.csr_array:
    """A block in the columns of its name, with each row's squares summing to `variance`.

    All weights have a standard normal prior, so that is the prior variance of the block's score.
    """
    sizes = np.diff(block.indptr)
    squares = np.bincount(np.repeat(np.arange(len(sizes)), sizes), block.data**2, len(sizes))
    values = block.data * np.repeat(np.sqrt(variance / np.maximum(squares, 1e-12)), sizes)
    columns = (block.indices + hashed([name])) % COLUMNS
    entries = values.astype(np.float32), columns.astype(np.int32), block.indptr.astype(np.int32)
    return sparse.csr_array(entries, (len(sizes), COLUMNS))


def joined(blocks: Iterable[sparse.csr_array]) -> sparse.csr_array:
    """Their sum. Adding would sort or scan the columns, and a column may as well occur twice."""
    blocks = list(blocks)
    side_by_side = sparse.hstack(blocks, "csr")
    return _renumbered(side_by_side, side_by_side.indices % COLUMNS, COLUMNS)


def compacted(rows: sparse.csr_array) -> tuple[NDArray, sparse.csr_array]:
    """The columns in use, and the rows with only those."""
    columns, places = np.unique(rows.indices, return_inverse=True)
    return columns, _renumbered(rows, places, len(columns))


def _renumbered(rows: sparse.csr_array, columns: NDArray, width: int) -> sparse.csr_array:
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))
