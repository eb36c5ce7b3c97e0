"""The proposal for a block of one token: a plain product, with no repeats and no logarithms.

Each factor is taken relative to the current tag's, so that the product fits a float32.
"""

import numpy as np

from ppl_pos.runtime.jit import Records, compiled, inlined

from . import lanes
from .chain import Chain
from .emissions import letters_of
from .franchise import NONE
from .lanes import WIDTH
from .mirror import has_ngram, ngram_row, row_predictive
from .prefetch import prefetch_row
from .scorer import FLOOR, Scorer, allowed_lanes, fill, normalize_weights

_RANGE = 1e20
"""No tag's weight is more than this factor from the current tag's."""

_SMALLEST_SPELLING = 1e-9
"""A long word would underflow. Raising it to this keeps the ratios between tags."""


@inlined
def propose_for_token(chain: Chain, scorer: Scorer, word: int, token: int) -> None:
    """Fill `scorer.proposal` with the probability of proposing each tag for the token."""
    levels, lexicon, tags = chain.franchise.levels, chain.lexicon, chain.tags
    fill(scorer.proposal, 1.0)
    _multiply(levels, scorer, lexicon.words[word].row, tags[token], len(lexicon.letters) > 0)
    for index in range(lexicon.features.shape[1]):
        _multiply(levels, scorer, lexicon.features[word, index].row, tags[token], False)
    for lag in range(chain.stream.reach + 1):
        if has_ngram(chain.stream, scorer.rows, tags, token, lag):
            _multiply(levels, scorer, ngram_row(scorer.rows, tags, token, lag), tags[token], False)
    normalize_weights(scorer, word, FLOOR)


@compiled
def spell(chain: Chain, scorer: Scorer, word: int, current: int) -> None:
    """Fill `scorer.spelling`, as if the word had been spelled once under its current tag."""
    letters, own = letters_of(chain.lexicon, word), 1.0
    for letter in letters:
        prefetch_row(scorer.mirror, scorer.rows, letter.row, chain.stream.boundary)
    fill(scorer.proposal, 1.0)
    for letter in letters:
        own *= _multiply(chain.franchise.levels, scorer, letter.row, current, False)
    ratios = lanes.spread(0.0)
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        allowed = allowed_lanes(scorer, word, first_tag)
        ratios = lanes.maximum(allowed * lanes.load(scorer.proposal, first_tag), ratios)
    scale = max(own, _SMALLEST_SPELLING / lanes.largest(ratios))
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        spelling = lanes.minimum(scale * lanes.load(scorer.proposal, first_tag), 1.0)
        lanes.store(
            scorer.spelling, first_tag, lanes.maximum(spelling, _SMALLEST_SPELLING / _RANGE)
        )


@inlined
def _multiply(levels: Records, scorer: Scorer, row: int, current: int, spelled: bool) -> float:
    """Multiply in one event's predictive probabilities. Returns that of the current tag."""
    uniform = levels[scorer.rows.rows[row].level].base
    own_base = scorer.spelling[current] if spelled else uniform
    own = _without_one(levels, scorer, row, current, own_base)
    scale = 1.0 / own
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        base = lanes.load(scorer.spelling, first_tag) if spelled else lanes.spread(uniform)
        ratios = scale * row_predictive(scorer.mirror, scorer.rows, row, base, first_tag)
        ratios = lanes.replace(ratios, current - first_tag, 1.0)
        weights = lanes.minimum(ratios * lanes.load(scorer.proposal, first_tag), _RANGE)
        lanes.store(scorer.proposal, first_tag, lanes.maximum(weights, 1 / _RANGE))
    return own


@inlined
def _without_one(levels: Records, scorer: Scorer, index: int, current: int, base: float) -> float:
    """The current tag's predictive after a customer has left, who closes a table only if alone."""
    mirror, seen, backed_off, denominator, leaving = scorer.mirror, 0.0, 1.0, 1.0, 1.0
    while index > NONE:
        row = scorer.rows.rows[index]
        restaurant = np.uint64(row.restaurant_cell + current * row.restaurant_step)
        level = levels[row.level]
        occupied = mirror.occupied[np.uint64(row.dish_cell + (current if row.dish_step else 0))]
        lone = 1.0 - level.discount  # n - a t of a dish with one customer
        closing = leaving if occupied < 1.001 * lone else 0.0
        occupied = (1.0 - closing) * max(occupied - leaving, min(occupied, lone))
        total = max(mirror.total[restaurant] - leaving, level.concentration)
        seen, denominator = seen * total + backed_off * occupied, denominator * total
        opening = mirror.opening[restaurant] - level.discount * closing
        backed_off *= max(opening, level.concentration)
        index, leaving = row.parent, closing
    return (seen + backed_off * base) / denominator
