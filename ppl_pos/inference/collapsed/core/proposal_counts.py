"""A copy of the franchise's counts that is laid out for vector loads, and prefetching of counts.

A row is the set of dishes that an event could order as one of its tags varies. A trigram lies in
three rows, so its count is copied to three cells: the one with its own index, and two more. The
copy is brought up to date after every change, which keeps the proposal a function of the current
seating alone.

The counts of a large corpus outgrow the processor's cache. A sweep then spends most of its time
waiting for memory, unless loads are started early and together. Prefetching changes no result.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.chain import Block, Blocks, Chain, block_of
from ppl_pos.inference.collapsed.core.customers import (
    Stream,
    dish_of,
    ends_ngram,
    ngram_index,
    order_of,
)
from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import Records, compiled, inlined
from ppl_pos.runtime.lanes import WIDTH, Lanes

ROW = np.dtype(
    [
        ("dish", "i4"),  # under tag k the dish is dish + k * dish_step
        ("dish_step", "i4"),
        ("dish_cell", "i4"),  # and its cell is dish_cell + k, or dish_cell if the step is 0
        ("restaurant_cell", "i4"),
        ("restaurant_step", "i4"),
        ("parent", "i4"),  # the row of the parent dishes
        ("hyper_group", "u4"),
        ("hyper_group_step", "i4"),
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
    group = franchise.hyper_groups[franchise.restaurants[served.restaurant].hyper_group]
    occupied = served.customers - group.discount * served.tables
    write(counts.occupied, rows.dish_copies, dish, occupied)


@inlined
def _copy_restaurant(
    franchise: Franchise, rows: Rows, counts: ProposalCounts, restaurant: int
) -> None:
    totals = franchise.restaurants[restaurant]
    group = franchise.hyper_groups[totals.hyper_group]
    opening = group.concentration + group.discount * totals.tables
    write(counts.opening, rows.restaurant_copies, restaurant, opening)
    write(counts.total, rows.restaurant_copies, restaurant, group.concentration + totals.customers)


@inlined
def write(cells: NDArray[np.float32], copies: NDArray[np.int32], index: int, value: float) -> None:
    """Set a cell, and all its further copies."""
    cells[index] = value
    if index < len(copies):
        for copy in range(copies.shape[1]):
            if copies[index, copy] > NONE:
                cells[copies[index, copy]] = value


_MOST_TOKENS = 4  # more loads than this would only queue


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to load array[index] into the cache. An index out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(view.strides, 0))
        int32 = ir.IntType(32)
        hint = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        builder.call(
            cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0"),
            # For a read, to be kept in all caches, of data.
            [
                cgutils.pointer_add(builder, view.data, offset, cgutils.voidptr_t),
                *map(int32, (0, 3, 1)),
            ],
        )

    return types.void(array, types.intp), generate


@inlined
def prefetch_row(counts: ProposalCounts, rows: Rows, index: int, num_tags: int) -> None:
    first = rows.rows[index].dish_cell
    for cell in range(first, first + num_tags + WIDTH - 1, WIDTH):
        prefetch(counts.occupied, cell)


@inlined
def prefetch_move(chain: Chain, rows: Rows, block: Block, tag: int) -> None:
    """Prefetch the dishes that a block's first tokens and event would order under this tag."""
    dishes, strides = chain.franchise.dishes, chain.stream.dish_strides
    shift = tag - chain.tags[block.tokens[0]]
    for token in block.tokens[:_MOST_TOKENS]:
        for lag in range(chain.stream.reach + 1):
            dish = ngram_index(chain.tags, token + lag, strides) + shift * strides[lag]
            prefetch(dishes, dish)
            prefetch(rows.dish_copies, dish)
    for event in block.events[:1]:
        order = order_of(event, chain.letters, chain.tags)
        prefetch(dishes, order.dish + shift * event.step)
        for letter in order.letters:
            prefetch(dishes, dish_of(letter, tag))


@inlined
def prefetch_histograms(chain: Chain, block: Block, ngrams: NDArray[np.int32]) -> None:
    """Prefetch the first bins of the dishes that are about to be unseated or seated."""
    dishes, bins = chain.franchise.dishes, chain.franchise.bins
    for position in ngrams[: 4 * _MOST_TOKENS]:
        prefetch(
            bins, dishes[ngram_index(chain.tags, position, chain.stream.dish_strides)].first_bin
        )
    for event in block.events[:1]:
        order = order_of(event, chain.letters, chain.tags)
        prefetch(bins, dishes[order.dish].first_bin)
        for letter in order.letters:
            prefetch(bins, dishes[dish_of(letter, order.tag)].first_bin)


@inlined
def prefetch_visits(
    chain: Chain,
    rows: Rows,
    counts: ProposalCounts,
    blocks: Blocks,
    visits: NDArray[np.int64],
    now: int,
) -> None:
    """Prefetch the rows of coming visits. A load that gives another's address starts earlier."""
    if now + 6 >= len(visits):
        return
    num_tags = chain.stream.boundary
    prefetch(blocks.events, blocks.starts[visits[now + 6], 1])
    for event in block_of(blocks, visits[now + 4]).events[:1]:
        prefetch(rows.rows, event.row)
    soon = block_of(blocks, visits[now + 2])
    for event in soon.events[:1]:
        prefetch_row(counts, rows, event.row, num_tags)
    for token in soon.tokens[:_MOST_TOKENS]:
        prefetch(chain.tags, token)
    token = block_of(blocks, visits[now + 1]).tokens[0]
    for lag in range(chain.stream.reach + 1):
        if rows.first_ngram_row[lag] != NONE:
            prefetch_row(counts, rows, ngram_row(rows, chain.tags, token, lag), num_tags)
