"""Small array routines, most of them for ids that have an entry for each token.

NumPy widens 32-bit indices before it uses them, so those take a block at a time, to save memory.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.int32]

_BLOCK = 2**18  # entries that are handled at once
_ONE_THREAD = 2**18  # OpenBLAS uses one thread for a product of up to so many multiplications


def blocks_of(length: int, size: int = _BLOCK) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def counting(length: int) -> Indices:
    return np.arange(length, dtype=np.int32)


def count_each(ids: NDArray, length: int = 0) -> NDArray[np.int64]:
    """Count how often each id occurs. Returns [max(ids.max() + 1, length)]."""
    counts = np.zeros(max(int(ids.max()) + 1 if len(ids) else 0, length), np.int64)
    for block in blocks_of(len(ids)):
        np.add.at(counts, ids[block], 1)
    return counts


def first_of_each(ids: NDArray) -> Indices:
    """Return [ids.max() + 1] the first index of each id, or len(ids) if it never occurs."""
    first = np.full(int(ids.max()) + 1, len(ids), np.int32)
    for block in blocks_of(len(ids)):
        np.minimum.at(first, ids[block], np.arange(block.start, block.stop, dtype=np.int32))
    return first


def gather(table: NDArray, ids: NDArray) -> NDArray:
    """Return table[ids], for two vectors."""
    result = np.empty(len(ids), table.dtype)
    for block in blocks_of(len(ids)):
        result[block] = table.take(ids[block])
    return result


def is_gathered(values: NDArray, table: NDArray, ids: NDArray) -> bool:
    """Tell whether `values` equals table[ids]."""
    return values.shape == ids.shape and all(
        np.array_equal(table.take(ids[block]), values[block]) for block in blocks_of(len(ids))
    )


def as_table(values: NDArray, ids: NDArray) -> NDArray | None:
    """Return the table for which values == table[ids], or None if an id has two values.

    An id that never occurs gets 0.
    """
    table = np.zeros(int(ids.max()) + 1, values.dtype)
    for block in blocks_of(len(ids)):
        table.put(ids[block], values[block])
    return table if is_gathered(values, table, ids) else None


def places_in(ascending: NDArray, wanted: NDArray) -> NDArray[np.int64]:
    """Return where each wanted value is, or len(ascending) for one that is not there."""
    places = ascending.searchsorted(wanted)
    places[ascending.take(places, mode="clip") != wanted] = len(ascending)
    return places


def ranges(firsts: NDArray, sizes: NDArray) -> NDArray[np.int64]:
    """Return range(first, first + size) for each pair, one after another."""
    shifts = (firsts + sizes - sizes.cumsum()).repeat(sizes)
    return shifts + np.arange(len(shifts))


def product(rows: NDArray, matrix: NDArray) -> NDArray:
    """Return rows @ matrix, in steps too small for BLAS to share out among its threads.

    On a busy machine, those threads wait for each other ten times as long as they work.
    """
    size = _ONE_THREAD // (matrix.shape[-2] * matrix.shape[-1]) or 1
    if rows.shape[-2] <= size:
        return rows @ matrix
    return np.concatenate(
        [rows[..., part, :] @ matrix for part in blocks_of(rows.shape[-2], size)], -2
    )


def is_counting(ids: NDArray) -> bool:
    """Tell whether the ids are 0, 1, 2 and so on."""
    return ids.ndim == 1 and all(
        np.array_equal(ids[block], np.arange(block.start, block.stop))
        for block in blocks_of(len(ids))
    )


def stack_chains(chains: Sequence[Mapping[str, Any]]) -> dict[str, NDArray]:
    """Turn each chain's mapping of names to [draws, ...] into one to [chains, draws, ...]."""
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}


def read_only(array: NDArray) -> NDArray:
    """Mark an array as read-only, because it is cached and shared between callers."""
    array.flags.writeable = False
    return array


def best_columns(gains: NDArray) -> NDArray:
    """Assign each row a different column, so that the sum of the gains is highest.

    gains: [rows, columns], with at least as many columns as rows. Returns [rows].
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and often not needed

    return linear_sum_assignment(gains, maximize=True)[1]
