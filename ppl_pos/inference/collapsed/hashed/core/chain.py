"""The draws of a chain, and taking out or putting back those that depend on some latent entries."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import commit, multiply, predictive, seat, unseat
from ppl_pos.runtime.jit import Records, compiled, entry_point, expanded, inlined, wide

from .index import dish_of
from .links import Links
from .orders import UNIFORM, Kitchen, forget_guesses, seat_order, unseat_order

UNKNOWN = -1
"""The value of an entry while a move has taken it away."""

DRAW = np.dtype([("known", "i8"), ("first_term", "u4"), ("terms", "u2"), ("route", "u2")])
"""Its key is the known bits, and one more field for each of its terms."""

TERM = np.dtype(
    [("first", "u4"), ("second", "u4"), ("offset", "u4"), ("stride", "u2"), ("shift", "u2")]
)
"""A field whose value is functions[offset + values[first] * stride + values[second]]."""


class Chain(NamedTuple):
    kitchen: Kitchen
    draws: Records  # DRAW
    terms: Records  # TERM
    functions: NDArray[np.int32]  # it starts with 0, 1, 2 and so on, which is the identity
    values: NDArray[np.int16]  # [entries + 1] of all layers, and a 0 for a term with one entry
    links: Links


class Blocks(NamedTuple):
    """Entries of one layer that move together, with all that depends on them."""

    starts: NDArray[np.int32]  # [blocks + 1, 3] where each block's runs of the next three start
    entries: NDArray[np.int32]
    draws: NDArray[np.int32]
    links: NDArray[np.int32]
    tokens: NDArray[np.int32]  # [blocks] how many have their class from each, or else 1


class Block(NamedTuple):
    entries: NDArray[np.int32]
    draws: NDArray[np.int32]
    links: NDArray[np.int32]


@expanded
def block_of(blocks: Blocks, number: int) -> Block:
    starts = blocks.starts
    return Block(
        blocks.entries[starts[number, 0] : starts[number + 1, 0]],
        blocks.draws[starts[number, 1] : starts[number + 1, 1]],
        blocks.links[starts[number, 2] : starts[number + 1, 2]],
    )


@inlined
def key_of(chain: Chain, draw: Any) -> int:
    key = draw.known
    for number in range(draw.first_term, draw.first_term + draw.terms):
        term = chain.terms[number]
        place = term.offset + chain.values[term.first] * term.stride + chain.values[term.second]
        key |= wide(chain.functions[np.uint64(place)]) << term.shift
    return key


@compiled
def seat_draws(chain: Chain, draws: NDArray[np.int32]) -> float:
    """Seat them in order. Returns log W, the sum of the log weights."""
    kitchen, product, log_weight = chain.kitchen, 1.0, 0.0
    forget_guesses(kitchen.menu)
    for number in draws:
        draw = chain.draws[number]
        key, route = key_of(chain, draw), kitchen.menu.routes[draw.route]
        if route.foot == UNIFORM:
            dish = dish_of(kitchen.franchise, kitchen.index, route.level, key)
            probability, _ = seat(kitchen.franchise, dish, route.base)
            product, log_weight = multiply(product, log_weight, probability)
        else:
            log_weight += seat_order(kitchen, wide(draw.route), key)
    return log_weight + np.log(product)


@compiled
def unseat_draws(chain: Chain, draws: NDArray[np.int32]) -> float:
    """Mirror `seat_draws`: returns what it would, had it made the seating that is removed."""
    kitchen, product, log_weight = chain.kitchen, 1.0, 0.0
    forget_guesses(kitchen.menu)
    for place in range(len(draws) - 1, -1, -1):
        draw = chain.draws[draws[place]]
        key, route = key_of(chain, draw), kitchen.menu.routes[draw.route]
        if route.foot == UNIFORM:
            dish = dish_of(kitchen.franchise, kitchen.index, route.level, key)
            unseat(kitchen.franchise, dish)
            probability = predictive(kitchen.franchise, dish, route.base)
            product, log_weight = multiply(product, log_weight, probability)
        else:
            log_weight += unseat_order(kitchen, wide(draw.route), key)
    return log_weight + np.log(product)


@entry_point
def seat_all(chain: Chain, draws: NDArray[np.int32]) -> None:
    """Seat them in an empty franchise."""
    for place in range(len(draws)):
        seat_draws(chain, draws[place : place + 1])
        commit(chain.kitchen.franchise)
