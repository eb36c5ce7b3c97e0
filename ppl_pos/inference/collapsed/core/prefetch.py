"""Prefetching the counts that a move will need. None of this changes a result.

The counts of a large corpus outgrow the processor's cache. A sweep then spends most of its time
waiting for memory, one load after another, unless the loads are started together.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.chain import Block, Blocks, Chain, block_of
from ppl_pos.inference.collapsed.core.emissions import dish_of, order_of
from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.mirror import ProposalCounts, Rows, ngram_row
from ppl_pos.inference.collapsed.core.transitions import ngram_index
from ppl_pos.runtime.jit import inlined
from ppl_pos.runtime.lanes import WIDTH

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
