"""Seating and unseating many customers of a dish, at a cost that follows the tables touched.

The seatings and the weights have the very distribution that they would have one by one. Between
two customers who open a table the parents' counts stand still, so a whole run of customers who join
is drawn at once. With M = n - a t and the mass of a new table c = (b + a T) p(parent), a run is at
least L long with probability (M)_L / (M + c)_L, and its weight is (M + c)_L / (N + b)_L. Which
tables they join is a Polya urn, and bears on no weight, so that is drawn last.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core.customers import (
    Order,
    draw_base,
    guess_base,
    seat_order,
    undraw_base,
    unseat_order,
)
from ppl_pos.inference.collapsed.core.franchise import (
    Franchise,
    change_table,
    predictive,
    seat,
    unseat,
)
from ppl_pos.inference.collapsed.core.histograms import END, NO_ROOM
from ppl_pos.inference.collapsed.core.rng import beta_binomial, hypergeometric, log_odds, uniform
from ppl_pos.runtime.jit import compiled, inlined, wide

SINGLY = 100
"""Up to so many customers are seated one by one, which is then quicker than a batch."""


class Batches(NamedTuple):
    """Working space for seating and unseating in batches."""

    singly: int
    sizes: NDArray[np.int64]  # [the most bins of a dish + 1] a histogram's sizes
    untouched: NDArray[np.int64]  # [the same] how many tables of each size are still to be drawn
    closing: NDArray[np.int64]  # [the same] how many lose all their customers; 0 between uses
    runs: NDArray[np.int64]  # [tables that open or close] how many customers join ahead of each


@compiled
def seat_many(franchise: Franchise, batches: Batches, order: Order, count: int) -> float:
    """Seat many customers of a dish, as `seat_order` does. Returns their total log weight."""
    served, rng = franchise.dishes[order.dish], franchise.rng
    if count <= batches.singly:
        return seat_order(franchise, order, count)
    group = franchise.hyper_groups[franchise.restaurants[served.restaurant].hyper_group]
    kinds = _list_sizes(franchise, batches, order.dish)
    customers, tables, discount = served.customers, served.tables, group.discount
    log_weight, guess, joined, opened = 0.0, guess_base(franchise, order), wide(0), 0
    while joined + opened < count:
        left = count - joined - opened
        occupied, fresh, total = _masses(franchise, order.dish, guess, joined)
        run = wide(left if served.tables else 0)
        if served.tables and not group.dirichlet:  # geometric, with a Beta chance of opening
            rate = math.log1p(math.exp(log_odds(rng, fresh, occupied)))
            wait = -math.log1p(-uniform(rng)) / rate
            run = wide(wait) if wait < left else left
        log_weight += _log_run(occupied + fresh, total, min(run + 1, left))
        joined += run
        if run < left:
            change_table(franchise, order.dish, 0, 1)
            batches.runs[opened], opened = joined, opened + 1
            if seat(franchise, served.parent, guess)[1] and len(order.letters) > 0:
                log_weight += draw_base(franchise, order) - math.log(guess)
                guess = guess_base(franchise, order)

    # The newest table takes its share of those who came after it, and leaves the rest to the older.
    for table in range(opened - 1, -1, -1):
        before = batches.runs[table]
        others = customers + table + before - discount * (tables + table)
        if joined > before:
            share = beta_binomial(rng, joined - before, 1.0 - discount, others)
            if share > 0:
                change_table(franchise, order.dish, 1, 1 + share)
            joined -= share
    # One customer picks an old table, which then takes its share of the rest, and leaves the urn.
    while joined > 0:
        mass = uniform(rng) * (customers - discount * tables)
        size = batches.sizes[_take(batches.sizes[:kinds], batches.untouched, mass, discount)]
        customers, tables = customers - size, tables - 1
        others = customers - discount * tables
        share = 1 + beta_binomial(rng, joined - 1, size + 1 - discount, others)
        change_table(franchise, order.dish, size, size + share)
        joined -= share
    return log_weight


@compiled
def unseat_many(franchise: Franchise, batches: Batches, order: Order, count: int) -> float:
    """Unseat many customers of a dish, as `unseat_order` does. Returns their log weight."""
    served, rng = franchise.dishes[order.dish], franchise.rng
    if count <= batches.singly:
        return unseat_order(franchise, order, count)
    sizes = batches.sizes[: _list_sizes(franchise, batches, order.dish)]
    customers, leaving, closing, at_closing = served.customers, count, 0, wide(0)
    while leaving > 0:  # one picks a table, which loses its share of the rest as well
        kind = _take(sizes, batches.untouched, uniform(rng) * customers, 0.0)
        size = sizes[kind]
        gone = 1 + hypergeometric(rng, size - 1, customers - 1, leaving - 1)
        customers, leaving = customers - size, leaving - gone
        if size > 1:  # a table that closes keeps its first customer for now
            change_table(franchise, order.dish, size, max(size - gone, 1))
        if gone == size:
            batches.closing[kind] += 1
            closing, at_closing = closing + 1, at_closing + size
    if closing > len(batches.runs):
        raise InputError(NO_ROOM)

    # In a random order of arrival, each of those tables opens with the first of its customers.
    joined, waiting = wide(0), count - at_closing
    for table in range(closing):
        run = beta_binomial(rng, waiting, 1.0, float(at_closing))
        size = sizes[_take(sizes, batches.closing, uniform(rng) * at_closing, 0.0)]
        at_closing, waiting = at_closing - size, waiting - run + size - 1
        batches.runs[table] = joined = joined + run

    log_weight, guess, run = 0.0, guess_base(franchise, order), waiting
    for table in range(closing - 1, -2, -1):
        joined = batches.runs[table] if table >= 0 else 0
        if table < closing - 1:
            run = batches.runs[table + 1] - joined + 1
            change_table(franchise, order.dish, 1, 0)
            if unseat(franchise, served.parent) and len(order.letters) > 0:
                log_weight += undraw_base(franchise, order)
                guess = guess_base(franchise, order)
                log_weight -= math.log(guess)
        occupied, fresh, total = _masses(franchise, order.dish, guess, joined)
        log_weight += _log_run(occupied + fresh, total, run)
    return log_weight


@inlined
def _list_sizes(franchise: Franchise, batches: Batches, dish: int) -> int:
    """Copy the dish's histogram into the working space. Returns how many sizes it has."""
    served, bins = franchise.dishes[dish], franchise.bins
    kind, index, others = 0, served.first_bin, wide(served.tables)
    while index != END:
        batches.sizes[kind], batches.untouched[kind] = bins[index].size, bins[index].tables
        others, kind, index = others - bins[index].tables, kind + 1, bins[index].next
    batches.sizes[kind] = served.customers if served.tables == 1 else 1
    batches.untouched[kind] = others
    return kind + 1


@inlined
def _take(sizes: NDArray, tables: NDArray, mass: float, discount: float) -> int:
    """Remove the table at `mass`, when each is size - discount long. Returns its size's index."""
    found = 0
    for kind in range(len(sizes)):
        if tables[kind] > 0:
            found, mass = kind, mass - (sizes[kind] - discount) * tables[kind]
            if mass < 0.0:
                break
    tables[found] -= 1
    return found


@inlined
def _masses(franchise: Franchise, dish: int, base: float, more: int) -> tuple[float, float, float]:
    """Return M, c and N + b, with so many more customers at the dish's tables."""
    served = franchise.dishes[dish]
    restaurant = franchise.restaurants[served.restaurant]
    group = franchise.hyper_groups[restaurant.hyper_group]
    opening = group.concentration + group.discount * restaurant.tables
    return (
        served.customers + more - group.discount * served.tables,
        opening * predictive(franchise, served.parent, base),
        restaurant.customers + more + group.concentration,
    )


@inlined
def _log_run(mass: float, total: float, length: int) -> float:
    """Return log (mass)_length / (total)_length."""
    if length == 0:
        return 0.0
    rising = math.lgamma(mass + length) - math.lgamma(mass)
    return rising - (math.lgamma(total + length) - math.lgamma(total))
