"""Seating and unseating a draw, whatever its hierarchy backs off to.

A *route* is a chain of levels and the base at its foot. A mixture at the foot has a route for each
component, and a spelling has one for its characters. A table that opens on the last level draws
from the foot: it picks a component in proportion to weight times predictive probability, or it
seats its word's letters. As in the dense sampler, a word's table is chosen with a guess at the
probability of its spelling, which the weight then corrects for.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.emissions import SMALLEST_GUESS
from ppl_pos.inference.collapsed.core.franchise import (
    NONE,
    Franchise,
    change_table,
    multiply,
    predictive,
    seat,
    unseat,
)
from ppl_pos.inference.collapsed.core.rng import uniform
from ppl_pos.runtime.jit import Records, compiled, expanded, inlined, wide

from .index import Index, dish_of, peek

UNIFORM, POINT_MASS, MIXTURE, SPELLED = range(4)

ROUTE = np.dtype(
    [
        ("level", "i8"),  # the first, or NONE
        ("component", "i8"),  # the level that counts a mixture's draws from this route, or NONE
        ("end", "i8"),  # the routes through its mixtures follow it, up to here
        ("foot", "i8"),
        ("outcome", "i8"),  # the mask of that field
        ("copied", "i8"),  # the shift of the field that a point mass repeats
        ("letters", "i8"),  # the route of a spelling's characters
        ("first_word", "i8"),  # of `Menu.spans`
        ("inherited", "i8"),  # the mask of the contexts that a letter has from its word
        ("backs_off_word", "i8"),  # whether it has several levels over words, or a mixture of them
        ("first_step", "i8"),  # its levels and then its foot, in `Menu.steps`
        ("last_step", "i8"),
        # Working space, for the draw at hand:
        ("dish", "i8"),
        ("base", "f8"),  # the probability at the foot, which stays as it is if that is uniform
        ("probability", "f8"),
        ("guessed", "i8"),  # the key for which a spelling's `base` holds, or NONE
    ]
)


class Menu(NamedTuple):
    """All that can be ordered."""

    routes: Records  # ROUTE
    steps: NDArray[np.int64]  # levels
    spans: NDArray[np.int32]  # where each word's `letters` start
    letters: NDArray[np.int64]  # the outcome and the kind of each, as a key


class Kitchen(NamedTuple):
    franchise: Franchise
    index: Index  # type: ignore[assignment]
    menu: Menu


@inlined
def weight_of(kitchen: Kitchen, route: Any) -> float:
    return kitchen.franchise.strata[kitchen.index.levels[route.component].stratum].concentration


@expanded
def letters_of(menu: Menu, route: Any, key: int) -> NDArray[np.int64]:
    word = route.first_word + (key & route.outcome)
    return menu.letters[menu.spans[word] : menu.spans[word + 1]]


@inlined
def forget_guesses(menu: Menu) -> None:
    """Call it after any change to a measure over characters that `seat_order` did not make."""
    for route in menu.routes:
        route.guessed = NONE


@compiled
def seat_order(kitchen: Kitchen, head: int, key: int) -> float:
    """Seat one customer on a route. Returns the log weight."""
    _guess_spellings(kitchen, head, key)
    probability, number = _seat(kitchen, head, key)
    log_weight, route = np.log(probability), kitchen.menu.routes[number]
    if number > NONE and route.foot == SPELLED:
        product, log_weight = 1.0, log_weight - np.log(route.base)
        for letter in letters_of(kitchen.menu, route, key):
            probability, _ = _seat(kitchen, route.letters, (key & route.inherited) | letter)
            product, log_weight = multiply(product, log_weight, probability)
        forget_guesses(kitchen.menu)
        log_weight += np.log(product)
    return log_weight


@compiled
def unseat_order(kitchen: Kitchen, head: int, key: int) -> float:
    """Mirror `seat_order`: returns what it would, had it made the seating that is removed."""
    number = _unseat(kitchen, head, key)
    route, product, log_weight = kitchen.menu.routes[number], 1.0, 0.0
    is_spelled = number > NONE and route.foot == SPELLED
    if is_spelled:
        letters = letters_of(kitchen.menu, route, key)
        for place in range(len(letters) - 1, -1, -1):
            letter = (key & route.inherited) | letters[place]
            _unseat(kitchen, route.letters, letter)
            probability = _predict(kitchen, route.letters, letter)
            product, log_weight = multiply(product, log_weight, probability)
        forget_guesses(kitchen.menu)
    _guess_spellings(kitchen, head, key)
    log_weight += np.log(product / (route.base if is_spelled else 1.0))
    return log_weight + np.log(_predict(kitchen, head, key))


@compiled
def peek_order(kitchen: Kitchen, head: int, key: int) -> float:
    """Return the predictive probability without making a dish, with each letter on its own."""
    for route in kitchen.menu.routes[head : kitchen.menu.routes[head].end]:
        if route.foot == SPELLED:
            route.base, route.guessed = np.exp(log_letters(kitchen, route, key)), NONE
    return peek_over_feet(kitchen, head, key)


@inlined
def log_letters(kitchen: Kitchen, route: Any, key: int) -> float:
    """Return the log probability of a word's spelling on a route, with each letter on its own."""
    product, log_product = 1.0, 0.0
    for letter in letters_of(kitchen.menu, route, key):
        probability = peek_over_feet(kitchen, route.letters, (key & route.inherited) | letter)
        product, log_product = multiply(product, log_product, probability)
    return log_product + np.log(product)


@compiled
def peek_over_feet(kitchen: Kitchen, head: int, key: int) -> float:
    """Do as `peek_order` does, with the `base` that each spelled or uniform route has now."""
    routes = kitchen.menu.routes
    for number in range(routes[head].end - 1, head - 1, -1):
        route = routes[number]
        _set_base(kitchen, number, key)
        route.probability = peek(kitchen.franchise, kitchen.index, route.level, key, route.base)
    return routes[head].probability


@inlined
def _guess_spellings(kitchen: Kitchen, head: int, key: int) -> None:
    """Set the base of each route that spells, as if the characters were independent."""
    for route in kitchen.menu.routes[head : kitchen.menu.routes[head].end]:
        word = key & (route.inherited | route.outcome)
        if route.foot == SPELLED and route.guessed != word:
            guess = 1.0
            for letter in letters_of(kitchen.menu, route, key):
                guess *= _predict(kitchen, route.letters, (key & route.inherited) | letter)
            route.base, route.guessed = max(guess, SMALLEST_GUESS), word


@inlined
def _predict(kitchen: Kitchen, head: int, key: int) -> float:
    """Return the predictive probability, and note the dish and probabilities of each route."""
    franchise, routes = kitchen.franchise, kitchen.menu.routes
    for number in range(routes[head].end - 1, head - 1, -1):
        route = routes[number]
        _set_base(kitchen, number, key)
        route.dish = dish_of(franchise, kitchen.index, route.level, key)
        route.probability = predictive(franchise, route.dish, route.base)
    return routes[head].probability


@inlined
def _set_base(kitchen: Kitchen, number: int, key: int) -> None:
    """Work out that of a point mass, or that of a mixture from its routes' probabilities."""
    routes, route = kitchen.menu.routes, kitchen.menu.routes[number]
    if route.foot == POINT_MASS:
        route.base = ((key >> route.copied) ^ key) & route.outcome == 0
    elif route.foot == MIXTURE:
        route.base, part = 0.0, number + 1
        while part < route.end:
            route.base += weight_of(kitchen, routes[part]) * routes[part].probability
            part = routes[part].end


@compiled
def _seat(kitchen: Kitchen, head: int, key: int) -> tuple[float, int]:
    """Return the predictive probability, and the route whose foot was drawn from, or NONE."""
    franchise, routes, number = kitchen.franchise, kitchen.menu.routes, head
    probability = _predict(kitchen, head, key)
    while seat(franchise, routes[number].dish, routes[number].base)[1]:
        if routes[number].foot != MIXTURE:
            return probability, number
        mass, part, end = (
            uniform(franchise.rng) * routes[number].base,
            number + 1,
            routes[number].end,
        )
        while part < end and mass >= 0.0:
            if routes[part].probability > 0.0:  # which takes what rounding leaves over
                number = part
                mass -= weight_of(kitchen, routes[part]) * routes[part].probability
            part = routes[part].end
        change_table(franchise, _choice_of(kitchen, number, key), 0, 1)
    return probability, wide(NONE)


@compiled
def _unseat(kitchen: Kitchen, head: int, key: int) -> int:
    """Mirror `_seat`. A table that closes had any of the components that such tables have."""
    franchise, routes, number = kitchen.franchise, kitchen.menu.routes, head
    while unseat(franchise, dish_of(franchise, kitchen.index, routes[number].level, key)):
        if routes[number].foot != MIXTURE:
            return number
        part, end, total = number + 1, routes[number].end, 0
        while part < end:
            tables = franchise.dishes[_choice_of(kitchen, part, key)].tables
            total += tables
            if uniform(franchise.rng) * total < tables:
                number = part
            part = routes[part].end
        change_table(franchise, _choice_of(kitchen, number, key), 1, 0)
    return wide(NONE)


@compiled
def _choice_of(kitchen: Kitchen, route: int, key: int) -> int:
    """Return the dish that counts how often a mixture has taken this route for such a draw."""
    return dish_of(kitchen.franchise, kitchen.index, kitchen.menu.routes[route].component, key)
