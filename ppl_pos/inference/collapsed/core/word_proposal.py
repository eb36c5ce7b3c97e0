"""An approximation to the conditional distribution of a word's tag, for all tags at once.

The block's events are grouped by the tags around them, and each group is scored from the counts
less the block's own, with rising factorials for repeats. Nothing here need be accurate for the
sampler to be exact, but all of it must be a function of the current state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import compiled, inlined

from . import lanes
from .chain import Chain
from .franchise import NONE, Franchise
from .lanes import WIDTH, Lanes
from .mirror import has_ngram, ngram_row, read, row_predictive
from .prefetch import prefetch, prefetch_row
from .scorer import FLOOR, Scorer, fill, inverse_temperature, normalize


class Group(NamedTuple):
    """Events of the block that would order the same dish under any one tag."""

    row: int
    events: int
    earlier: int  # how many events of the block's earlier groups share the restaurant
    spelled: bool  # whether the base is `Scorer.spelling`, and not uniform


@compiled
def propose_for_word(chain: Chain, scorer: Scorer, word: int, tokens: NDArray[np.int32]) -> None:
    """Fill `scorer.proposal` with the probability of proposing each tag for the tokens."""
    franchise, lexicon, current = chain.franchise, chain.lexicon, chain.tags[tokens[0]]
    count, spelled = len(tokens), len(lexicon.letters) > 0
    fill(scorer.proposal, 0.0)
    _score(franchise, scorer, Group(lexicon.words[word].row, count, 0, spelled), current)
    for index in range(lexicon.features.shape[1]):
        group = Group(lexicon.features[word, index].row, count, 0, False)
        _score(franchise, scorer, group, current)
    for lag in range(chain.stream.reach + 1):
        _score_ngrams(chain, scorer, tokens, lag)
    normalize(scorer, word, inverse_temperature(scorer, count), FLOOR)


@inlined
def _score_ngrams(chain: Chain, scorer: Scorer, tokens: NDArray[np.int32], lag: int) -> None:
    """Score the n-grams that have one of the tokens at this lag."""
    rows, groups, tags, count = scorer.rows, scorer.groups, chain.tags, 0
    for index in range(len(tokens)):
        token = tokens[index]
        prefetch(tags, tokens[min(index + 16, len(tokens) - 1)])
        if has_ngram(chain.stream, rows, tags, token, lag):
            row = ngram_row(rows, tags, token, lag)
            if scorer.group_of_row[row] == 0:
                groups[count].row, groups[count].events = row, 0
                scorer.group_of_row[row] = count = count + 1
                prefetch_row(scorer.mirror, rows, row, chain.stream.boundary)
                prefetch(
                    chain.franchise.dishes,
                    rows.rows[row].dish + tags[token] * rows.rows[row].dish_step,
                )
            groups[scorer.group_of_row[row] - 1].events += 1
    for index in range(count):
        row, events = groups[index].row, groups[index].events
        restaurant = rows.rows[row].restaurant_cell
        group = Group(row, events, scorer.arrivals[restaurant], False)
        _score(chain.franchise, scorer, group, tags[tokens[0]])
        scorer.arrivals[restaurant] += events
    for index in range(count):
        scorer.group_of_row[groups[index].row] = 0
        scorer.arrivals[rows.rows[groups[index].row].restaurant_cell] = 0


@inlined
def _score(franchise: Franchise, scorer: Scorer, group: Group, current: int) -> None:
    """Add log (x)_m - log (N + b)_m to each tag's score, for m events of predictive x / (N + b)."""
    mirror, row = scorer.mirror, scorer.rows.rows[group.row]
    own_dish = row.dish + current * row.dish_step
    restaurant = franchise.restaurants[franchise.dishes[own_dish].restaurant]
    level = franchise.levels[restaurant.level]
    own_base = float(scorer.spelling[current]) if group.spelled else level.base
    own_total = max(restaurant.customers - group.events - group.earlier, 0.0) + level.concentration
    own_occupied, own_fresh = _without_own(franchise, own_dish, float(group.events), own_base)

    for first_tag in range(0, len(scorer.proposal), WIDTH):
        own_lane = current - first_tag
        base = lanes.load(scorer.spelling, first_tag) if group.spelled else lanes.spread(level.base)
        occupied = read(mirror.occupied, row.dish_cell, row.dish_step, first_tag)
        fresh = read(mirror.opening, row.restaurant_cell, row.restaurant_step, first_tag)
        fresh *= row_predictive(mirror, scorer.rows, row.parent, base, first_tag)
        total = read(mirror.total, row.restaurant_cell, row.restaurant_step, first_tag)
        total = lanes.replace(total + group.earlier, own_lane, own_total)
        mass = lanes.replace(occupied + fresh, own_lane, own_occupied + own_fresh)

        score = lanes.load(scorer.proposal, first_tag) + lanes.log(mass / total)
        if group.events > 1:
            # If the first event opens a table, the later ones find it discounted.
            opened = lanes.replace(fresh, own_lane, own_fresh) / mass
            score += _log_rising(mass + 1.0 - level.discount * opened, group.events - 1)
            score -= _log_rising(total + 1.0, group.events - 1)
        lanes.store(scorer.proposal, first_tag, score)


@inlined
def _without_own(franchise: Franchise, dish: int, own: float, base: float) -> tuple[float, float]:
    """n - a t and (b + a T) p(parent) of a dish, after `own` of its customers have left."""
    occupied, backed_off, _, own = _after_leaving(franchise, dish, own)
    fresh = 0.0
    while franchise.dishes[dish].parent > NONE:
        dish = franchise.dishes[dish].parent
        parent_occupied, opening, total, own = _after_leaving(franchise, dish, own)
        share = backed_off / total
        fresh += share * parent_occupied
        backed_off = share * opening
    return occupied, fresh + backed_off * base


@inlined
def _after_leaving(
    franchise: Franchise, dish: int, leaving: float
) -> tuple[float, float, float, float]:
    """n - a t, b + a T, b + N and the tables closed, if tables thin out evenly down to one."""
    served = franchise.dishes[dish]
    restaurant = franchise.restaurants[served.restaurant]
    level = franchise.levels[restaurant.level]
    customers = max(served.customers - leaving, 0.0)
    tables_per_customer = (served.tables - 1) / max(served.customers - 1, 1)
    tables = min(customers, 1.0 + (customers - 1.0) * tables_per_customer)
    closed = served.tables - tables
    return (
        customers - level.discount * tables,
        level.concentration + level.discount * (restaurant.tables - closed),
        level.concentration + (restaurant.customers - served.customers + customers),
        closed,
    )


@inlined
def _log_rising(x: Lanes, terms: int) -> Lanes:
    """log x (x + 1) ... (x + terms - 1), taking all terms after the first as an integral."""
    if terms == 1:
        return lanes.log(x)
    low, high = x + 0.5, x + (terms - 0.5)
    return lanes.log(x) + (terms - 1) * (lanes.log(high) - 1.0) + low * lanes.log(high / low)
