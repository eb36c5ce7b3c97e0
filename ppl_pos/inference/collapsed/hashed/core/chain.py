"""The draws of a chain, and taking out or putting back those that depend on some latent entries."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import commit, multiply, predictive, seat, unseat
from ppl_pos.inference.collapsed.hashed.core.index import dish_of
from ppl_pos.inference.collapsed.hashed.core.links import LinkArrays
from ppl_pos.inference.collapsed.hashed.core.orders import (
    UNIFORM,
    HashedFranchise,
    forget_guesses,
    seat_order,
    unseat_order,
)
from ppl_pos.runtime.jit import Records, compiled, entry_point, expanded, inlined, wide

UNKNOWN = -1
"""The value of an entry while a move has taken it away."""

DRAW = np.dtype([("known", "i8"), ("first_term", "u4"), ("terms", "u2"), ("route", "u2")])
"""One draw from a measure. Its key is the known bits, and one more field for each of its terms."""

TERM = np.dtype(
    [("first", "u4"), ("second", "u4"), ("offset", "u4"), ("stride", "u2"), ("shift", "u2")]
)
"""A field whose value is functions[offset + values[first] * stride + values[second]]."""


class HashedChain(NamedTuple):
    """The seating and latent values of one chain, with the draws that they determine."""

    hashed: HashedFranchise
    draws: Records  # DRAW
    terms: Records  # TERM
    functions: NDArray[np.int32]  # it starts with 0, 1, 2 and so on, which is the identity
    values: NDArray[np.int16]  # [entries + 1] of all layers, and a 0 for a term with one entry
    links: LinkArrays


class HashedBlocks(NamedTuple):
    """Entries of one layer that move together, with all that depends on them."""

    starts: NDArray[np.int32]  # [blocks + 1, 3] where each block's runs of the next three start
    entries: NDArray[np.int32]
    draws: NDArray[np.int32]
    links: NDArray[np.int32]
    tokens: NDArray[np.int32]  # [blocks] how many have their class from each, or else 1


class HashedBlock(NamedTuple):
    entries: NDArray[np.int32]
    draws: NDArray[np.int32]
    links: NDArray[np.int32]


@expanded
def block_of(blocks: HashedBlocks, number: int) -> HashedBlock:
    starts = blocks.starts
    return HashedBlock(
        blocks.entries[starts[number, 0] : starts[number + 1, 0]],
        blocks.draws[starts[number, 1] : starts[number + 1, 1]],
        blocks.links[starts[number, 2] : starts[number + 1, 2]],
    )


@inlined
def key_of(chain: HashedChain, draw: Any) -> int:
    """Compute a draw's key from the present values of the entries that it reads."""
    key = draw.known
    for number in range(draw.first_term, draw.first_term + draw.terms):
        term = chain.terms[number]
        place = term.offset + chain.values[term.first] * term.stride + chain.values[term.second]
        key |= wide(chain.functions[np.uint64(place)]) << term.shift
    return key


@compiled
def seat_draws(chain: HashedChain, draws: NDArray[np.int32]) -> float:
    """Seat these draws in order. Returns log W, the sum of the log weights."""
    hashed, product, log_weight = chain.hashed, 1.0, 0.0
    forget_guesses(hashed.routing)
    for number in draws:
        draw = chain.draws[number]
        key, route = key_of(chain, draw), hashed.routing.routes[draw.route]
        if route.base_kind == UNIFORM:
            dish = dish_of(hashed.franchise, hashed.index, route.level, key)
            probability, _ = seat(hashed.franchise, dish, route.base)
            product, log_weight = multiply(product, log_weight, probability)
        else:
            log_weight += seat_order(hashed, wide(draw.route), key)
    return log_weight + np.log(product)


@compiled
def unseat_draws(chain: HashedChain, draws: NDArray[np.int32]) -> float:
    """Unseat these draws in reverse order. Returns the log W of seating them like that."""
    hashed, product, log_weight = chain.hashed, 1.0, 0.0
    forget_guesses(hashed.routing)
    for place in range(len(draws) - 1, -1, -1):
        draw = chain.draws[draws[place]]
        key, route = key_of(chain, draw), hashed.routing.routes[draw.route]
        if route.base_kind == UNIFORM:
            dish = dish_of(hashed.franchise, hashed.index, route.level, key)
            unseat(hashed.franchise, dish)
            probability = predictive(hashed.franchise, dish, route.base)
            product, log_weight = multiply(product, log_weight, probability)
        else:
            log_weight += unseat_order(hashed, wide(draw.route), key)
    return log_weight + np.log(product)


@entry_point
def seat_all(chain: HashedChain, draws: NDArray[np.int32]) -> None:
    """Seat all these draws in an empty franchise."""
    for place in range(len(draws)):
        seat_draws(chain, draws[place : place + 1])
        commit(chain.hashed.franchise)
