"""Generalized Stirling numbers S(n, t; a): the weight of all ways to seat n customers at t tables.

They are kept as V(n, t) = S(n, t; a) c**t t! / n!, which is the sum of prod V(size, 1) over the
ways to write n as t positive sizes in order. A table is filled only as far as it is asked for.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import Records, compiled, inlined, wide

MOST_CUSTOMERS, MOST_TABLES = 4096, 768  # the largest n and t of a table of Stirling numbers
SCALE = 0.55
"""The c that keeps V between 1e-200 and 1e260 up to those limits, whatever the discount."""

EXTENT = np.dtype([("discount", "f8"), ("rows", "i8"), ("columns", "i8")])


class Stirling(NamedTuple):
    """Generalized Stirling numbers S(n, t; a), in a table for each of several discounts a.

    S(n, t; a) is the weight of all ways to seat n customers at t tables. It is kept as V(n, t) =
    S(n, t; a) c**t t! / n!, which is the sum of prod V(size, 1) over the ways to write n as t
    positive sizes in order. A table is filled only as far as it is asked for.
    """

    values: NDArray[np.float64]  # [tables, room] V, row by row
    extents: Records  # [tables] EXTENT
    rows: NDArray[np.float64]  # [2, most tables + 1] working space
    most_customers: int
    most_tables: int

    @classmethod
    def empty(cls, discounts: NDArray, customers: int) -> "Stirling":
        """Allocate unfilled tables. customers: the most that any dish can have."""
        most = min(customers, MOST_CUSTOMERS), min(customers, MOST_TABLES)
        extents = np.zeros(len(discounts), EXTENT)
        extents["discount"] = discounts
        values = np.empty((len(discounts), (most[0] + 1) * (most[1] + 1)))
        return cls(values, extents, np.empty((2, most[1] + 1)), *most)


@inlined
def stirling_number(stirling: Stirling, table: int, n: int, t: int) -> float:
    """Return V(n, t), for t <= n. Call `cover` first."""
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
def select_discount(stirling: Stirling, table: int, discount: float) -> None:
    """Set a table's discount. If that changes it, the table must be filled again."""
    extent = stirling.extents[table]
    if extent.discount != discount:
        extent.discount, extent.rows, extent.columns = discount, 0, 0


@compiled
def log_stirling_product(
    stirling: Stirling, discount: float, cells: NDArray, firsts: NDArray
) -> float:
    """Sum log V(n, t) over some cells, for any discount, with only two rows in memory.

    cells: [cells + 1, 2] the t of each, and the next with the same n. firsts: [n] the first cell
    with each n. Cell 0 ends these lists, and its t is the largest.
    """
    rows, columns, product, result = stirling.rows, cells[0, 0] + 1, 1.0, 0.0
    rows[0, 0] = 1.0
    for n in range(len(firsts) - 1):
        row, cell = rows[1 - n % 2], firsts[n + 1]
        _next_row(rows[n % 2, :columns], row[:columns], n, discount)
        while cell > 0:
            product, cell = product * row[cells[cell, 0]], cells[cell, 1]
            if not 1e-30 < product < 1e30:
                result, product = result + math.log(product), 1.0
    return result + math.log(product)


@compiled
def _fill(stirling: Stirling, table: int, discount: float, customers: int, tables: int) -> None:
    rows = min(customers, stirling.most_customers) + 1
    columns = min(tables, stirling.most_tables) + 1
    extent, values = stirling.extents[table], stirling.values[table]
    extent.rows, extent.columns, values[0] = rows, columns, 1.0
    for n in range(rows - 1):
        middle = (n + 1) * columns
        _next_row(values[middle - columns : middle], values[middle : middle + columns], n, discount)


@inlined
def _next_row(row: NDArray, following: NDArray, n: int, discount: float) -> None:
    """Fill row n + 1 of V, by S(n + 1, t) = S(n, t - 1) + (n - a t) S(n, t)."""
    if n + 1 < len(row):
        row[n + 1] = 0.0
    following[0], share = 0.0, 1.0 / (n + 1)
    for before in range(min(n + 1, len(row) - 1)):
        t = np.float64(np.int32(before + 1))
        joined = (n - discount * t) * row[before + 1]
        following[before + 1] = share * (joined + SCALE * t * row[before])
