"""A division of tokens, or of latent entries, into blocks that move together."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ppl_pos.runtime.arrays import Indices, counting, gather


class Partition:
    """A division of tokens, or of latent entries, into blocks that move together."""

    def __init__(self, block_of_item: Indices) -> None:
        self.block_of_item, count = block_of_item, int(block_of_item.max()) + 1
        self.starts, self.items = starts_and_order([block_of_item], count)
        self.sizes, self.first_items = np.diff(self.starts), self.items[self.starts[:-1]]

    def total(self, values: NDArray, items: NDArray) -> NDArray:
        """Return [blocks, ...] sums of the values, each of which belongs to one of these items."""
        entries = (np.ones(len(items), values.dtype), self.block_of_item[items])
        shape = (len(self.sizes), len(items))
        return sparse.csc_array((*entries, np.arange(len(items) + 1)), shape) @ values

    def has_one_tag(self, tags: NDArray) -> NDArray[np.bool_]:
        """Return [blocks] whether the [items] tags agree within each block."""
        differs = tags != gather(tags[self.first_items], self.block_of_item)
        return np.bincount(self.block_of_item[differs], minlength=len(self.sizes)) == 0


def joined_by(items: NDArray, ties: NDArray, count: int) -> Indices:
    """Return the block of each of so many items, where those that share a tie share a block."""
    shape = (count + int(ties.max(initial=0)) + 1,) * 2
    links = sparse.coo_array((np.ones(len(items), bool), (items, count + ties)), shape)
    return connected_components(links, directed=False)[1][:count].astype(np.int32)


def starts_and_order(owners: Sequence[NDArray], count: int) -> tuple[Indices, Indices]:
    """Sort these arrays' items by owner. Returns where each owner starts, and the order."""
    joined = owners[0] if len(owners) == 1 else np.concatenate([np.empty(0, np.int32), *owners])
    entries = np.ones(len(joined), bool), joined, counting(len(joined) + 1)
    rows = sparse.csc_array(entries, (count, len(joined))).tocsr()  # a counting sort
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32, copy=False)
