"""Seating and unseating a draw, whatever its hierarchy backs off to.

A *route* is a chain of levels and the base measure below them. A mixture has a route for each
component, and a spelling has one for its characters. A table that opens on the last level draws
from the base: it picks a component in proportion to weight times predictive probability, or it
seats its word's letters. As in the dense sampler, a word's table is chosen with a guess at the
probability of its spelling, which the weight then corrects for.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.customers import SMALLEST_GUESS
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
from ppl_pos.inference.collapsed.hashed.core.index import Index, copy_changed_counts, dish_of, peek
from ppl_pos.runtime.jit import Records, compiled, expanded, inlined, wide

UNIFORM, POINT_MASS, MIXTURE, SPELLED = range(4)

ROUTE = np.dtype(
    [
        ("level", "i8"),  # the first, or NONE
        ("component", "i8"),  # the level that counts a mixture's draws from this route, or NONE
        ("end", "i8"),  # the routes through its mixtures follow it, up to here
        ("base_kind", "i8"),
        ("outcome", "i8"),  # the mask of that field
        ("copied", "i8"),  # the shift of the field that a point mass repeats
        ("letters", "i8"),  # the route of a spelling's characters
        ("first_word", "i8"),  # of `Routing.spans`
        ("inherited", "i8"),  # the mask of the contexts that a letter has from its word
        ("backs_off_word", "i8"),  # whether it has several levels over words, or a mixture of them
        ("first_step", "i8"),  # its levels and then its base, in `Routing.steps`
        ("last_step", "i8"),
        # Working space, for the draw at hand:
        ("dish", "i8"),
        ("base", "f8"),  # the base measure's probability, which is constant if that is uniform
        ("probability", "f8"),
        ("guessed", "i8"),  # the key for which a spelling's `base` holds, or NONE
    ]
)


class Routing(NamedTuple):
    """All routes of a program, and the letters of its words."""

    routes: Records  # ROUTE
    steps: NDArray[np.int64]  # levels
    spans: NDArray[np.int32]  # where each word's `letters` start
    letters: NDArray[np.int64]  # the outcome and the kind of each, as a key


class HashedFranchise(NamedTuple):
    """A franchise whose dishes are found by key, with the routes through its levels."""

    franchise: Franchise
    index: Index  # type: ignore[assignment]
    routing: Routing


@inlined
def weight_of(hashed: HashedFranchise, route: Any) -> float:
    """Return the mixture weight of a component's route."""
    group = hashed.index.levels[route.component].hyper_group
    return hashed.franchise.hyper_groups[group].concentration


@expanded
def letters_of(routing: Routing, route: Any, key: int) -> NDArray[np.int64]:
    word = route.first_word + (key & route.outcome)
    return routing.letters[routing.spans[word] : routing.spans[word + 1]]


@inlined
def forget_guesses(routing: Routing) -> None:
    """Drop the cached spelling guesses, after a change to any measure over characters."""
    for route in routing.routes:
        route.guessed = NONE


@compiled
def seat_order(hashed: HashedFranchise, head: int, key: int) -> float:
    """Seat one customer on a route. Returns the log weight."""
    _guess_spellings(hashed, head, key)
    probability, number = _seat(hashed, head, key)
    log_weight, route = np.log(probability), hashed.routing.routes[number]
    if number > NONE and route.base_kind == SPELLED:
        product, log_weight = 1.0, log_weight - np.log(route.base)
        for letter in letters_of(hashed.routing, route, key):
            probability, _ = _seat(hashed, route.letters, (key & route.inherited) | letter)
            product, log_weight = multiply(product, log_weight, probability)
        forget_guesses(hashed.routing)
        log_weight += np.log(product)
    return log_weight


@compiled
def unseat_order(hashed: HashedFranchise, head: int, key: int) -> float:
    """Unseat one customer from a route. Returns the log weight of seating it like that."""
    number = _unseat(hashed, head, key)
    route, product, log_weight = hashed.routing.routes[number], 1.0, 0.0
    is_spelled = number > NONE and route.base_kind == SPELLED
    if is_spelled:
        letters = letters_of(hashed.routing, route, key)
        for place in range(len(letters) - 1, -1, -1):
            letter = (key & route.inherited) | letters[place]
            _unseat(hashed, route.letters, letter)
            probability = _predict(hashed, route.letters, letter)
            product, log_weight = multiply(product, log_weight, probability)
        forget_guesses(hashed.routing)
    _guess_spellings(hashed, head, key)
    log_weight += np.log(product / (route.base if is_spelled else 1.0))
    return log_weight + np.log(_predict(hashed, head, key))


@compiled
def peek_order(hashed: HashedFranchise, head: int, key: int) -> float:
    """Return the predictive probability without making a dish, with independent letters."""
    for route in hashed.routing.routes[head : hashed.routing.routes[head].end]:
        if route.base_kind == SPELLED:
            route.base, route.guessed = np.exp(log_letters(hashed, route, key)), NONE
    return peek_given_bases(hashed, head, key)


@inlined
def log_letters(hashed: HashedFranchise, route: Any, key: int) -> float:
    """Return the log probability of a word's spelling on a route, with independent letters."""
    product, log_product = 1.0, 0.0
    for letter in letters_of(hashed.routing, route, key):
        probability = peek_given_bases(hashed, route.letters, (key & route.inherited) | letter)
        product, log_product = multiply(product, log_product, probability)
    return log_product + np.log(product)


@compiled
def peek_given_bases(hashed: HashedFranchise, head: int, key: int) -> float:
    """Return the predictive probability without making a dish, from each route's `base`."""
    routes = hashed.routing.routes
    for number in range(routes[head].end - 1, head - 1, -1):
        route = routes[number]
        _set_base(hashed, number, key)
        route.probability = peek(hashed.franchise, hashed.index, route.level, key, route.base)
    return routes[head].probability


@inlined
def _guess_spellings(hashed: HashedFranchise, head: int, key: int) -> None:
    """Set the base of each route that spells, as if the characters were independent."""
    for route in hashed.routing.routes[head : hashed.routing.routes[head].end]:
        word = key & (route.inherited | route.outcome)
        if route.base_kind == SPELLED and route.guessed != word:
            guess = 1.0
            for letter in letters_of(hashed.routing, route, key):
                guess *= _predict(hashed, route.letters, (key & route.inherited) | letter)
            route.base, route.guessed = max(guess, SMALLEST_GUESS), word


@inlined
def _predict(hashed: HashedFranchise, head: int, key: int) -> float:
    """Return the predictive probability, and note the dish and probabilities of each route."""
    franchise, routes = hashed.franchise, hashed.routing.routes
    for number in range(routes[head].end - 1, head - 1, -1):
        route = routes[number]
        _set_base(hashed, number, key)
        route.dish = dish_of(franchise, hashed.index, route.level, key)
        route.probability = predictive(franchise, route.dish, route.base)
    return routes[head].probability


@inlined
def _set_base(hashed: HashedFranchise, number: int, key: int) -> None:
    """Compute the base probability of a point mass, or of a mixture from its routes'."""
    routes, route = hashed.routing.routes, hashed.routing.routes[number]
    if route.base_kind == POINT_MASS:
        route.base = ((key >> route.copied) ^ key) & route.outcome == 0
    elif route.base_kind == MIXTURE:
        route.base, part = 0.0, number + 1
        while part < route.end:
            route.base += weight_of(hashed, routes[part]) * routes[part].probability
            part = routes[part].end


@compiled
def _seat(hashed: HashedFranchise, head: int, key: int) -> tuple[float, int]:
    """Seat a customer. Returns its predictive, and the route whose base it reached, or NONE."""
    franchise, routes, number = hashed.franchise, hashed.routing.routes, head
    probability = _predict(hashed, head, key)
    while seat(franchise, routes[number].dish, routes[number].base)[1]:
        if routes[number].base_kind != MIXTURE:
            return probability, number
        mass = uniform(franchise.rng) * routes[number].base
        part = number + 1
        end = routes[number].end
        while part < end and mass >= 0.0:
            if routes[part].probability > 0.0:  # which takes what rounding leaves over
                number = part
                mass -= weight_of(hashed, routes[part]) * routes[part].probability
            part = routes[part].end
        change_table(franchise, _choice_of(hashed, number, key), 0, 1)
    return probability, wide(NONE)


@compiled
def _unseat(hashed: HashedFranchise, head: int, key: int) -> int:
    """Undo `_seat`. A closing table's component is drawn from those of the dish's tables."""
    franchise, routes, number = hashed.franchise, hashed.routing.routes, head
    while unseat(franchise, dish_of(franchise, hashed.index, routes[number].level, key)):
        if routes[number].base_kind != MIXTURE:
            return number
        part, end, total = number + 1, routes[number].end, 0
        while part < end:
            tables = franchise.dishes[_choice_of(hashed, part, key)].tables
            total += tables
            if uniform(franchise.rng) * total < tables:
                number = part
            part = routes[part].end
        change_table(franchise, _choice_of(hashed, number, key), 1, 0)
    return wide(NONE)


@compiled
def _choice_of(hashed: HashedFranchise, route: int, key: int) -> int:
    """Return the dish that counts how often a mixture has taken this route for such a draw."""
    return dish_of(hashed.franchise, hashed.index, hashed.routing.routes[route].component, key)


@inlined
def lift(hashed: HashedFranchise, head: int, key: int, dish: int, customers: int) -> None:
    """Take so many equal draws out of the counts for a moment, for the sake of a proposal.

    Most visits change nothing, so the tables are left as they are. Those of a dish are taken to
    thin out evenly, down to one. The journal notes the customers and tables that left, in place of
    sizes. What lies below a mixture stays.
    """
    route = hashed.routing.routes[head]
    closed = _lift(hashed.franchise, dish, customers)
    if closed > 0 and route.base_kind == SPELLED:
        level = hashed.routing.routes[route.letters].level
        for letter in letters_of(hashed.routing, route, key):
            letter_dish = dish_of(
                hashed.franchise, hashed.index, level, (key & route.inherited) | letter
            )
            _lift(hashed.franchise, letter_dish, closed)


@inlined
def put_back(hashed: HashedFranchise, first: int) -> None:
    """Undo all lifting since the journal had this length."""
    franchise = hashed.franchise
    for change in franchise.journal[first : franchise.journal_length[0]]:
        _add_counts(franchise, change.dish, change.old_size, change.new_size)
    copy_changed_counts(franchise, hashed.index, first)
    franchise.journal_length[0] = first


@inlined
def _lift(franchise: Franchise, dish: int, customers: int) -> int:
    """Take customers from a dish and its ancestors. Returns the tables closed on the last."""
    while dish > NONE and customers > 0:
        served = franchise.dishes[dish]
        customers, closed = min(customers, served.customers), wide(served.tables)
        if customers < served.customers:
            closed = wide(customers * (served.tables - 1) / (served.customers - 1) + 0.5)
        change = franchise.journal[franchise.journal_length[0]]
        franchise.journal_length[0] += 1
        change.dish, change.restaurant = dish, served.restaurant
        change.old_size, change.new_size = customers, closed
        _add_counts(franchise, dish, -customers, -closed)
        dish, customers = served.parent, closed
    return customers


@inlined
def _add_counts(franchise: Franchise, dish: int, customers: int, tables: int) -> None:
    served = franchise.dishes[dish]
    totals = franchise.restaurants[served.restaurant]
    served.customers, served.tables = served.customers + customers, served.tables + tables
    totals.customers, totals.tables = totals.customers + customers, totals.tables + tables
