"""A joint move of table counts and hyperparameters, with the sizes of the tables summed out.

Given the sizes, a discount is pinned far more tightly than the text pins it, so the two move
only by small turns. Summed over the sizes, a restaurant has the probability (Chen, Du and
Buntine 2011)

    (b | a)_T / (b | 1)_N  *  prod over dishes of S(n, t; a),

where S is a generalized Stirling number. The move forgets the sizes, alternates between the
table counts t and the hyperparameters, and then draws new sizes. A dish that lies beyond the
table of S keeps its sizes. No step takes a dish across that edge, so the move keeps the
posterior.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core import histograms
from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise
from ppl_pos.inference.collapsed.core.likelihood import log_seating, tally_dish, tally_restaurant
from ppl_pos.inference.collapsed.core.rng import accepts, uniform
from ppl_pos.runtime.jit import Records, compiled, entry_point, inlined, wide

MOST_CUSTOMERS, MOST_TABLES = 4096, 768  # the largest n and t of a table of Stirling numbers
SCALE = 0.55
"""The c that keeps V between 1e-200 and 1e260 up to those limits, whatever the discount."""

EXTENT = np.dtype([("discount", "f8"), ("rows", "i8"), ("columns", "i8")])


class Stirling(NamedTuple):
    """Generalized Stirling numbers S(n, t; a), in a table for each of several discounts a.

    S(n, t; a) is the weight of all ways to seat n customers at t tables. It is kept as V(n, t) =
    S(n, t; a) c**t t! / n!, which is the sum of prod V(size, 1) over the ways to write n as t
    positive sizes in order. A table is filled only as far as it is asked for.
    """

    values: NDArray[np.float64]  # [tables, room] V, row by row
    extents: Records  # [tables] EXTENT
    rows: NDArray[np.float64]  # [2, most tables + 1] working space
    most_customers: int
    most_tables: int

    @classmethod
    def empty(cls, discounts: NDArray, customers: int) -> "Stirling":
        """Allocate unfilled tables. customers: the most that any dish can have."""
        most = min(customers, MOST_CUSTOMERS), min(customers, MOST_TABLES)
        extents = np.zeros(len(discounts), EXTENT)
        extents["discount"] = discounts
        values = np.empty((len(discounts), (most[0] + 1) * (most[1] + 1)))
        return cls(values, extents, np.empty((2, most[1] + 1)), *most)


@inlined
def stirling_number(stirling: Stirling, table: int, n: int, t: int) -> float:
    """Return V(n, t), for t <= n. Call `cover` first."""
    return stirling.values[np.uint64(table), np.uint64(n * stirling.extents[table].columns + t)]


@inlined
def cover(stirling: Stirling, table: int, n: int, t: int) -> None:
    """Fill the table as far as n and t, and a margin beyond, if it falls short of them."""
    extent = stirling.extents[table]
    if n >= extent.rows or t >= extent.columns:
        n = n + n // 16 + 8 if n >= extent.rows else extent.rows - 1
        t = t + t // 8 + 8 if t >= extent.columns else extent.columns - 1
        _fill(stirling, wide(table), extent.discount, wide(n), wide(t))


@inlined
def select_discount(stirling: Stirling, table: int, discount: float) -> None:
    """Set a table's discount. If that changes it, the table must be filled again."""
    extent = stirling.extents[table]
    if extent.discount != discount:
        extent.discount, extent.rows, extent.columns = discount, 0, 0


@compiled
def log_stirling_product(
    stirling: Stirling, discount: float, cells: NDArray, firsts: NDArray
) -> float:
    """Sum log V(n, t) over some cells, for any discount, with only two rows in memory.

    cells: [cells + 1, 2] the t of each, and the next with the same n. firsts: [n] the first cell
    with each n. Cell 0 ends these lists, and its t is the largest.
    """
    rows, columns, product, result = stirling.rows, cells[0, 0] + 1, 1.0, 0.0
    rows[0, 0] = 1.0
    for n in range(len(firsts) - 1):
        row, cell = rows[1 - n % 2], firsts[n + 1]
        _next_row(rows[n % 2, :columns], row[:columns], n, discount)
        while cell > 0:
            product, cell = product * row[cells[cell, 0]], cells[cell, 1]
            if not 1e-30 < product < 1e30:
                result, product = result + math.log(product), 1.0
    return result + math.log(product)


@compiled
def _fill(stirling: Stirling, table: int, discount: float, customers: int, tables: int) -> None:
    rows = min(customers, stirling.most_customers) + 1
    columns = min(tables, stirling.most_tables) + 1
    extent, values = stirling.extents[table], stirling.values[table]
    extent.rows, extent.columns, values[0] = rows, columns, 1.0
    for n in range(rows - 1):
        middle = (n + 1) * columns
        _next_row(values[middle - columns : middle], values[middle : middle + columns], n, discount)


@inlined
def _next_row(row: NDArray, following: NDArray, n: int, discount: float) -> None:
    """Fill row n + 1 of V, by S(n + 1, t) = S(n, t - 1) + (n - a t) S(n, t)."""
    if n + 1 < len(row):
        row[n + 1] = 0.0
    following[0], share = 0.0, 1.0 / (n + 1)
    for before in range(min(n + 1, len(row) - 1)):
        t = np.float64(np.int32(before + 1))
        joined = (n - discount * t) * row[before + 1]
        following[before + 1] = share * (joined + SCALE * t * row[before])


LEVEL = np.dtype(
    [
        ("hyper_group", "i8"),
        ("first_dish", "i8"),  # its run of `Workspace.dishes`
        ("end_dish", "i8"),
        ("first_restaurant", "i8"),
        ("end_restaurant", "i8"),
        ("parent", "i8"),  # an index of these levels, or one of the three kinds below
        ("alpha", "f8"),  # of the discount's Beta prior, or 0 to leave the discount alone
        ("beta", "f8"),
        ("shape", "f8"),  # of the concentration's Gamma prior, likewise
        ("rate", "f8"),
    ]
)

# What a level backs off to, if not to another of these.
UNIFORM = -1
DIRICHLET = -2  # a level that keeps one table a dish
OTHER = -3  # a spelling, or a level with several hyperparameter groups, whose table counts stay

_MAX_TRIALS = 50  # of a slice sampler, after which the value stays as it is
_LOG_WIDTH = 3.0  # of the first interval around log b
_DEVIATIONS = 1.5  # divided by sqrt(dishes), about five standard deviations of a discount


class Workspace(NamedTuple):
    """The levels whose table counts move, and the working space for that."""

    levels: Records  # LEVEL
    dishes: NDArray[np.int32]  # those that have customers, level by level
    stirling: Stirling  # a table for each level
    cells: NDArray[np.int32]  # [dishes + 1, 2] these two are arguments of `log_stirling_product`
    firsts: NDArray[np.int32]  # [customers]
    sizes: NDArray[np.int32]  # [customers] all 0 between uses
    tallies: Records  # [1, 3, capacity] TALLY
    slots: NDArray[np.int32]  # of `empty_slots`


class _Given(NamedTuple):
    """What a level's discount is conditioned on, besides `Workspace.tallies` and `cells`."""

    level: int
    concentration: float
    customers: int  # the largest n of those cells


@entry_point
def resample_table_counts(franchise: Franchise, work: Workspace, rounds: int) -> None:
    """Update the seating and `franchise.hyper_groups` in place."""
    for dish in work.dishes:
        if _is_summed(franchise.dishes[dish], work.stirling):
            histograms.release(franchise.bins, franchise.dishes[dish])
    for number in range(rounds):
        for index, level in enumerate(work.levels):
            if level.parent != OTHER:
                _update_tables(franchise, work, index)
            if level.parent != OTHER or number == 0:
                _update_hyperparameters(franchise, work, index, number == 0)
    for index, level in enumerate(work.levels):
        for dish in work.dishes[level.first_dish : level.end_dish]:
            served = franchise.dishes[dish]
            if 1 < served.tables < served.customers and _is_summed(served, work.stirling):
                _draw_sizes(franchise, work, index, served)


@inlined
def _is_summed(dish: Any, stirling: Stirling) -> bool:
    """Tell whether a dish is within the Stirling numbers, so that its sizes are summed out."""
    return dish.customers <= stirling.most_customers and dish.tables <= stirling.most_tables


@compiled
def _update_tables(franchise: Franchise, work: Workspace, index: int) -> None:
    """Reflect each table count t within a slice, to avoid a random walk (Neal 2003, 6)."""
    level, stirling = work.levels[index], work.stirling
    for dish in work.dishes[level.first_dish : level.end_dish]:
        served = franchise.dishes[dish]
        if served.customers < 2:
            continue
        fewest, most = _limits(franchise, level, served, stirling)
        height, low, high, ratio = uniform(franchise.rng), wide(0), wide(0), 1.0
        while high < most:
            ratio *= _odds(franchise, work, index, served, high)
            if ratio < height:
                break
            high += 1
        ratio = height
        while low > fewest:
            ratio *= _odds(franchise, work, index, served, low - 1)
            if ratio > 1.0:
                break
            low -= 1
        _add_tables(franchise, served, low + high)


@inlined
def _add_tables(franchise: Franchise, dish: Any, more: int) -> None:
    dish.tables += more
    franchise.restaurants[dish.restaurant].tables += more
    if dish.parent > NONE:
        parent = franchise.dishes[dish.parent]
        parent.customers += more
        franchise.restaurants[parent.restaurant].customers += more


@inlined
def _limits(franchise: Franchise, level: Any, dish: Any, stirling: Stirling) -> tuple[int, int]:
    """Return the least and the most that can be added to the dish's table count."""
    if not _is_summed(dish, stirling):
        return 0, 0
    fewest, most = 1 - dish.tables, min(dish.customers, stirling.most_tables) - dish.tables
    if level.parent < 0:
        return fewest, most
    parent = franchise.dishes[dish.parent]
    if not _is_summed(parent, stirling):
        return 0, 0
    fewest = max(fewest, parent.tables - parent.customers)
    return fewest, min(most, stirling.most_customers - parent.customers)


@inlined
def _odds(franchise: Franchise, work: Workspace, index: int, dish: Any, more: int) -> float:
    """Return p(t + more + 1) / p(t + more). Each further table sends the parent a customer."""
    level, stirling, n, t = work.levels[index], work.stirling, dish.customers, dish.tables + more
    group, tables = (
        franchise.hyper_groups[level.hyper_group],
        franchise.restaurants[dish.restaurant].tables,
    )
    cover(stirling, index, n, t + 1)
    odds = stirling_number(stirling, index, n, t + 1) / (
        stirling_number(stirling, index, n, t) * SCALE * (t + 1)
    )
    odds *= group.concentration + group.discount * (tables + more)
    if level.parent == UNIFORM:
        return odds * group.base
    parent = franchise.dishes[dish.parent]
    restaurant = franchise.restaurants[parent.restaurant]
    n = parent.customers + more
    t = parent.tables
    group = franchise.hyper_groups[restaurant.hyper_group]
    total = group.concentration + restaurant.customers + more
    if level.parent == DIRICHLET:
        return odds * (n + group.concentration * group.base) / total
    cover(stirling, level.parent, n + 1, t)
    gain = stirling_number(stirling, level.parent, n + 1, t) * (n + 1)
    return odds * (gain / (stirling_number(stirling, level.parent, n, t) * total))


@compiled
def _update_hyperparameters(
    franchise: Franchise, work: Workspace, index: int, afresh: bool
) -> None:
    """Draw a level's concentration, and draw its discount afresh or else reflect it.

    Reflecting keeps the discount and the table counts moving in the same direction.
    """
    level, group = work.levels[index], franchise.hyper_groups[work.levels[index].hyper_group]
    if level.alpha == 0.0 and level.shape == 0.0:
        return
    customers = _tally(franchise, work, index)
    if level.shape > 0.0:
        _draw_concentration(franchise, level, work.tallies[0])
    if level.alpha > 0.0:
        given = _Given(index, group.concentration, customers)
        # The move keeps the number of dishes, so the steps may depend on it.
        reach = _DEVIATIONS / math.sqrt(level.end_dish - level.first_dish + 1)
        if afresh:
            group.discount = _drawn_discount(work, given, group.discount, 10 * reach, franchise.rng)
        else:
            group.discount = _reflected(work, given, group.discount, reach, franchise.rng)
        select_discount(work.stirling, index, group.discount)
        cover(work.stirling, index, customers, work.cells[0, 0])  # at once, and not dish by dish


@inlined
def _tally(franchise: Franchise, work: Workspace, index: int) -> int:
    """List the dishes that need a Stirling number, and tally the rest. Returns their largest n."""
    level, count, customers, cells = work.levels[index], 0, wide(0), work.cells
    cells[0, 0] = 1
    for n in range(len(work.firsts)):
        work.firsts[n] = 0
    for which in range(3):
        for entry in work.tallies[0, which]:
            entry.value = entry.count = 0
        for slot in range(work.slots.shape[2]):
            work.slots[0, which, slot] = 0
    for restaurant in franchise.restaurants[level.first_restaurant : level.end_restaurant]:
        tally_restaurant(work.tallies, work.slots, 0, restaurant)
    for dish in work.dishes[level.first_dish : level.end_dish]:
        served = franchise.dishes[dish]
        if not _is_summed(served, work.stirling) or served.tables == 1:
            tally_dish(work.tallies, work.slots, 0, served, franchise.bins)
        elif served.tables < served.customers:  # V(n, n) is a constant
            count, n = count + 1, served.customers
            cells[count, 0], cells[count, 1], work.firsts[n] = served.tables, work.firsts[n], count
            customers, cells[0, 0] = max(customers, n), max(cells[0, 0], served.tables)
    return customers


@inlined
def _draw_concentration(franchise: Franchise, level: Any, tallies: Records) -> None:
    """Draw b by slice sampling of log b, with shrinkage (Neal 2003, section 4.2)."""
    group, rng = franchise.hyper_groups[level.hyper_group], franchise.rng
    here = math.log(group.concentration)
    height = _log_concentration(level, tallies, group.discount, here) + math.log1p(-uniform(rng))
    low = here - _LOG_WIDTH * uniform(rng)
    high = low + _LOG_WIDTH
    for _ in range(_MAX_TRIALS):
        trial = low + (high - low) * uniform(rng)
        if _log_concentration(level, tallies, group.discount, trial) >= height:
            group.concentration = math.exp(trial)
            return
        low, high = (trial, high) if trial < here else (low, trial)


@inlined
def _drawn_discount(
    work: Workspace, given: _Given, here: float, width: float, rng: NDArray
) -> float:
    """Draw a discount by slice sampling, with shrinkage."""
    height = _log_discount(work, given, here) + math.log1p(-uniform(rng))
    low = here - width * uniform(rng)
    low, high = max(low, 0.0), min(low + width, 1.0)
    for _ in range(_MAX_TRIALS):
        trial = low + (high - low) * uniform(rng)
        if _log_discount(work, given, trial) >= height:
            return trial
        low, high = (trial, high) if trial < here else (low, trial)
    return here


@inlined
def _reflected(work: Workspace, given: _Given, here: float, reach: float, rng: NDArray) -> float:
    """Reflect a discount about the peak of a fitted parabola, if a Metropolis test agrees.

    The parabola goes through three points around a random centre. From any discount within reach
    of it, that centre is as likely, and the parabola is the same.
    """
    centre = here + reach * (2 * uniform(rng) - 1)
    step = reach / 2
    log_here = _log_discount(work, given, here)
    if not step < centre < 1.0 - step:
        return here
    left = _log_discount(work, given, centre - step)
    right = _log_discount(work, given, centre + step)
    bend = 2 * _log_discount(work, given, centre) - left - right
    trial = 2 * centre + step * (right - left) / bend - here
    if not (0.0 < trial < 1.0 and abs(trial - centre) < reach):
        return here
    return trial if accepts(rng, _log_discount(work, given, trial) - log_here) else here


@compiled
def _log_concentration(level: Any, tallies: Records, a: float, log_b: float) -> float:
    b = math.exp(log_b)
    return log_seating(tallies, a, b, 1.0) + level.shape * log_b - level.rate * b


@compiled
def _log_discount(work: Workspace, given: _Given, a: float) -> float:
    level, firsts = work.levels[given.level], work.firsts[: given.customers + 1]
    prior = (level.alpha - 1.0) * math.log(a) + (level.beta - 1.0) * math.log1p(-a)
    tallied = log_seating(work.tallies[0], a, given.concentration, 1.0)
    return prior + tallied + log_stirling_product(work.stirling, a, work.cells, firsts)


@compiled
def _draw_sizes(franchise: Franchise, work: Workspace, index: int, dish: Any) -> None:
    """Draw a dish's table sizes in turn, each s in proportion to V(s, 1) V(n - s, t - 1)."""
    stirling, sizes, left, largest = work.stirling, work.sizes, dish.customers, 0
    cover(stirling, index, left, dish.tables)
    for others in range(dish.tables - 1, -1, -1):
        size = left
        if others > 0:
            size = 0
            mass = uniform(franchise.rng) * stirling_number(stirling, index, left, others + 1)
            while mass >= 0.0 and size < left - others:
                size += 1
                mass -= stirling_number(stirling, index, size, 1) * stirling_number(
                    stirling, index, left - size, others
                )
        sizes[size] += 1
        left, largest = left - size, max(largest, size)
    sizes[1] = 0
    for size in range(2, largest + 1):
        if sizes[size] > 0:
            histograms.prepend(franchise.bins, dish, size, sizes[size])
            sizes[size] = 0
