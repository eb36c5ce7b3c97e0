"""An approximation to the conditional distribution of a word's tag, for all tags at once.

The block's events are grouped by the tags around them, and each group is scored from the counts
without the block itself, with rising factorials for repeats. Nothing here need be accurate for the
sampler to be exact, but all of it must be a function of the current state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.chain import Block, Chain
from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise, uniform_base
from ppl_pos.inference.collapsed.core.mirror import has_ngram, ngram_row, read, row_predictive
from ppl_pos.inference.collapsed.core.prefetch import prefetch, prefetch_row
from ppl_pos.inference.collapsed.core.scorer import (
    FLOOR,
    TagScorer,
    fill,
    inverse_temperature,
    normalize,
)
from ppl_pos.inference.collapsed.core.token_proposal import spell
from ppl_pos.inference.collapsed.core.transitions import count_at, frequency
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import compiled, inlined, wide
from ppl_pos.runtime.lanes import WIDTH


class EventGroup(NamedTuple):
    """Events of the block that would order the same dish under any one tag."""

    row: int
    events: int
    earlier: int  # how many events of the block's earlier groups share the restaurant
    spelled: bool  # whether the base is `TagScorer.spelling`, and not uniform


@compiled
def propose_for_word(chain: Chain, scorer: TagScorer, block: Block) -> None:
    """Fill `scorer.proposal` with the probability of proposing each tag for the block."""
    fill(scorer.proposal, 0.0)
    _score_groups(chain, scorer, block, _group_events(chain, scorer, block))
    for lag in range(chain.stream.reach + 1):
        _score_groups(chain, scorer, block, _group_ngrams(chain, scorer, block.tokens, lag))
    power = inverse_temperature(scorer, frequency(chain.stream.counts, block.tokens))
    normalize(scorer, block.number, power, FLOOR)


@inlined
def _group_events(chain: Chain, scorer: TagScorer, block: Block) -> int:
    """Group the block's events by row, in `scorer.groups`. Returns how many groups there are."""
    groups = 0
    for index in range(len(block.events)):
        event = block.events[index]
        if event.has_tag:
            groups = _join(chain, scorer, groups, wide(event.row), event.count, index)
    return groups


@inlined
def _group_ngrams(chain: Chain, scorer: TagScorer, tokens: NDArray[np.int32], lag: int) -> int:
    """Group the n-grams that have one of the tokens at this lag, as `_group_events` does."""
    rows, tags, groups = scorer.rows, chain.tags, 0
    for index in range(len(tokens)):
        token = tokens[index]
        prefetch(tags, tokens[min(index + 16, len(tokens) - 1)])
        count = count_at(chain.stream.counts, token + lag)
        if count and has_ngram(chain.stream, rows, tags, token, lag):
            row = ngram_row(rows, tags, token, lag)
            if scorer.group_of_row[row] == 0:
                dish = rows.rows[row].dish + tags[token] * rows.rows[row].dish_step
                prefetch(chain.franchise.dishes, dish)
            groups = _join(chain, scorer, groups, row, count, NONE)
    return groups


@inlined
def _join(chain: Chain, scorer: TagScorer, groups: int, row: int, count: int, event: int) -> int:
    """Add customers to their row's group, which may be new. Returns the number of groups."""
    if scorer.group_of_row[row] == 0:
        group = scorer.groups[groups]
        group.row, group.count, group.event = row, 0, event
        scorer.group_of_row[row] = groups = groups + 1
        prefetch_row(scorer.counts, scorer.rows, row, chain.stream.boundary)
    scorer.groups[scorer.group_of_row[row] - 1].count += count
    return groups


@compiled
def _score_groups(chain: Chain, scorer: TagScorer, block: Block, groups: int) -> None:
    franchise, rows, current = chain.franchise, scorer.rows.rows, chain.tags[block.tokens[0]]
    spelled_last = NONE
    for entry in scorer.groups[:groups]:
        restaurant, spelled = rows[entry.row].restaurant_cell, False
        if entry.event != NONE:
            event = block.events[entry.event]
            letters = chain.letters[event.first_letter : event.end_letter]
            spelled = len(letters) > 0
            if spelled and event.first_letter != spelled_last:
                spell(chain, scorer, block.number, letters, current)
                spelled_last = event.first_letter
        group = EventGroup(entry.row, entry.count, scorer.arrivals[restaurant], spelled)
        _score(franchise, scorer, group, current)
        scorer.arrivals[restaurant] += entry.count
    for entry in scorer.groups[:groups]:
        scorer.group_of_row[entry.row] = 0
        scorer.arrivals[rows[entry.row].restaurant_cell] = 0


@inlined
def _score(franchise: Franchise, scorer: TagScorer, group: EventGroup, current: int) -> None:
    """Add log (x)_m - log (N + b)_m to each tag's score, for m events of predictive x / (N + b)."""
    counts, row = scorer.counts, scorer.rows.rows[group.row]
    current_dish = row.dish + current * row.dish_step
    uniform = uniform_base(franchise, current_dish)
    current_base = float(scorer.spelling[current]) if group.spelled else uniform
    current_occupied, current_fresh = _without_block(
        franchise, current_dish, float(group.events), current_base
    )
    restaurant = franchise.restaurants[franchise.dishes[current_dish].restaurant]
    stratum = franchise.strata[restaurant.stratum]
    current_total = (
        max(restaurant.customers - group.events - group.earlier, 0.0) + stratum.concentration
    )

    for first_tag in range(0, len(scorer.proposal), WIDTH):
        current_lane = current - first_tag
        base = lanes.load(scorer.spelling, first_tag) if group.spelled else lanes.spread(uniform)
        occupied = read(counts.occupied, row.dish_cell, row.dish_step, first_tag)
        fresh = read(counts.opening, row.restaurant_cell, row.restaurant_step, first_tag)
        fresh *= row_predictive(counts, scorer.rows, row.parent, base, first_tag)
        total = read(counts.total, row.restaurant_cell, row.restaurant_step, first_tag)
        total = lanes.replace(total + group.earlier, current_lane, current_total)
        mass = lanes.replace(occupied + fresh, current_lane, current_occupied + current_fresh)

        score = lanes.load(scorer.proposal, first_tag) + lanes.log(mass / total)
        if group.events > 1:
            # If the first event opens a table, the later ones find it discounted.
            opened = lanes.replace(fresh, current_lane, current_fresh) / mass
            score += lanes.log_rising(mass + 1.0 - stratum.discount * opened, group.events - 1)
            score -= lanes.log_rising(total + 1.0, group.events - 1)
        lanes.store(scorer.proposal, first_tag, score)


@inlined
def _without_block(
    franchise: Franchise, dish: int, leaving: float, base: float
) -> tuple[float, float]:
    """Return n - a t and (b + a T) p(parent) of a dish, once `leaving` customers have left."""
    occupied, backed_off, _, leaving = _after_leaving(franchise, dish, leaving)
    fresh = 0.0
    while franchise.dishes[dish].parent > NONE:
        dish = franchise.dishes[dish].parent
        parent_occupied, opening, total, leaving = _after_leaving(franchise, dish, leaving)
        share = backed_off / total
        fresh += share * parent_occupied
        backed_off = share * opening
    return occupied, fresh + backed_off * base


@inlined
def _after_leaving(
    franchise: Franchise, dish: int, leaving: float
) -> tuple[float, float, float, float]:
    """Return n - a t, b + a T, b + N and the tables closed, if tables thin out evenly to one."""
    served = franchise.dishes[dish]
    restaurant = franchise.restaurants[served.restaurant]
    stratum = franchise.strata[restaurant.stratum]
    customers = max(served.customers - leaving, 0.0)
    tables_per_customer = (served.tables - 1) / max(served.customers - 1, 1)
    tables = min(customers, 1.0 + (customers - 1.0) * tables_per_customer)
    closed = served.tables - tables
    return (
        customers - stratum.discount * tables,
        stratum.concentration + stratum.discount * (restaurant.tables - closed),
        stratum.concentration + (restaurant.customers - served.customers + customers),
        closed,
    )
