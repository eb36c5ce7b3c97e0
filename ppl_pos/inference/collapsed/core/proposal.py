"""The proposal for a token's or a word's tag: an approximate conditional, for all tags at once.

A word's events are grouped by the tags around them, and each group is scored from the counts
without the word itself, with rising factorials for repeats. Nothing here need be accurate for
the sampler to be exact, but all of it must be a function of the current state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.chain import Block, Chain
from ppl_pos.inference.collapsed.core.customers import count_at, frequency
from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise, uniform_base
from ppl_pos.inference.collapsed.core.proposal_counts import (
    ProposalCounts,
    Rows,
    has_ngram,
    ngram_row,
    prefetch,
    prefetch_row,
    read,
    row_predictive,
)
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import Records, compiled, inlined, wide
from ppl_pos.runtime.lanes import WIDTH, Lanes

FLOOR = 0.002
"""The share of the proposal that is spread evenly, so that every move can be reversed."""

GROUP = np.dtype([("row", "u4"), ("count", "i4"), ("event", "i4")])
"""Customers of a block that share a row, and one of their events, or NONE for n-grams."""


class TagScorer(NamedTuple):
    """The inputs and working space of the proposal for a block's tag.

    In the shapes, `lanes` is the number of tags, rounded up to whole vectors.
    """

    rows: Rows
    counts: ProposalCounts
    allowed: NDArray[np.float32]  # [distinct sets of tags * lanes] 1 for a tag in the set, else 0
    first_allowed: NDArray[np.int32]  # [blocks] where the block's set starts
    table: NDArray[np.float32]  # [blocks * lanes] log F, at most 0; empty if nothing is tabulated
    damping: float  # 0, except while annealing
    groups: Records  # [the most tokens or events of a block] GROUP
    group_of_row: NDArray[np.int32]  # [rows] one more than the group's index; all 0 between uses
    arrivals: NDArray[np.int32]  # [restaurant cells] all 0 between uses
    spelling: NDArray[np.float32]  # [lanes] the probability of the word's letters
    proposal: NDArray[np.float32]  # [lanes] log scores, and then the result


@inlined
def inverse_temperature(scorer: TagScorer, tokens: int) -> float:
    """Return the power n**-damping to which annealing raises the odds of a block of n tokens."""
    return float(tokens) ** -scorer.damping if scorer.damping else 1.0


@inlined
def tabulated(scorer: TagScorer, block: int, tag: int) -> float:
    """Return log F, the log factor that the program's tabulated sites give a block's tag."""
    return float(scorer.table[block * len(scorer.proposal) + tag]) if len(scorer.table) else 0.0


@inlined
def tabulated_lanes(scorer: TagScorer, block: int, first_tag: int) -> Lanes:
    if len(scorer.table) == 0:
        return lanes.spread(0.0)
    return lanes.load(scorer.table, block * len(scorer.proposal) + first_tag)


@inlined
def normalize(scorer: TagScorer, block: int, power: float, floor: float) -> None:
    """Add log F to log scores, and make them probabilities of allowed tags, with a floor."""
    scores, best = scorer.proposal, lanes.spread(-np.inf)
    for first_tag in range(0, len(scores), WIDTH):
        penalty = 1e30 * (1.0 - allowed_lanes(scorer, block, first_tag))
        score = lanes.load(scores, first_tag) + tabulated_lanes(scorer, block, first_tag)
        lanes.store(scores, first_tag, power * score - penalty)
        best = lanes.maximum(lanes.load(scores, first_tag), best)
    peak = lanes.largest(best)
    for first_tag in range(0, len(scores), WIDTH):
        lanes.store(scores, first_tag, lanes.exp(lanes.load(scores, first_tag) - peak))
    normalize_weights(scorer, block, floor)


@inlined
def normalize_weights(scorer: TagScorer, block: int, floor: float) -> None:
    """Turn weights that include F into probabilities of the allowed tags, with a floor."""
    weights, sums, choices = scorer.proposal, lanes.spread(0.0), lanes.spread(0.0)
    for first_tag in range(0, len(weights), WIDTH):
        allowed = allowed_lanes(scorer, block, first_tag)
        sums, choices = sums + allowed * lanes.load(weights, first_tag), choices + allowed
    scale, share = (1.0 - floor) / lanes.total(sums), floor / lanes.total(choices)
    for first_tag in range(0, len(weights), WIDTH):
        allowed = allowed_lanes(scorer, block, first_tag)
        lanes.store(
            weights, first_tag, allowed * lanes.load(weights, first_tag) * scale + allowed * share
        )


@inlined
def allowed_lanes(scorer: TagScorer, block: int, first_tag: int) -> Lanes:
    return lanes.load(scorer.allowed, scorer.first_allowed[block] + first_tag)


@inlined
def fill(scores: NDArray[np.float32], value: float) -> None:
    for first_tag in range(0, len(scores), WIDTH):
        lanes.store(scores, first_tag, lanes.spread(value))


_RANGE = 1e20
"""No tag's weight is more than this factor from the current tag's."""

_SMALLEST_SPELLING = 1e-9
"""A long word would underflow. Raising it to this keeps the ratios between tags."""


@inlined
def propose_for_token(chain: Chain, scorer: TagScorer, block: Block) -> None:
    """Fill `scorer.proposal` with the probability of proposing each tag for one token.

    It is a plain product, with no repeats and no logarithms. Each factor is taken relative to the
    current tag's, so that the product fits a float32.
    """
    hyper_groups = chain.franchise.hyper_groups
    tags = chain.tags
    token = block.tokens[0]
    weights = scorer.proposal
    fill(weights, 1.0)
    for event in block.events:
        if event.has_tag:
            letters = chain.letters[event.first_letter : event.end_letter]
            if len(letters) > 0:
                spell(chain, scorer, block.number, letters, tags[token])
            _multiply(hyper_groups, scorer, weights, event.row, tags[token], len(letters) > 0)
    for lag in range(chain.stream.reach + 1):
        if has_ngram(chain.stream, scorer.rows, tags, token, lag):
            row = ngram_row(scorer.rows, tags, token, lag)
            _multiply(hyper_groups, scorer, weights, row, tags[token], False)
    for first_tag in range(0, len(weights) if len(scorer.table) else 0, WIDTH):
        factors = lanes.exp(tabulated_lanes(scorer, block.number, first_tag))
        lanes.store(weights, first_tag, factors * lanes.load(weights, first_tag))
    normalize_weights(scorer, block.number, FLOOR)


@compiled
def spell(chain: Chain, scorer: TagScorer, block: int, letters: Records, current: int) -> None:
    """Fill `scorer.spelling`, as if the word had been spelled once under its current tag."""
    spelling, of_current = scorer.spelling, 1.0
    for letter in letters:
        prefetch_row(scorer.counts, scorer.rows, letter.row, chain.stream.boundary)
    fill(spelling, 1.0)
    for letter in letters:
        of_current *= _multiply(
            chain.franchise.hyper_groups, scorer, spelling, letter.row, current, False
        )
    ratios = lanes.spread(0.0)
    for first_tag in range(0, len(spelling), WIDTH):
        allowed = allowed_lanes(scorer, block, first_tag)
        ratios = lanes.maximum(allowed * lanes.load(spelling, first_tag), ratios)
    scale = max(of_current, _SMALLEST_SPELLING / lanes.largest(ratios))
    for first_tag in range(0, len(spelling), WIDTH):
        scaled = lanes.minimum(scale * lanes.load(spelling, first_tag), 1.0)
        lanes.store(spelling, first_tag, lanes.maximum(scaled, _SMALLEST_SPELLING / _RANGE))


@inlined
def _multiply(
    hyper_groups: Records, scorer: TagScorer, out: NDArray, row: int, current: int, spelled: bool
) -> float:
    """Multiply in one event's predictive probabilities. Returns that of the current tag."""
    uniform = hyper_groups[scorer.rows.rows[row].hyper_group].base
    current_base = scorer.spelling[current] if spelled else uniform
    of_current = _without_one(hyper_groups, scorer, row, current, current_base)
    scale = 1.0 / of_current
    for first_tag in range(0, len(out), WIDTH):
        base = lanes.load(scorer.spelling, first_tag) if spelled else lanes.spread(uniform)
        ratios = scale * row_predictive(scorer.counts, scorer.rows, row, base, first_tag)
        ratios = lanes.replace(ratios, current - first_tag, 1.0)
        weights = lanes.minimum(ratios * lanes.load(out, first_tag), _RANGE)
        lanes.store(out, first_tag, lanes.maximum(weights, 1 / _RANGE))
    return of_current


@inlined
def _without_one(
    hyper_groups: Records, scorer: TagScorer, index: int, current: int, base: float
) -> float:
    """Return the current tag's predictive without one customer, who closes a table if alone."""
    counts, seen, backed_off, denominator, leaving = scorer.counts, 0.0, 1.0, 1.0, 1.0
    while index > NONE:
        row = scorer.rows.rows[index]
        restaurant = np.uint64(row.restaurant_cell + current * row.restaurant_step)
        hyper_group = hyper_groups[np.uint64(row.hyper_group + current * row.hyper_group_step)]
        occupied = counts.occupied[np.uint64(row.dish_cell + (current if row.dish_step else 0))]
        lone = 1.0 - hyper_group.discount  # n - a t of a dish with one customer
        closing = leaving if occupied < 1.001 * lone else 0.0
        occupied = (1.0 - closing) * max(occupied - leaving, min(occupied, lone))
        total = max(counts.total[restaurant] - leaving, hyper_group.concentration)
        seen, denominator = seen * total + backed_off * occupied, denominator * total
        opening = counts.opening[restaurant] - hyper_group.discount * closing
        backed_off *= max(opening, hyper_group.concentration)
        index, leaving = row.parent, closing
    return (seen + backed_off * base) / denominator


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
    hyper_group = franchise.hyper_groups[restaurant.hyper_group]
    current_total = (
        max(restaurant.customers - group.events - group.earlier, 0.0) + hyper_group.concentration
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
            score += lanes.log_rising(mass + 1.0 - hyper_group.discount * opened, group.events - 1)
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
    hyper_group = franchise.hyper_groups[restaurant.hyper_group]
    customers = max(served.customers - leaving, 0.0)
    tables_per_customer = (served.tables - 1) / max(served.customers - 1, 1)
    tables = min(customers, 1.0 + (customers - 1.0) * tables_per_customer)
    closed = served.tables - tables
    return (
        customers - hyper_group.discount * tables,
        hyper_group.concentration + hyper_group.discount * (restaurant.tables - closed),
        hyper_group.concentration + (restaurant.customers - served.customers + customers),
        closed,
    )
