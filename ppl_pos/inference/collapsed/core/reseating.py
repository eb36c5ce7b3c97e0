"""Moves that change the seating and keep the tags."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.emissions import Order, draw_base, guess_base, undraw_base
from ppl_pos.inference.collapsed.core.franchise import (
    Franchise,
    commit,
    roll_back,
    seat,
    uniform_base,
    unseat,
)
from ppl_pos.inference.collapsed.core.rng import accepts
from ppl_pos.runtime.jit import Records, entry_point, inlined, wide


@inlined
def num_to_reseat(customers: int) -> int:
    """Return how many customers of a dish to reseat: all of a small dish, part of a large one.

    Reseating leaves the dish's customer count as it is, so this choice keeps the posterior.
    """
    return 0 if customers < 2 else min(customers, int(4.0 * np.sqrt(customers)))


@entry_point
def reseat_dishes(franchise: Franchise, first: int, last: int) -> None:
    """Reseat customers of the dishes first <= dish < last by Gibbs steps, over a uniform base."""
    for dish in range(first, last):
        for _ in range(num_to_reseat(franchise.dishes[dish].customers)):
            unseat(franchise, dish)
            seat(franchise, dish, uniform_base(franchise, dish))
            commit(franchise)


@entry_point
def reseat_words(
    franchise: Franchise,
    letters: Records,
    dishes: NDArray[np.int32],
    spans: NDArray[np.int32],
    restaurants: tuple[int, int],
) -> None:
    """Reseat customers of the dishes of a level whose base spells its words.

    dishes: [words, dishes of a word]. spans: [words, 2] of their letters. restaurants: the level's
    first, and how many tags it has one for.
    """
    first_restaurant, num_tags = restaurants
    for word in range(len(dishes)):
        for dish in dishes[word]:
            if franchise.dishes[dish].customers > 1:
                tag = (franchise.dishes[dish].restaurant - first_restaurant) % num_tags
                spelling = letters[spans[word, 0] : spans[word, 1]]
                _reseat_word(franchise, Order(wide(dish), spelling, tag))


@inlined
def _reseat_word(franchise: Franchise, order: Order) -> None:
    """Reseat a word's customers, with a Metropolis-Hastings test for the guessed base."""
    guess, stale = 1.0, True
    for _ in range(num_to_reseat(franchise.dishes[order.dish].customers)):
        closed = unseat(franchise, order.dish)
        log_ratio = -undraw_base(franchise, order) if closed else 0.0
        if stale or closed:
            guess = guess_base(franchise, order)
        _, opened = seat(franchise, order.dish, guess)
        if opened:
            log_ratio += draw_base(franchise, order)
        stale = closed or opened
        if stale:
            log_ratio += (int(closed) - int(opened)) * np.log(guess)
            if not accepts(franchise.rng, log_ratio):
                roll_back(franchise)
        commit(franchise)
