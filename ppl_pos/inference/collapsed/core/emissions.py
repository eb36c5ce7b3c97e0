"""Observations as customers of the franchise, and spellings as customers of a character model.

A word that draws from a spelled base seats its characters one after another, so the base has no
probability to hand until they are seated. The word's table is therefore chosen with a guess g at
that probability, and if the base is drawn from, the weight is corrected by p(characters) / g. The
guess may be any positive function of the seating that the customer finds.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import (
    NONE,
    Franchise,
    multiply,
    predictive,
    seat,
    uniform_base,
    unseat,
)
from ppl_pos.runtime.jit import Records, compiled, expanded, inlined, wide

LETTER = np.dtype([("dish", "i4"), ("step", "i4"), ("row", "u4")])
"""A character or an end mark. Under tag k it orders the dish `dish + k * step`."""

EVENT = np.dtype(
    [
        ("position", "u4"),  # of the token whose tag is k
        ("dish", "i4"),  # it orders dish + k * step
        ("step", "i4"),
        ("count", "i4"),  # of equal observations
        ("first_letter", "u4"),  # its spelling, if the base spells
        ("end_letter", "u4"),
        ("row", "u4"),  # of `Rows`, for the proposal
        ("has_tag", "i4"),  # whether it depends on the tag at all
    ]
)

SMALLEST_GUESS = 1e-200  # a very long word would underflow to zero


class Order(NamedTuple):
    """The dish that an event orders under the present tags, with the letters that spell it."""

    dish: int
    letters: Records  # LETTER; none under a uniform base
    tag: int


@expanded
def order_of(event: Any, letters: Records, tags: NDArray[np.int16]) -> Order:
    tag = tags[event.position]
    return Order(
        event.dish + tag * event.step, letters[event.first_letter : event.end_letter], wide(tag)
    )


@inlined
def dish_of(letter: Any, tag: int) -> int:
    return letter.dish + tag * letter.step


@compiled
def seat_order(franchise: Franchise, order: Order, count: int) -> float:
    """Seat so many customers one by one. Returns the sum of their log weights."""
    log_weight, guess, stale = 0.0, 1.0, True
    for _ in range(count):
        if stale:
            guess = guess_base(franchise, order)
        probability, stale = seat(franchise, order.dish, guess)
        log_weight += np.log(probability)
        if stale and len(order.letters) > 0:
            log_weight += draw_base(franchise, order) - np.log(guess)
    return log_weight


@compiled
def unseat_order(franchise: Franchise, order: Order, count: int) -> float:
    """Unseat so many customers one by one. Returns the log weight of seating them like that."""
    log_weight, guess = 0.0, 1.0
    for customer in range(count):
        unspelled = unseat(franchise, order.dish) and len(order.letters) > 0
        if unspelled:
            log_weight += undraw_base(franchise, order)
        if unspelled or customer == 0:
            guess = guess_base(franchise, order)
        if unspelled:
            log_weight -= np.log(guess)
        log_weight += np.log(predictive(franchise, order.dish, guess))
    return log_weight


@inlined
def guess_base(franchise: Franchise, order: Order) -> float:
    """Return a dish's base probability. A spelling's is a guess, with independent characters."""
    dish = order.dish
    if len(order.letters) == 0:
        return uniform_base(franchise, dish)
    while franchise.dishes[dish].parent > NONE:
        dish = franchise.dishes[dish].parent
    if franchise.dishes[dish].customers == 0:
        return 1.0  # the first customer draws from the base whatever the guess
    return guess_spelling(franchise, order)


@inlined
def guess_spelling(franchise: Franchise, order: Order) -> float:
    guess, base = 1.0, uniform_base(franchise, order.letters[0].dish)
    for letter in order.letters:
        guess *= predictive(franchise, dish_of(letter, order.tag), base)
    return max(guess, SMALLEST_GUESS)


@inlined
def draw_base(franchise: Franchise, order: Order) -> float:
    """Seat the letters of a word that is drawn from the base. Returns their log probability."""
    base, product, log_rest = uniform_base(franchise, order.letters[0].dish), 1.0, 0.0
    for letter in order.letters:
        probability, _ = seat(franchise, dish_of(letter, order.tag), base)
        product, log_rest = multiply(product, log_rest, probability)
    return log_rest + np.log(product)


@inlined
def undraw_base(franchise: Franchise, order: Order) -> float:
    """Unseat the letters that `draw_base` seats. Returns the same log probability."""
    base, product, log_rest = uniform_base(franchise, order.letters[0].dish), 1.0, 0.0
    for index in range(len(order.letters) - 1, -1, -1):
        dish = dish_of(order.letters[index], order.tag)
        unseat(franchise, dish)
        product, log_rest = multiply(product, log_rest, predictive(franchise, dish, base))
    return log_rest + np.log(product)
