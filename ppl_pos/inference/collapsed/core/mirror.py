"""A copy of the franchise's counts, laid out so that one vector load covers many candidate tags.

A row is the set of dishes that an event could order as one of its tags varies. A trigram lies in
three rows, so its count is copied to three cells: the one with its own index, and two more. The
copy is brought up to date after every change, which keeps the proposal a function of the current
seating alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise
from ppl_pos.inference.collapsed.core.transitions import Stream, ends_ngram, ngram_index
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import Records, compiled, inlined
from ppl_pos.runtime.lanes import Lanes

ROW = np.dtype(
    [
        ("dish", "i4"),  # under tag k the dish is dish + k * dish_step
        ("dish_step", "i4"),
        ("dish_cell", "i4"),  # and its cell is dish_cell + k, or dish_cell if the step is 0
        ("restaurant_cell", "i4"),
        ("restaurant_step", "i4"),
        ("parent", "i4"),  # the row of the parent dishes
        ("stratum", "u4"),
        ("stratum_step", "i4"),
    ]
)


class Rows(NamedTuple):
    """The map from dishes and restaurants to cells. It does not depend on the seating."""

    rows: Records  # [rows] ROW
    dish_copies: NDArray[np.int32]  # [the first dishes, copies] further cells, padded with NONE
    restaurant_copies: NDArray[np.int32]  # [the first restaurants, copies] likewise
    first_ngram_row: NDArray[np.int64]  # [lags] by the lag that varies; NONE if in no context
    ngram_strides: NDArray[np.int64]  # [lags, lags] the row is first + ngram_index(strides)


class ProposalCounts(NamedTuple):
    """The terms of the predictive probabilities, as the proposal reads them."""

    occupied: NDArray[np.float32]  # [dish cells + WIDTH] n - a t
    opening: NDArray[np.float32]  # [restaurant cells + WIDTH] b + a T
    total: NDArray[np.float32]  # [restaurant cells + WIDTH] b + N


@inlined
def read(cells: NDArray[np.float32], first: int, step: int, first_tag: int) -> Lanes:
    """Load a row's cells for the tags from `first_tag` on."""
    return lanes.load(cells, first + first_tag) if step else lanes.spread(cells[first])


@inlined
def has_ngram(stream: Stream, rows: Rows, tags: NDArray[np.int16], token: int, lag: int) -> bool:
    """Tell whether some n-gram's probability depends on the token at this lag."""
    return rows.first_ngram_row[lag] != NONE and ends_ngram(stream, tags, token, lag)


@inlined
def ngram_row(rows: Rows, tags: NDArray[np.int16], token: int, lag: int) -> int:
    """Return the row of the n-gram that has the token at this lag."""
    return rows.first_ngram_row[lag] + ngram_index(tags, token + lag, rows.ngram_strides[lag])


@inlined
def row_predictive(
    counts: ProposalCounts, rows: Rows, index: int, base: Lanes, first_tag: int
) -> Lanes:
    """Return the predictive probabilities of a row's dishes, with a single division."""
    seen, backed_off, denominator = lanes.spread(0.0), lanes.spread(1.0), lanes.spread(1.0)
    while index > NONE:
        row = rows.rows[index]
        total = read(counts.total, row.restaurant_cell, row.restaurant_step, first_tag)
        occupied = read(counts.occupied, row.dish_cell, row.dish_step, first_tag)
        seen, denominator = seen * total + backed_off * occupied, denominator * total
        backed_off *= read(counts.opening, row.restaurant_cell, row.restaurant_step, first_tag)
        index = row.parent
    return (seen + backed_off * base) / denominator


@compiled
def copy_all_counts(franchise: Franchise, rows: Rows, counts: ProposalCounts) -> None:
    """Copy all counts from the franchise."""
    for dish in range(len(franchise.dishes)):
        _copy_dish(franchise, rows, counts, dish)
    for restaurant in range(len(franchise.restaurants)):
        _copy_restaurant(franchise, rows, counts, restaurant)


@compiled
def copy_changed_counts(franchise: Franchise, rows: Rows, counts: ProposalCounts) -> None:
    """Copy the counts of all that was touched since the last commit."""
    for index in range(franchise.journal_length[0]):
        _copy_dish(franchise, rows, counts, franchise.journal[index].dish)
        _copy_restaurant(franchise, rows, counts, franchise.journal[index].restaurant)


@inlined
def _copy_dish(franchise: Franchise, rows: Rows, counts: ProposalCounts, dish: int) -> None:
    served = franchise.dishes[dish]
    stratum = franchise.strata[franchise.restaurants[served.restaurant].stratum]
    occupied = served.customers - stratum.discount * served.tables
    write(counts.occupied, rows.dish_copies, dish, occupied)


@inlined
def _copy_restaurant(
    franchise: Franchise, rows: Rows, counts: ProposalCounts, restaurant: int
) -> None:
    totals = franchise.restaurants[restaurant]
    stratum = franchise.strata[totals.stratum]
    opening = stratum.concentration + stratum.discount * totals.tables
    write(counts.opening, rows.restaurant_copies, restaurant, opening)
    write(
        counts.total, rows.restaurant_copies, restaurant, stratum.concentration + totals.customers
    )


@inlined
def write(cells: NDArray[np.float32], copies: NDArray[np.int32], index: int, value: float) -> None:
    """Set a cell, and all its further copies."""
    cells[index] = value
    if index < len(copies):
        for copy in range(copies.shape[1]):
            if copies[index, copy] > NONE:
                cells[copies[index, copy]] = value
