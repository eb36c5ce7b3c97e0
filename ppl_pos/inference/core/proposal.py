"""An approximation to the conditional distribution of a word's tag, for all tags at once.

The word's events are grouped by the tags around them, and each group is scored from the counts
less the word's own, with rising factorials for repeats. Nothing here need be accurate for the
sampler to be exact, but all of it must be a function of the current state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core import lanes
from ppl_pos.inference.core.emissions import Lexicon, letters_of
from ppl_pos.inference.core.franchise import NONE, Franchise, uniform_base
from ppl_pos.inference.core.jit import Records, compiled, inlined
from ppl_pos.inference.core.lanes import WIDTH, Lanes
from ppl_pos.inference.core.mirror import Mirror, Rows, read
from ppl_pos.inference.core.transitions import Stream, ends_ngram, ngram_index, occurrences

FLOOR = 0.002
"""The share of the proposal that is spread evenly, so that every move can be reversed."""

GROUP = np.dtype(
    [
        ("row", "i4"),
        ("events", "i4"),  # how many customers the word would bring to the row
        ("own", "i4"),  # how many of the current tag's customers are the word's own
        ("earlier", "i4"),  # how many the word's earlier groups bring to the same restaurant
    ]
)


class Scorer(NamedTuple):
    rows: Rows
    mirror: Mirror
    groups: Records  # [capacity] GROUP
    group_of_row: NDArray[np.int32]  # [rows] one more than the group's index; all 0 between uses
    arrivals: NDArray[np.int32]  # [restaurant cells] all 0 between uses
    proposal: NDArray[np.float32]  # [tags, rounded up to whole vectors] the result


@compiled
def propose(
    franchise: Franchise,
    stream: Stream,
    lexicon: Lexicon,
    scorer: Scorer,
    tags: NDArray[np.int16],
    word: int,
) -> None:
    """Fill `scorer.proposal` with the probability of proposing each tag for the word."""
    tokens = occurrences(stream, word)
    count = 0
    for lag in range(stream.reach + 1):
        if scorer.rows.first_ngram_row[lag] != NONE:
            count = _group_ngrams(stream, scorer, tags, tokens, lag, count)
    # A spelled base is scored by its letters, so the word's own row needs only some small base.
    count = _add_group(scorer.groups, count, lexicon.first_row + word, len(tokens), len(tokens))
    spellings = franchise.dishes[lexicon.first_dish + word].tables
    for letter in letters_of(lexicon, word):
        count = _add_group(scorer.groups, count, letter.row, 1, spellings)

    num_tags, scores = stream.boundary, scorer.proposal
    for tag in range(len(scores)):
        scores[tag] = 0.0
    for group in scorer.groups[:count]:
        _score_group(franchise, scorer, group, tags[tokens[0]])
    _normalize(scores, num_tags)


@inlined
def _add_group(groups: Records, count: int, row: int, events: int, own: int) -> int:
    group = groups[count]
    group.row, group.events, group.own, group.earlier = row, events, own, 0
    return count + 1


@inlined
def _group_ngrams(
    stream: Stream,
    scorer: Scorer,
    tags: NDArray[np.int16],
    tokens: NDArray[np.int32],
    lag: int,
    count: int,
) -> int:
    """Append a group for each distinct n-gram that has one of the tokens at this lag."""
    rows, groups, first = scorer.rows, scorer.groups, count
    for token in tokens:
        if ends_ngram(stream, tags, token, lag):
            row = rows.first_ngram_row[lag] + ngram_index(tags, token + lag, rows.ngram_strides[lag])
            if scorer.group_of_row[row] == 0:
                scorer.group_of_row[row] = count = _add_group(groups, count, row, 0, 0)
            groups[scorer.group_of_row[row] - 1].events += 1
    for group in groups[first:count]:
        restaurant = rows.rows[group.row].restaurant_cell
        group.own, group.earlier = group.events, scorer.arrivals[restaurant]
        scorer.arrivals[restaurant] += group.events
    for group in groups[first:count]:
        scorer.group_of_row[group.row] = 0
        scorer.arrivals[rows.rows[group.row].restaurant_cell] = 0
    return count


@inlined
def _score_group(franchise: Franchise, scorer: Scorer, group: np.record, current: int) -> None:
    """Add log (x)_m - log (N + b)_m to each tag's score, for m events of pseudo-count x."""
    mirror, row = scorer.mirror, scorer.rows.rows[group.row]
    own_dish = row.dish + current * row.dish_step
    restaurant = franchise.restaurants[franchise.dishes[own_dish].restaurant]
    level = franchise.levels[restaurant.level]
    own_total = max(restaurant.customers - group.own - group.earlier, 0) + level.concentration
    own_occupied, own_fresh = _without_own(franchise, own_dish, group.own)

    for first_tag in range(0, len(scorer.proposal), WIDTH):
        own_lane = current - first_tag
        occupied = read(mirror.occupied, row.dish_cell, row.dish_step, first_tag)
        fresh = read(mirror.opening, row.restaurant_cell, row.restaurant_step, first_tag)
        fresh *= _predictive(scorer, row.parent, level.base, first_tag)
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
def _predictive(scorer: Scorer, index: int, base: float, first_tag: int) -> Lanes:
    """The predictive probabilities of a row's dishes."""
    mirror, probability, backed_off = scorer.mirror, lanes.spread(0.0), lanes.spread(1.0)
    while index != NONE:
        row = scorer.rows.rows[index]
        share = backed_off / read(mirror.total, row.restaurant_cell, row.restaurant_step, first_tag)
        probability += share * read(mirror.occupied, row.dish_cell, row.dish_step, first_tag)
        backed_off = share * read(mirror.opening, row.restaurant_cell, row.restaurant_step, first_tag)
        index = row.parent
    return probability + backed_off * base


@inlined
def _without_own(franchise: Franchise, dish: int, own: float) -> tuple[float, float]:
    """n - a t and (b + a T) p(parent) of a dish, after `own` of its customers have left."""
    base = uniform_base(franchise, dish)
    occupied, backed_off, _, own = _after_leaving(franchise, dish, own)
    fresh = 0.0
    while franchise.dishes[dish].parent != NONE:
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


@inlined
def _normalize(scores: NDArray[np.float32], num_tags: int) -> None:
    """Turn log scores into probabilities, with the floor mixed in."""
    for tag in range(num_tags, len(scores)):
        scores[tag] = -np.inf
    best = lanes.spread(-np.inf)
    for first_tag in range(0, len(scores), WIDTH):
        best = lanes.maximum(lanes.load(scores, first_tag), best)
    peak, sums = lanes.largest(best), lanes.spread(0.0)
    for first_tag in range(0, len(scores), WIDTH):
        weights = lanes.rough_exp(lanes.load(scores, first_tag) - peak)
        lanes.store(scores, first_tag, weights)
        sums += weights
    scale = (1.0 - FLOOR) / lanes.total(sums)
    for first_tag in range(0, len(scores), WIDTH):
        lanes.store(scores, first_tag, lanes.load(scores, first_tag) * scale + FLOOR / num_tags)
