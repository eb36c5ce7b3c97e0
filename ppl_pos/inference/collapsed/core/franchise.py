"""The Chinese restaurant franchise: Pitman-Yor measures with the measures integrated out.

A level is one measure of the program, a restaurant is that measure in one context, and a dish is
one outcome in a restaurant. Each table of a dish is a customer of its parent dish, one level down.
With discount a and concentration b, a dish with n customers at t tables, in a restaurant with N
customers at T tables, has the predictive probability (Blunsom and Cohn 2011, equation 2)

    p(dish) = (n - a t + (b + a T) p(parent)) / (N + b).

A hyperparameter group is the restaurants of a level that share a and b: usually all of them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core import histograms
from ppl_pos.inference.collapsed.core.rng import uniform
from ppl_pos.runtime.jit import Records, inlined, is_wide

NONE = -1
"""The parent of a dish on the lowest level, which draws from a fixed base."""

HYPER_GROUP = np.dtype(
    [
        ("discount", "f8"),
        ("concentration", "f8"),
        ("base", "f8"),  # the uniform probability that the level finally backs off to
        ("dirichlet", "i8"),  # whether table counts affect nothing, so each dish keeps one
    ]
)
# Numba wraps a negative index around, at a cost on every access. It leaves that out for an index
# that is unsigned, or that has just been found to be greater than NONE.
RESTAURANT = np.dtype([("customers", "i4"), ("tables", "i4"), ("hyper_group", "u4")])
DISH = np.dtype(
    [
        ("customers", "i4"),
        ("tables", "i4"),
        ("first_bin", "u4"),
        ("restaurant", "u4"),
        ("parent", "i4"),
    ]
)
CHANGE = np.dtype([("dish", "u4"), ("restaurant", "u4"), ("old_size", "i4"), ("new_size", "i4")])


class Franchise(NamedTuple):
    """The seating of all restaurants, with a journal by which a move can be undone."""

    hyper_groups: Records  # [hyper groups] HYPER_GROUP
    restaurants: Records  # [restaurants] RESTAURANT
    dishes: Records  # [dishes] DISH
    bins: Records  # [pool] BIN
    journal: Records  # [capacity] CHANGE: every table resized since the last commit
    journal_length: NDArray[np.int64]  # [1]
    rng: NDArray[np.uint64]  # [1]


@inlined
def uniform_base(franchise: Franchise, dish: int) -> float:
    """Return the uniform probability that a dish finally backs off to."""
    restaurant = franchise.restaurants[franchise.dishes[dish].restaurant]
    return franchise.hyper_groups[restaurant.hyper_group].base


@inlined
def predictive(franchise: Franchise, dish: int, base: float) -> float:
    """Return the probability that the restaurant's next customer orders this dish."""
    probability, backed_off = 0.0, 1.0
    while dish > NONE:
        served = franchise.dishes[dish]
        restaurant = franchise.restaurants[served.restaurant]
        group = franchise.hyper_groups[restaurant.hyper_group]
        share = backed_off * (1.0 / (restaurant.customers + group.concentration))
        probability += share * (served.customers - group.discount * served.tables)
        backed_off = share * (group.concentration + group.discount * restaurant.tables)
        dish = served.parent
    return probability + backed_off * base


@inlined
def seat(franchise: Franchise, dish: int, base: float) -> tuple[float, bool]:
    """Seat a customer of the dish, at a table drawn from its conditional distribution.

    Returns the dish's predictive probability beforehand, and whether tables opened on every
    level, so that the base was drawn from.
    """
    probability = predictive(franchise, dish, base)
    mass = uniform(franchise.rng) * probability
    while dish > NONE:
        served = franchise.dishes[dish]
        restaurant = franchise.restaurants[served.restaurant]
        group = franchise.hyper_groups[restaurant.hyper_group]
        mass *= restaurant.customers + group.concentration
        occupied = served.customers - group.discount * served.tables
        if mass < occupied or (group.dirichlet and served.customers > 0):
            size = histograms.pick_size(franchise.bins, served, mass, group.discount)
            change_table(franchise, dish, size, size + 1)
            return probability, False
        mass = (mass - occupied) / (group.concentration + group.discount * restaurant.tables)
        change_table(franchise, dish, 0, 1)
        dish = served.parent
    return probability, True


@inlined
def unseat(franchise: Franchise, dish: int) -> bool:
    """Remove a random customer of the dish. Returns whether tables closed on every level."""
    while dish > NONE:
        served = franchise.dishes[dish]
        mass = uniform(franchise.rng) * served.customers
        size = histograms.pick_size(franchise.bins, served, mass, 0.0)
        change_table(franchise, dish, size, size - 1)
        if size > 1:
            return False
        dish = served.parent
    return True


@inlined
def multiply(product: float, log_rest: float, factor: float) -> tuple[float, float]:
    """Multiply product * exp(log_rest) by a probability, with a logarithm only near underflow."""
    product *= factor
    return (product, log_rest) if product > 1e-100 else (1.0, log_rest + np.log(product))


@inlined
def commit(franchise: Franchise) -> None:
    """Make the journal's changes final, by emptying it."""
    franchise.journal_length[0] = 0


@inlined
def roll_back(franchise: Franchise) -> None:
    """Restore the exact seating of the last commit. The journal still lists what was touched."""
    for index in range(franchise.journal_length[0] - 1, -1, -1):
        change = franchise.journal[index]
        _resize(franchise, change.dish, change.restaurant, change.new_size, change.old_size)


@inlined
def change_table(franchise: Franchise, dish: int, old_size: int, new_size: int) -> None:
    """Resize a table, and note that in the journal. The size 0 stands for no table."""
    length = franchise.journal_length[0]
    if is_wide(franchise.dishes[dish].customers) and length == len(franchise.journal):
        raise InputError(histograms.NO_ROOM)
    change = franchise.journal[length]
    franchise.journal_length[0] += 1
    restaurant = franchise.dishes[dish].restaurant
    change.dish, change.restaurant = dish, restaurant
    change.old_size, change.new_size = old_size, new_size
    _resize(franchise, dish, restaurant, old_size, new_size)


@inlined
def _resize(franchise: Franchise, dish: int, restaurant: int, old_size: int, new_size: int) -> None:
    served, totals = franchise.dishes[dish], franchise.restaurants[restaurant]
    histograms.resize(franchise.bins, served, old_size, new_size)
    customers, tables = new_size - old_size, int(old_size == 0) - int(new_size == 0)
    served.customers += customers
    served.tables += tables
    totals.customers += customers
    totals.tables += tables
