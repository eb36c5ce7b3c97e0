"""Moving groups of words between classes, under a likelihood that counts alone determine.

Tag bigrams are Dirichlet. The words, their character bigrams and their features are Pitman-Yor
restaurants with one table for each dish, so there is no seating to draw and no test to pass. That
makes a sweep several times quicker than the sampler's, and a score free of noise. A feature that
the program holds near its overall frequencies is Dirichlet around them.

A group is one word or many. Counts are [rows, lanes] with a lane for each class, as flat arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.rng import draw_tag
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import Records, entry_point, inlined
from ppl_pos.runtime.lanes import WIDTH, Lanes

NONE = -1
DISCOUNT, CONCENTRATION = 0.5, 1.0

# A logarithm is taken of several factors at once. Their product starts where it has most room in
# a float32, which adds the same to each class's score.
_COUNTS_AT_ONCE, _FIRST_OF_COUNTS = 4, 1e-15
_CHANCES_AT_ONCE, _FIRST_OF_CHANCES = 5, 1e36

DISH = np.dtype(
    [("restaurant", "u4"), ("parent", "i4")]
    + [(name, "f4") for name in ("base", "discount", "concentration", "offset")]
)
"""A value in a context. A character after another has a parent, which is that character alone.

Once it is served, its mass is its count plus its offset: -a, or where a is 0, b times its base.
"""


class SparseRows(NamedTuple):
    """A sparse matrix of counts, with a row for each group and ascending columns."""

    starts: NDArray[np.int32]
    columns: NDArray[np.int32]
    counts: NDArray[np.float32]


class Groups(NamedTuple):
    """The neighbours, dishes and sizes of each group of words."""

    before: SparseRows  # of the groups that come before each, and last of the boundary
    after: SparseRows
    dishes: SparseRows
    tokens: NDArray[np.float32]  # [groups]
    types: NDArray[np.float32]  # [groups]


class ClassCounts(NamedTuple):
    """The counts of each class. The boundary is class K."""

    bigrams: NDArray[np.float32]  # [K + 1, lanes] of the lane after the row
    reversed: NDArray[np.float32]  # [K + 1, lanes] of the lane before the row
    diagonal: NDArray[np.float32]  # [lanes] of the bigrams
    tokens: NDArray[np.float32]  # [lanes]
    types: NDArray[np.float32]  # [lanes]
    dishes: NDArray[np.float32]  # [dishes, lanes] customers
    customers: NDArray[np.float32]  # [restaurants, lanes]
    tables: NDArray[np.float32]  # [restaurants, lanes]


class Exchange(NamedTuple):
    """The state and working space of a search."""

    dish_info: Records  # [dishes] DISH, by restaurant. The parents' is the last
    groups: Groups
    counts: ClassCounts
    bigram_prior: float  # the pseudo-count of each
    tags: NDArray[np.int32]  # [groups + 1] and last the boundary's
    neighbours: NDArray[np.float32]  # [2, lanes] the group's, before and after it; 0 between uses
    touched: NDArray[np.int32]  # [2, lanes] the classes of those
    added: NDArray[np.float32]  # [dishes, WIDTH] to parents, while a group is scored; else 0
    scores: NDArray[np.float32]  # [lanes]
    rng: NDArray[np.uint64]  # [1]


@entry_point
def count_dishes(state: Exchange) -> None:
    for group in range(len(state.tags) - 1):
        _count_dishes(state, group, np.float32(1))


@entry_point
def move_groups(state: Exchange, tags: NDArray[np.int32]) -> None:
    """Give the groups these tags."""
    for group in range(len(tags)):
        if tags[group] != state.tags[group]:
            befores, afters, loops = _take_out(state, group)
            state.tags[group] = tags[group]
            _put_in(state, group, befores, afters, loops)


@entry_point
def visit_groups(
    state: Exchange, powers: NDArray[np.float32], paired: bool, gains: NDArray[np.float32]
) -> None:
    """Draw a class for each group in turn. powers: [groups] their inverse temperatures.

    A group whose power is 0 is passed over.
    paired: whether groups move only between the classes 2 k and 2 k + 1.
    gains: unless it is empty, nothing moves, and it gets the [groups, K] gain of each move. If
    the groups are the classes, that is filled only above the diagonal.
    """
    tags, scores = state.tags, state.scores
    for group in range(len(tags) - 1):
        if len(powers) and powers[group] == 0:
            continue
        old = tags[group]
        low, high = (old - old % 2, old - old % 2 + 2) if paired else (0, tags[-1])
        low = group if len(gains) == tags[-1] and old == group else low
        is_word = state.groups.types[group] == 1 and not len(gains)
        befores, afters, loops = _take_out(state, group)
        for first in range(low - low % WIDTH, high, WIDTH):
            score = _score_bigrams(state, group, befores, afters, loops, first)
            if is_word:
                score += _score_dishes_apart(state, group, first)
            else:
                score += _score_dishes(state, group, first)
            lanes.store(scores, first, score + _score_words(state, group, first))
        if len(gains):
            for tag in range(low, high):
                gains[group, tag] = scores[tag] - scores[old]
        else:
            _normalize(scores, low, high, powers[group])
            tags[group] = draw_tag(state.rng, scores, old)
        _put_in(state, group, befores, afters, loops)


@inlined
def _take_out(state: Exchange, group: int) -> tuple[int, int, np.float32]:
    """Remove a group from its class.

    Returns how many classes come before and after the group, and the bigrams within it.
    """
    befores, loops = _gather(state, state.groups.before, group, 0)
    afters, loops = _gather(state, state.groups.after, group, 1)
    _count(state, group, befores, afters, loops, np.float32(-1))
    return befores, afters, loops


@inlined
def _put_in(state: Exchange, group: int, befores: int, afters: int, loops: np.float32) -> None:
    _count(state, group, befores, afters, loops, np.float32(1))
    for first in range(0, state.neighbours.size, WIDTH):
        lanes.store(state.neighbours, first, lanes.spread(0.0))


@inlined
def _gather(state: Exchange, rows: SparseRows, group: int, side: int) -> tuple[int, np.float32]:
    """Count the neighbours by class. Returns how many classes, and the bigrams within the group."""
    found, loops = 0, np.float32(0)
    for entry in range(np.uint64(rows.starts[group]), np.uint64(rows.starts[group + 1])):
        other = np.uint64(rows.columns[entry])
        if other == group:
            loops = rows.counts[entry]
        else:
            tag = np.uint64(state.tags[other])
            state.touched[side, np.uint64(found)] = tag
            found += state.neighbours[side, tag] == 0
            state.neighbours[side, tag] += rows.counts[entry]
    return found, loops


@inlined
def _count(
    state: Exchange, group: int, befores: int, afters: int, loops: np.float32, sign: np.float32
) -> None:
    """Add the group to its class, or with the sign -1 take it away."""
    counts, tag = state.counts, state.tags[group]
    for other in state.touched[0, :befores]:
        counts.bigrams[other, tag] += sign * state.neighbours[0, other]
        counts.reversed[tag, other] += sign * state.neighbours[0, other]
    for other in state.touched[1, :afters]:
        counts.bigrams[tag, other] += sign * state.neighbours[1, other]
        counts.reversed[other, tag] += sign * state.neighbours[1, other]
    counts.bigrams[tag, tag] += sign * loops
    counts.reversed[tag, tag] += sign * loops
    counts.diagonal[tag] = counts.bigrams[tag, tag]
    # Past 2**24 a float32 rounds, and a class that empties must not fall below zero.
    counts.tokens[tag] = max(counts.tokens[tag] + sign * state.groups.tokens[group], 0)
    counts.types[tag] += sign * state.groups.types[group]
    _count_dishes(state, group, sign)


@inlined
def _count_dishes(state: Exchange, group: int, sign: np.float32) -> None:
    counts, rows, tag = state.counts, state.groups.dishes, np.uint64(state.tags[group])
    for entry in range(np.uint64(rows.starts[group]), np.uint64(rows.starts[group + 1])):
        dish, change = rows.columns[entry], sign * rows.counts[entry]
        while dish > NONE:
            before, restaurant = counts.dishes[dish, tag], state.dish_info[dish].restaurant
            counts.dishes[dish, tag] = before + change
            counts.customers[restaurant, tag] += change
            if before != 0 and before + change != 0:
                break
            counts.tables[restaurant, tag] += sign
            dish, change = state.dish_info[dish].parent, sign


@inlined
def _score_bigrams(
    state: Exchange, group: int, befores: int, afters: int, loops: np.float32, first: int
) -> Lanes:
    """Return the log probability of a group's bigrams, for the classes from `first` on."""
    counts, width = state.counts, len(state.scores)
    tokens, score = state.groups.tokens[group], lanes.spread(0.0)
    product, factors = lanes.spread(_FIRST_OF_COUNTS), 0
    for side in range(2):
        bigrams, found = counts.reversed if side else counts.bigrams, afters if side else befores
        for entry in range(found):
            other = np.uint32(state.touched[side, np.uint64(entry)])
            seen = lanes.load(bigrams, other * width + first) + state.bigram_prior
            times = state.neighbours[side, other]
            if times > 2:
                score += _log_gamma_ratio(seen, lanes.spread(times))
                continue
            if factors + times > _COUNTS_AT_ONCE:
                score += lanes.log(product)
                product, factors = lanes.spread(_FIRST_OF_COUNTS), 0
            product *= seen * (seen + 1.0) if times == 2 else seen
            factors += 2 if times == 2 else 1
    score += lanes.log(product)
    if tokens > 1:  # a class's bigrams with itself were counted from both sides apart
        before = lanes.load(state.neighbours, first)
        after = lanes.load(state.neighbours, width + first)
        seen = lanes.load(counts.diagonal, first) + state.bigram_prior
        score += _log_gamma_ratio(seen + before, after + loops) - _log_gamma_ratio(seen, after)
    total = lanes.load(counts.tokens, first) + state.bigram_prior * (state.tags[-1] + 1)
    return score - _log_rising(total, tokens)


@inlined
def _score_words(state: Exchange, group: int, first: int) -> Lanes:
    """Return the log probability of a group's words, for the classes from `first` on."""
    types = lanes.load(state.counts.types, first) + CONCENTRATION / DISCOUNT
    tokens = lanes.load(state.counts.tokens, first) + CONCENTRATION
    groups = state.groups
    return _log_rising(types, groups.types[group]) - _log_rising(tokens, groups.tokens[group])


@inlined
def _score_dishes(state: Exchange, group: int, first: int) -> Lanes:
    """Score a group's dishes in turn, each as if those before it were in every class."""
    counts, rows, width = state.counts, state.groups.dishes, len(state.scores)
    start, end = np.uint64(rows.starts[group]), np.uint64(rows.starts[group + 1])
    last = (len(counts.tables) - 1) * width + first
    parents, parent_tables = lanes.load(counts.customers, last), lanes.load(counts.tables, last)
    score = customers = tables = lanes.spread(0.0)
    restaurant = NONE
    for entry in range(start, end):
        dish, count = rows.columns[entry], rows.counts[entry]
        served = state.dish_info[np.uint64(dish)]
        if served.restaurant != restaurant:
            restaurant = served.restaurant
            customers = lanes.load(counts.customers, restaurant * width + first)
            tables = lanes.load(counts.tables, restaurant * width + first)
        seen, base = lanes.load(counts.dishes, dish * width + first), lanes.spread(served.base)
        opens = lanes.where(seen, 0.0, 1.0)
        if served.parent > NONE:
            added = lanes.load(state.added, served.parent * WIDTH)
            below = lanes.load(counts.dishes, served.parent * width + first) + added
            base = _mass(served, below, parent_tables, base) / (parents + served.concentration)
            lanes.store(state.added, served.parent * WIDTH, added + opens)
            parents, parent_tables = parents + opens, parent_tables + lanes.where(below, 0.0, opens)
        total = customers + served.concentration
        score += lanes.log(_mass(served, seen, tables, base) / total)
        if count > 1:
            score += _log_repeats(served, seen, total, count)
        customers, tables = customers + count, tables + opens
    for entry in range(start, end):
        parent = state.dish_info[np.uint64(rows.columns[entry])].parent
        if parent > NONE:
            lanes.store(state.added, parent * WIDTH, lanes.spread(0.0))
    return score


@inlined
def _score_dishes_apart(state: Exchange, group: int, first: int) -> Lanes:
    """Score each dish as if it came first. One word has too few to change the counts much."""
    counts, rows, width = state.counts, state.groups.dishes, len(state.scores)
    last = (len(counts.tables) - 1) * width + first
    share = 1.0 / (lanes.load(counts.customers, last) + CONCENTRATION)
    parent_tables, score = lanes.load(counts.tables, last), lanes.spread(0.0)
    end = rows.starts[group + 1]
    for start in range(rows.starts[group], end, _CHANCES_AT_ONCE):
        product = lanes.spread(_FIRST_OF_CHANCES)
        for entry in range(np.uint64(start), np.uint64(min(start + _CHANCES_AT_ONCE, end))):
            served = state.dish_info[np.uint64(rows.columns[entry])]
            base, cell = lanes.spread(served.base), served.restaurant * width + first
            if served.parent > NONE:
                below = lanes.load(counts.dishes, served.parent * width + first)
                base = _mass(served, below, parent_tables, base) * share
            seen = lanes.load(counts.dishes, rows.columns[entry] * width + first)
            total = lanes.load(counts.customers, cell) + served.concentration
            product *= _mass(served, seen, lanes.load(counts.tables, cell), base) / total
            if rows.counts[entry] > 1:
                score += _log_repeats(served, seen, total, rows.counts[entry])
        score += lanes.log(product)
    return score


@inlined
def _mass(dish: Any, customers: Lanes, tables: Lanes, base: Lanes) -> Lanes:
    """Return n + offset where a dish has a table, and (b + a T) base where it has none."""
    opening = (dish.concentration + dish.discount * tables) * base
    return lanes.where(customers, customers + dish.offset, opening)


@inlined
def _log_repeats(dish: Any, customers: Lanes, total: Lanes, count: np.float32) -> Lanes:
    """Return the log probability of all but the first of `count` customers of a dish."""
    one = np.float32(1)
    mass = customers + (one + dish.offset)
    return _log_rising(mass, count - one) - _log_rising(total + one, count - one)


@inlined
def _log_rising(x: Lanes, terms: float | np.float32) -> Lanes:
    if terms == 1 or terms == 2:
        return lanes.log(x * (x + 1.0) if terms == 2 else x)
    return _log_gamma_ratio(x, lanes.spread(terms))


@inlined
def _log_gamma_ratio(x: Lanes, more: Lanes) -> Lanes:
    """Approximate log gamma(x + more) - log gamma(x) by a softened Stirling's series."""
    high = x + more
    leading = more * (lanes.log(high) - 1.0) + (x - 0.5) * lanes.log1p(more / x)
    return leading - more / (12.0 * (x + 0.1) * (high + 0.1))


@inlined
def _normalize(scores: NDArray[np.float32], low: int, high: int, power: float) -> None:
    """Turn scores into probabilities of the classes low <= tag < high, in place."""
    for tag in range(low):
        scores[tag] = -1e30
    for tag in range(high, len(scores)):
        scores[tag] = -1e30
    best, total = lanes.spread(-np.inf), lanes.spread(0.0)
    for first in range(0, len(scores), WIDTH):
        best = lanes.maximum(best, lanes.load(scores, first))
    peak = lanes.largest(best)
    for first in range(0, len(scores), WIDTH):
        shifted = (lanes.load(scores, first) - peak) * power
        # exp is flat far below 0, and the classes that are ruled out must get nothing.
        weight = lanes.exp(shifted) * lanes.minimum(lanes.maximum(shifted + 30.0, 0.0), 1.0)
        lanes.store(scores, first, weight)
        total += weight
    scale = 1.0 / lanes.total(total)
    for first in range(0, len(scores), WIDTH):
        lanes.store(scores, first, lanes.load(scores, first) * scale)
