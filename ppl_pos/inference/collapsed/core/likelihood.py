"""The probability of a seating as a function of the hyperparameters.

With (x | a)_k = x (x + a) ... (x + (k - 1) a), a hyperparameter group with discount a and
concentration b has the probability

    prod over restaurants of (b | a)_T / (b | 1)_N  *  prod over tables of (1 - a | 1)_(size - 1).

The seating enters through three tallies a group. They are short, since positive numbers that sum
to n take at most sqrt(2 n) distinct values.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.histograms import END
from ppl_pos.runtime.jit import Records, entry_point, inlined

TALLY = np.dtype([("value", "i4"), ("count", "i4")])
"""How often a positive value occurs. The value 0 ends a tally."""

RESTAURANT_TABLES, RESTAURANT_CUSTOMERS, TABLE_SIZES = range(3)

_PROBE = 0x9E3779B1  # odd, so that it reaches every slot, and long, to leave the small values
_LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(256)])


def tally_length(customers: int) -> int:
    """Return the room that a tally needs, for a level of at most so many customers."""
    return math.isqrt(2 * customers) + 1


def empty_slots(tallies: Records) -> NDArray[np.int32]:
    """Return hash tables for the places of values in the [hyper groups, 3, capacity] tallies."""
    *shape, capacity = tallies.shape
    return np.zeros((*shape, (1 << capacity.bit_length()) + 1), np.int32)


@entry_point
def tally_seating(
    restaurants: Records, dishes: Records, bins: Records, slots: NDArray[np.int32], tallies: Records
) -> None:
    """Fill the [hyper groups, 3, capacity] tallies from a seating. They and `slots` start as 0."""
    for restaurant in restaurants:
        tally_restaurant(tallies, slots, restaurant.hyper_group, restaurant)
    for dish in dishes:
        if dish.customers > dish.tables:  # a table of one contributes a factor of 1
            tally_dish(tallies, slots, restaurants[dish.restaurant].hyper_group, dish, bins)


@inlined
def tally_restaurant(tallies: Records, slots: NDArray, group: int, restaurant: Any) -> None:
    if restaurant.customers > 0:
        _count(tallies, slots, group, RESTAURANT_TABLES, restaurant.tables, 1)
        _count(tallies, slots, group, RESTAURANT_CUSTOMERS, restaurant.customers, 1)


@inlined
def tally_dish(tallies: Records, slots: NDArray, group: int, dish: Any, bins: Records) -> None:
    if dish.tables == 1 < dish.customers:
        _count(tallies, slots, group, TABLE_SIZES, dish.customers, 1)
    index = dish.first_bin
    while index != END:
        _count(tallies, slots, group, TABLE_SIZES, bins[index].size, bins[index].tables)
        index = bins[index].next


@inlined
def _count(
    tallies: Records, slots: NDArray[np.int32], group: int, which: int, value: int, count: int
) -> None:
    """Add `count` occurrences of a value to a tally, through its hash table of slots.

    A slot holds one more than its value's place, or 0. The last holds the tally's length.
    """
    tally, places = tallies[group, which], slots[group, which]
    last = len(places) - 1
    slot = value & (last - 1)
    while places[slot] and tally[places[slot] - 1].value != value:
        slot = (slot + _PROBE) & (last - 1)
    if places[slot] == 0:
        tally[places[last]].value = value
        places[slot] = places[last] = places[last] + 1
    tally[places[slot] - 1].count += count


@entry_point
def log_arrangements(dishes: Records, bins: Records) -> float:
    """Return the log of the number of seatings that have these histograms.

    A dish with n customers and m_s tables of size s has n! / prod_s (s!^m_s m_s!) of them.
    """
    result = 0.0
    for dish in dishes:
        if 1 < dish.tables < dish.customers:
            singles, index = dish.tables, dish.first_bin
            while index != END:
                size, tables = bins[index].size, bins[index].tables
                result -= tables * _log_factorial(size) + _log_factorial(tables)
                singles -= tables
                index = bins[index].next
            result += _log_factorial(dish.customers) - _log_factorial(singles)
    return result


@inlined
def _log_factorial(n: int) -> float:
    return _LOG_FACTORIALS[n] if n < len(_LOG_FACTORIALS) else math.lgamma(n + 1.0)


@entry_point
def log_seating(tallies: Records, discount: float, concentration: float, base: float) -> float:
    """Return the log probability of one group's seating, with a factor `base` for each table.

    tallies: [3, capacity] TALLY.
    """
    if not (0.0 <= discount < 1.0 and 0.0 < concentration < np.inf):
        return -np.inf
    return (
        _count_tables(tallies) * math.log(base)
        + _log_rising_sum(tallies[RESTAURANT_TABLES], concentration, discount, 0)
        - _log_rising_sum(tallies[RESTAURANT_CUSTOMERS], concentration, 1.0, 0)
        + _log_rising_sum(tallies[TABLE_SIZES], 1.0 - discount, 1.0, 1)
    )


@entry_point
def log_dirichlet(tallies: Records, concentration: float, base: float) -> float:
    """Return log prod (b base | 1)_n / prod (b | 1)_N, for a level with one table a dish."""
    if not 0.0 < concentration < np.inf:
        return -np.inf
    pseudo_count = concentration * base
    return (
        _count_tables(tallies) * math.log(pseudo_count)
        + _log_rising_sum(tallies[TABLE_SIZES], pseudo_count + 1.0, 1.0, 1)
        - _log_rising_sum(tallies[RESTAURANT_CUSTOMERS], concentration, 1.0, 0)
    )


@inlined
def _count_tables(tallies: Records) -> int:
    tables = 0
    for entry in tallies[RESTAURANT_TABLES]:
        if entry.value == 0:
            break
        tables += entry.value * entry.count
    return tables


@inlined
def _log_rising_sum(tally: Records, start: float, step: float, fewer: int) -> float:
    """Sum count * log (start | step)_(value - fewer) over a tally."""
    # The gamma functions cancel badly once the step is negligible beside the start.
    flat = step < 1e-8 * start
    offset = 0.0 if flat else math.lgamma(start / step)
    result = 0.0
    for entry in tally:
        if entry.value == 0:
            break
        terms = entry.value - fewer
        if flat:
            rising = terms * (math.log(start) + math.log1p(0.5 * (terms - 1) * step / start))
        else:
            rising = terms * math.log(step) + math.lgamma(start / step + terms) - offset
        result += entry.count * rising
    return result
