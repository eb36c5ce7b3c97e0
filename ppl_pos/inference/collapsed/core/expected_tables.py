"""The sampler of Blunsom and Cohn (2011), with fractional table counts. It is biased.

A block is unseated, and each tag is scored by adding the block's customers back one by one. Instead
of choosing a table, a customer of dish i adds its chance of opening one (their equation 3),

    (a K + b) P0 / (n_i - a K_i + (a K + b) P0),

to the table count, and sends that fraction of a customer to the level below. The drawn tag is then
seated for real, with no acceptance test.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.chain import (
    Block,
    Blocks,
    Chain,
    assign,
    block_of,
    seat_block,
    unseat_block,
)
from ppl_pos.inference.collapsed.core.customers import (
    SMALLEST_GUESS,
    Order,
    dish_of,
    find_ngrams,
    ngram_index,
    order_of,
)
from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise, commit, uniform_base
from ppl_pos.inference.collapsed.core.proposal import TagScorer, inverse_temperature, normalize
from ppl_pos.inference.collapsed.core.rng import draw_tag
from ppl_pos.runtime.jit import Records, compiled, entry_point, inlined, wide

FRACTION = np.dtype([("customers", "f8"), ("tables", "f8")])


class ExpectedTables(NamedTuple):
    """Fractional customers and tables, on top of the franchise's counts; all 0 between uses."""

    dishes: Records  # [dishes] FRACTION
    restaurants: Records  # [restaurants] FRACTION


@entry_point
def resample_approximately(
    chain: Chain,
    scorer: TagScorer,
    expected: ExpectedTables,
    blocks: Blocks,
    visits: NDArray[np.int64],
) -> None:
    """Draw a tag for each visited block from its approximate conditional, with no test."""
    for number in visits:
        block = block_of(blocks, number)
        old = wide(chain.tags[block.tokens[0]])
        ngrams = chain.ngrams[: find_ngrams(chain.stream, chain.tags, block.tokens, chain.ngrams)]
        unseat_block(chain, None, block, ngrams)

        # Scores are taken relative to one tag's, to fit a float32.
        reference = _log_expected_weight(chain, expected, block, ngrams)
        scorer.proposal[:] = 0.0
        for tag in range(chain.stream.boundary):
            if tag != old and scorer.allowed[scorer.first_allowed[number] + tag]:
                assign(chain, block, tag)
                log_weight = _log_expected_weight(chain, expected, block, ngrams)
                scorer.proposal[tag] = log_weight - reference
        normalize(scorer, number, inverse_temperature(scorer, len(block.tokens)), 0.0)

        assign(chain, block, draw_tag(chain.franchise.rng, scorer.proposal, old))
        seat_block(chain, None, block, ngrams)
        commit(chain.franchise)


@compiled
def _log_expected_weight(
    chain: Chain, expected: ExpectedTables, block: Block, ngrams: NDArray
) -> float:
    """Return the approximate log probability of the block's events under its present tag."""
    franchise, stream, letters, tags, _, _ = chain
    log_weight = 0.0
    for position in ngrams:
        dish = ngram_index(tags, position, stream.dish_strides)
        log_weight += np.log(_add(franchise, expected, dish, 1.0))
    for event in block.events:
        for _ in range(event.count if event.has_tag else 0):
            log_weight += _add_order(franchise, expected, order_of(event, letters, tags))

    for position in ngrams:
        _forget(franchise, expected, ngram_index(tags, position, stream.dish_strides))
    for event in block.events:
        order = order_of(event, letters, tags)
        _forget(franchise, expected, order.dish)
        for letter in order.letters:
            _forget(franchise, expected, dish_of(letter, order.tag))
    return log_weight


@inlined
def _add_order(franchise: Franchise, expected: ExpectedTables, order: Order) -> float:
    """Add one customer, and spell the fraction of it that draws from the base."""
    dish, letters, tag = order
    if len(letters) == 0:
        return np.log(_add(franchise, expected, dish, 1.0))
    guess, base = 1.0, uniform_base(franchise, letters[0].dish)
    for letter in letters:
        guess *= _predictive(franchise, expected, dish_of(letter, tag), base)
    guess = max(guess, SMALLEST_GUESS)
    probability, spelled = add_expected(franchise, expected, dish, 1.0, guess)
    log_spelling = 0.0
    for letter in letters:
        log_spelling += np.log(_add(franchise, expected, dish_of(letter, tag), spelled))
    # A word that is sure to be spelled gets its sequential probability in place of the guess.
    return np.log(probability) + (log_spelling - np.log(guess) if spelled == 1.0 else 0.0)


@inlined
def _add(franchise: Franchise, expected: ExpectedTables, dish: int, share: float) -> float:
    return add_expected(franchise, expected, dish, share, uniform_base(franchise, dish))[0]


@compiled
def add_expected(
    franchise: Franchise, expected: ExpectedTables, dish: int, share: float, base: float
) -> tuple[float, float]:
    """Add a share of a customer. Returns the predictive, and the share that reaches the base."""
    probability = _predictive(franchise, expected, dish, base)
    while dish > NONE:
        served = franchise.dishes[dish]
        occupied, opening, _ = _masses(franchise, expected, dish)
        fresh = opening * _predictive(franchise, expected, served.parent, base)
        opened = share * (fresh / (occupied + fresh)) if occupied > 0.0 else share
        for counts in (expected.dishes[dish], expected.restaurants[served.restaurant]):
            counts.customers += share
            counts.tables += opened
        dish, share = served.parent, opened
    return probability, share


@inlined
def _predictive(franchise: Franchise, expected: ExpectedTables, dish: int, base: float) -> float:
    probability, backed_off = 0.0, 1.0
    while dish > NONE:
        occupied, opening, total = _masses(franchise, expected, dish)
        probability += backed_off / total * occupied
        backed_off = backed_off / total * opening
        dish = franchise.dishes[dish].parent
    return probability + backed_off * base


@inlined
def _masses(
    franchise: Franchise, expected: ExpectedTables, dish: int
) -> tuple[float, float, float]:
    """Return n - a t, b + a T and b + N, with the fractional counts included."""
    served, extra = franchise.dishes[dish], expected.dishes[dish]
    totals = franchise.restaurants[served.restaurant]
    extra_totals = expected.restaurants[served.restaurant]
    group = franchise.hyper_groups[totals.hyper_group]
    return (
        served.customers + extra.customers - group.discount * (served.tables + extra.tables),
        group.concentration + group.discount * (totals.tables + extra_totals.tables),
        group.concentration + totals.customers + extra_totals.customers,
    )


@inlined
def _forget(franchise: Franchise, expected: ExpectedTables, dish: int) -> None:
    """Reset the fractional counts of a dish and of its ancestors."""
    while dish > NONE:
        served = franchise.dishes[dish]
        for counts in (expected.dishes[dish], expected.restaurants[served.restaurant]):
            counts.customers = counts.tables = 0.0
        dish = served.parent
