"""The proposal for a block of one token: a plain product, with no repeats and no logarithms.

Each factor is taken relative to the current tag's, so that the product fits a float32.
"""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.chain import Block, Chain
from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.mirror import has_ngram, ngram_row, row_predictive
from ppl_pos.inference.collapsed.core.prefetch import prefetch_row
from ppl_pos.inference.collapsed.core.scorer import (
    FLOOR,
    TagScorer,
    allowed_lanes,
    fill,
    normalize_weights,
    tabulated_lanes,
)
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import Records, compiled, inlined
from ppl_pos.runtime.lanes import WIDTH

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
    strata = chain.franchise.strata
    tags = chain.tags
    token = block.tokens[0]
    weights = scorer.proposal
    fill(weights, 1.0)
    for event in block.events:
        if event.has_tag:
            letters = chain.letters[event.first_letter : event.end_letter]
            if len(letters) > 0:
                spell(chain, scorer, block.number, letters, tags[token])
            _multiply(strata, scorer, weights, event.row, tags[token], len(letters) > 0)
    for lag in range(chain.stream.reach + 1):
        if has_ngram(chain.stream, scorer.rows, tags, token, lag):
            row = ngram_row(scorer.rows, tags, token, lag)
            _multiply(strata, scorer, weights, row, tags[token], False)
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
            chain.franchise.strata, scorer, spelling, letter.row, current, False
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
    strata: Records, scorer: TagScorer, out: NDArray, row: int, current: int, spelled: bool
) -> float:
    """Multiply in one event's predictive probabilities. Returns that of the current tag."""
    uniform = strata[scorer.rows.rows[row].stratum].base
    current_base = scorer.spelling[current] if spelled else uniform
    of_current = _without_one(strata, scorer, row, current, current_base)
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
    strata: Records, scorer: TagScorer, index: int, current: int, base: float
) -> float:
    """Return the current tag's predictive without one customer, who closes a table if alone."""
    counts, seen, backed_off, denominator, leaving = scorer.counts, 0.0, 1.0, 1.0, 1.0
    while index > NONE:
        row = scorer.rows.rows[index]
        restaurant = np.uint64(row.restaurant_cell + current * row.restaurant_step)
        stratum = strata[np.uint64(row.stratum + current * row.stratum_step)]
        occupied = counts.occupied[np.uint64(row.dish_cell + (current if row.dish_step else 0))]
        lone = 1.0 - stratum.discount  # n - a t of a dish with one customer
        closing = leaving if occupied < 1.001 * lone else 0.0
        occupied = (1.0 - closing) * max(occupied - leaving, min(occupied, lone))
        total = max(counts.total[restaurant] - leaving, stratum.concentration)
        seen, denominator = seen * total + backed_off * occupied, denominator * total
        opening = counts.opening[restaurant] - stratum.discount * closing
        backed_off *= max(opening, stratum.concentration)
        index, leaving = row.parent, closing
    return (seen + backed_off * base) / denominator
