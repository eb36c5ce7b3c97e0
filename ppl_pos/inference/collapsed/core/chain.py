"""The state of one chain as compiled code sees it, and the blocks of tokens that it moves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.batches import Batches, seat_many, unseat_many
from ppl_pos.inference.collapsed.core.customers import (
    Order,
    Stream,
    count_at,
    ngram_index,
    order_of,
    seat_ngrams,
    seat_order,
    unseat_ngrams,
    unseat_order,
)
from ppl_pos.inference.collapsed.core.franchise import Franchise, commit
from ppl_pos.runtime.jit import Records, entry_point, expanded, inlined, wide

_SEATED_AT_ONCE = 256  # which keeps the journal in the cache


class Weighted(NamedTuple):
    """Working space for a chain on counts, where an n-gram or an event stands for many."""

    batches: Batches
    dishes: NDArray[np.int32]  # [dishes of the transitions] those that a block orders
    orders: NDArray[np.int64]  # [dishes of the transitions] how often; all 0 between uses


class Chain(NamedTuple):
    """The seating and the tags of one chain, with the arrays that describe its text."""

    franchise: Franchise
    stream: Stream
    letters: Records  # LETTER, for all spellings
    tags: NDArray[np.int16]  # [positions]
    ngrams: NDArray[np.int32]  # room for the n-grams of the largest block
    weighted: Weighted | None = None  # an argument that is None drops a branch when compiled


class Blocks(NamedTuple):
    """Tokens that move together, such as all tokens of a word. A block has one tag.

    If a word has one tag, it has one dish a level, which moves between the restaurants of the tags.
    That saves a table of words by tags.
    """

    starts: NDArray[np.int32]  # [blocks + 1, 3] where each block's runs of the next three start
    positions: NDArray[np.int32]  # [tokens] ascending within a block
    events: Records  # EVENT
    moving: NDArray[np.int32]  # dishes


class Block(NamedTuple):
    """One block's slices of the arrays in `Blocks`."""

    number: int
    tokens: NDArray[np.int32]  # their positions
    events: Records
    moving: NDArray[np.int32]


@expanded
def block_of(blocks: Blocks, number: int) -> Block:
    starts = blocks.starts
    return Block(
        number,
        blocks.positions[starts[number, 0] : starts[number + 1, 0]],
        blocks.events[starts[number, 1] : starts[number + 1, 1]],
        blocks.moving[starts[number, 2] : starts[number + 1, 2]],
    )


@inlined
def assign(chain: Chain, block: Block, tag: int) -> None:
    """Give a block's tokens this tag, and move its dishes to the tag's restaurants."""
    shift = tag - chain.tags[block.tokens[0]]
    for position in block.tokens:
        chain.tags[position] = tag
    for dish in block.moving:
        chain.franchise.dishes[dish].restaurant += shift


@inlined
def seat_block(chain: Chain, weighted: Weighted | None, block: Block, ngrams: NDArray) -> float:
    """Seat all that depends on the block's tag. Returns log W, the sum of the log weights."""
    franchise, log_weight = chain.franchise, 0.0
    if weighted is None:
        log_weight += seat_ngrams(franchise, chain.stream, chain.tags, ngrams)
    else:
        for dish in weighted.dishes[: _count_orders(chain, weighted, ngrams)]:
            order, count = Order(wide(dish), chain.letters[:0], 0), weighted.orders[dish]
            log_weight += seat_many(franchise, weighted.batches, order, count)
            weighted.orders[dish] = 0
    for event in block.events:
        if event.has_tag:
            order = order_of(event, chain.letters, chain.tags)
            if weighted is None:
                log_weight += seat_order(franchise, order, event.count)
            else:
                log_weight += seat_many(franchise, weighted.batches, order, event.count)
    return log_weight


@inlined
def unseat_block(chain: Chain, weighted: Weighted | None, block: Block, ngrams: NDArray) -> float:
    """Unseat what `seat_block` seats, in reverse order. Returns the same log W."""
    franchise, log_weight = chain.franchise, 0.0
    for index in range(len(block.events) - 1, -1, -1):
        event = block.events[index]
        if event.has_tag:
            order = order_of(event, chain.letters, chain.tags)
            if weighted is None:
                log_weight += unseat_order(franchise, order, event.count)
            else:
                log_weight += unseat_many(franchise, weighted.batches, order, event.count)
    if weighted is None:
        return log_weight + unseat_ngrams(franchise, chain.stream, chain.tags, ngrams)
    for index in range(_count_orders(chain, weighted, ngrams) - 1, -1, -1):
        dish = weighted.dishes[index]
        order, count = Order(wide(dish), chain.letters[:0], 0), weighted.orders[dish]
        log_weight += unseat_many(franchise, weighted.batches, order, count)
        weighted.orders[dish] = 0
    return log_weight


@inlined
def _count_orders(chain: Chain, weighted: Weighted, ngrams: NDArray) -> int:
    """Add up the n-grams by their dishes, in `weighted`. Returns how many dishes they order."""
    found = 0
    for position in ngrams:
        count = count_at(chain.stream.counts, position)
        if count > 0:
            dish = ngram_index(chain.tags, position, chain.stream.dish_strides)
            if weighted.orders[dish] == 0:
                weighted.dishes[found], found = dish, found + 1
            weighted.orders[dish] += count
    return found


@entry_point
def seat_corpus(chain: Chain, blocks: Blocks, visits: NDArray[np.int64], positions: int) -> None:
    """Seat every n-gram, and then the events of the blocks, in an empty franchise."""
    franchise, stream, letters, tags, ngrams, _ = chain
    for position in range(1, positions if stream.reach >= 0 else 0):
        if tags[position] != stream.boundary or tags[position - 1] != stream.boundary:
            ngrams[0] = position
            seat_ngrams(franchise, stream, tags, ngrams[:1])
            commit(franchise)
    for number in visits:
        for event in block_of(blocks, number).events:
            for seated in range(0, event.count, _SEATED_AT_ONCE):
                count = np.int32(min(event.count - seated, _SEATED_AT_ONCE))
                seat_order(franchise, order_of(event, letters, tags), count)  # type: ignore[arg-type]
                commit(franchise)


@entry_point
def seat_counts(
    chain: Chain, batches: Batches, blocks: Blocks, visits: NDArray[np.int64], orders: NDArray
) -> None:
    """Seat n-gram counts, and then the events of the blocks, in an empty franchise.

    orders: [dishes of the transitions] how often each is ordered.
    Every dish grows eightfold in each round, so that none has its restaurant to itself.
    """
    franchise = chain.franchise
    for shift in range(42, -1, -3):
        for dish in range(len(orders)):
            count = (orders[dish] >> shift) - franchise.dishes[dish].customers
            if count > 0:
                seat_many(franchise, batches, Order(dish, chain.letters[:0], 0), count)
                commit(franchise)
    for number in visits:
        for event in block_of(blocks, number).events:
            seat_many(franchise, batches, order_of(event, chain.letters, chain.tags), event.count)
            commit(franchise)
