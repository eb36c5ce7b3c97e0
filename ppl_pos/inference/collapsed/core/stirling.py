"""Generalized Stirling numbers S(n, t; a): the weight of all ways to seat n customers at t tables.

They are kept as V(n, t) = S(n, t; a) t! / n!, which is the sum of prod V(size, 1) over the ways to
write n as t positive sizes in order. A table is filled only as far as it is asked for.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import Records, compiled, inlined, wide

MOST_CUSTOMERS, MOST_TABLES = 4096, 384
"""Up to here V stays below 1e270, whatever the discount."""

EXTENT = np.dtype([("discount", "f8"), ("rows", "i8"), ("columns", "i8")])


class Stirling(NamedTuple):
    """A table for each of several discounts."""

    values: NDArray[np.float64]  # [tables, room] V, row by row
    extents: Records  # [tables] EXTENT
    most_customers: int
    most_tables: int

    @classmethod
    def empty(cls, discounts: NDArray, customers: int) -> "Stirling":
        """customers: the most that any dish can have."""
        most = min(customers, MOST_CUSTOMERS), min(customers, MOST_TABLES)
        extents = np.zeros(len(discounts), EXTENT)
        extents["discount"] = discounts
        return cls(np.empty((len(discounts), (most[0] + 1) * (most[1] + 1))), extents, *most)


@inlined
def weight(stirling: Stirling, table: int, n: int, t: int) -> float:
    """V(n, t), for t <= n. It must have been covered."""
    return stirling.values[np.uint64(table), np.uint64(n * stirling.extents[table].columns + t)]


@inlined
def cover(stirling: Stirling, table: int, n: int, t: int) -> None:
    """Fill the table as far as n and t, and a margin beyond, if it falls short of them."""
    extent = stirling.extents[table]
    if n >= extent.rows or t >= extent.columns:
        n = n + n // 16 + 8 if n >= extent.rows else extent.rows - 1
        t = t + t // 8 + 8 if t >= extent.columns else extent.columns - 1
        _fill(stirling, wide(table), extent.discount, wide(n), wide(t))


@inlined
def fill(stirling: Stirling, table: int, discount: float, n: int, t: int) -> None:
    """Cover n and t for another discount."""
    extent = stirling.extents[table]
    extent.discount, extent.rows, extent.columns = discount, 0, 0
    cover(stirling, table, n, t)


@compiled
def _fill(stirling: Stirling, table: int, discount: float, customers: int, tables: int) -> None:
    """By S(n + 1, t) = S(n, t - 1) + (n - a t) S(n, t)."""
    rows = min(customers, stirling.most_customers) + 1
    columns = min(tables, stirling.most_tables) + 1
    extent, values = stirling.extents[table], stirling.values[table]
    extent.rows, extent.columns = rows, columns
    values[0] = 1.0
    for n in range(rows - 1):
        start, length, scale = n * columns, min(n + 1, columns - 1), 1.0 / (n + 1)
        if n + 1 < columns:
            values[start + n + 1] = 0.0
        values[start + columns] = 0.0
        fewer, same = values[start : start + length], values[start + 1 : start + 1 + length]
        following = values[start + columns + 1 : start + columns + 1 + length]
        for index in range(length):
            t = np.float64(np.int32(index + 1))
            following[index] = scale * ((n - discount * t) * same[index] + t * fewer[index])
