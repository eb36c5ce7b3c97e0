"""One chain as the core sees it, and the blocks of tokens that its moves act on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import Records, entry_point, expanded, inlined

from .emissions import order_of, seat_order, unseat_order
from .franchise import Franchise, commit
from .transitions import Stream, seat_ngrams, unseat_ngrams

_SEATED_AT_ONCE = 256  # which keeps the journal in the cache


class Chain(NamedTuple):
    franchise: Franchise
    stream: Stream
    letters: Records  # LETTER, for all spellings
    tags: NDArray[np.int16]  # [positions]
    ngrams: NDArray[np.int32]  # room for the n-grams of the largest block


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
    shift = tag - chain.tags[block.tokens[0]]
    for position in block.tokens:
        chain.tags[position] = tag
    for dish in block.moving:
        chain.franchise.dishes[dish].restaurant += shift


@inlined
def seat_block(chain: Chain, block: Block, ngrams: NDArray) -> float:
    """Seat all that depends on the block's tag. Returns log W, the sum of the log weights."""
    log_weight = seat_ngrams(chain.franchise, chain.stream, chain.tags, ngrams)
    for event in block.events:
        if event.has_tag:
            order = order_of(event, chain.letters, chain.tags)
            log_weight += seat_order(chain.franchise, order, event.count)
    return log_weight


@inlined
def unseat_block(chain: Chain, block: Block, ngrams: NDArray) -> float:
    """Mirror `seat_block`."""
    log_weight = 0.0
    for index in range(len(block.events) - 1, -1, -1):
        event = block.events[index]
        if event.has_tag:
            order = order_of(event, chain.letters, chain.tags)
            log_weight += unseat_order(chain.franchise, order, event.count)
    return log_weight + unseat_ngrams(chain.franchise, chain.stream, chain.tags, ngrams)


@entry_point
def seat_corpus(chain: Chain, blocks: Blocks, visits: NDArray[np.int64], positions: int) -> None:
    """Seat every n-gram, and then the blocks' own events, in an empty franchise."""
    franchise, stream, letters, tags, ngrams = chain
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
