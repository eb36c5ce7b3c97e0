"""Sparse features of tokens in one space of columns, for learning."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.runs.learned.templates import COLUMNS, FeatureBlock


class SharedFeatures(NamedTuple):
    """Features that many tokens share, such as those of a word."""

    entries: sparse.csr_array  # [entries, COLUMNS]
    of_tokens: NDArray  # [tokens] the entry of each


class TokenFeatures(NamedTuple):
    """The features of a text's tokens. Each token's are the sum of its entries in all parts."""

    parts: list[SharedFeatures]

    @property
    def num_tokens(self) -> int:
        return len(self.parts[0].of_tokens)

    def rows(self, tokens: NDArray) -> sparse.csr_array:
        """Return the [tokens, COLUMNS] features of some tokens."""
        return joined(entries[index[tokens]] for entries, index in self.parts)

    def times(self, columns: NDArray, weights: NDArray) -> NDArray[np.float32]:
        """Return [tokens, tags] scores from the [columns, tags] weights of some columns."""
        places = np.zeros(COLUMNS, np.int32)
        places[columns] = np.arange(1, len(columns) + 1)
        padded = np.vstack([np.zeros_like(weights[:1]), weights])
        total = np.zeros((self.num_tokens, weights.shape[1]), np.float32)
        for entries, index in self.parts:
            total += (_renumbered(entries, places[entries.indices], len(padded)) @ padded)[index]
        return total


def indicators(columns: NDArray, width: int = COLUMNS) -> sparse.csr_array:
    """Return a [rows, width] matrix with a 1 in each row's column."""
    entries = np.ones(len(columns), np.float32), columns, np.arange(len(columns) + 1)
    return sparse.csr_array(entries, (len(columns), width))


def bags(columns: NDArray, sizes: NDArray) -> sparse.csr_array:
    """Return [rows, COLUMNS] with a 1 in each of a row's columns. sizes: how many each has."""
    entries = np.ones(len(columns), np.float32), columns, np.append(0, np.cumsum(sizes))
    return sparse.csr_array(entries, (len(sizes), COLUMNS))


def dense(template: FeatureBlock, rows: NDArray, weight: float) -> sparse.csr_array:
    """Put unit vectors in a template's columns, with `weight` times its variance."""
    count, width = rows.shape
    columns = np.tile((np.arange(width, dtype=np.int32) + template.first_column) % COLUMNS, count)
    values = rows.astype(np.float32).ravel() * np.float32((weight * template.variance) ** 0.5)
    return sparse.csr_array((values, columns, width * np.arange(count + 1)), (count, COLUMNS))


def placed(template: FeatureBlock, block: sparse.csr_array) -> sparse.csr_array:
    """Put a block in a template's columns, and scale each row's squares to sum to its variance."""
    sizes = np.diff(block.indptr)
    squares = np.bincount(np.repeat(np.arange(len(sizes)), sizes), block.data**2, len(sizes))
    values = block.data * np.repeat(np.sqrt(template.variance / np.maximum(squares, 1e-12)), sizes)
    columns = (block.indices + template.first_column) % COLUMNS
    entries = values.astype(np.float32), columns.astype(np.int32), block.indptr.astype(np.int32)
    return sparse.csr_array(entries, (len(sizes), COLUMNS))


def joined(blocks: Iterable[sparse.csr_array]) -> sparse.csr_array:
    """Sum blocks without merging their entries, which would sort or scan the columns."""
    blocks = list(blocks)
    side_by_side = sparse.hstack(blocks, "csr")
    return _renumbered(side_by_side, side_by_side.indices % COLUMNS, COLUMNS)


def compacted(rows: sparse.csr_array) -> tuple[NDArray, sparse.csr_array]:
    """Return the columns in use, and the rows with only those."""
    columns, places = np.unique(rows.indices, return_inverse=True)
    return columns, _renumbered(rows, places, len(columns))


def _renumbered(rows: sparse.csr_array, columns: NDArray, width: int) -> sparse.csr_array:
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))
