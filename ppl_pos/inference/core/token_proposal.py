"""The proposal for a block of one token: a plain product, with no repeats and no logarithms."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core import lanes
from ppl_pos.inference.core.chain import Chain
from ppl_pos.inference.core.franchise import NONE
from ppl_pos.inference.core.jit import Records, inlined
from ppl_pos.inference.core.lanes import WIDTH
from ppl_pos.inference.core.mirror import ngram_row, row_predictive
from ppl_pos.inference.core.scorer import FLOOR, Scorer, allowed_lanes, normalize_weights
from ppl_pos.inference.core.transitions import ends_ngram
from ppl_pos.inference.core.word_proposal import spell


@inlined
def propose_for_token(chain: Chain, scorer: Scorer, word: int, tokens: NDArray[np.int32]) -> None:
    """Fill `scorer.proposal` with the probability of proposing each tag for the token."""
    levels, lexicon, token = chain.franchise.levels, chain.lexicon, tokens[0]
    current, spelled = chain.tags[token], len(lexicon.letters) > 0
    if spelled:
        spell(chain, scorer, word, tokens)
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        lanes.store(scorer.proposal, first_tag, allowed_lanes(scorer, word, first_tag))
    _multiply(levels, scorer, lexicon.words[word].row, current, spelled)
    for index in range(lexicon.features.shape[1]):
        _multiply(levels, scorer, lexicon.features[word, index].row, current, False)
    for lag in range(chain.stream.reach + 1):
        if scorer.rows.first_ngram_row[lag] != NONE and ends_ngram(
            chain.stream, chain.tags, token, lag
        ):
            _multiply(
                levels, scorer, ngram_row(scorer.rows, chain.tags, token, lag), current, False
            )
    normalize_weights(scorer, word, FLOOR)


@inlined
def _multiply(levels: Records, scorer: Scorer, row: int, current: int, spelled: bool) -> None:
    """Multiply in one event's predictive, relative to the current tag's so as to fit a float32."""
    uniform = levels[scorer.rows.rows[row].level].base
    own = _without_one(
        levels, scorer, row, current, scorer.spelling[current] if spelled else uniform
    )
    scale = 1.0 / own
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        base = lanes.load(scorer.spelling, first_tag) if spelled else lanes.spread(uniform)
        ratio = scale * row_predictive(scorer.mirror, scorer.rows, row, base, first_tag)
        weights = lanes.load(scorer.proposal, first_tag) * lanes.replace(
            ratio, current - first_tag, 1.0
        )
        lanes.store(scorer.proposal, first_tag, lanes.minimum(weights, 1e30))


@inlined
def _without_one(levels: Records, scorer: Scorer, index: int, current: int, base: float) -> float:
    """The current tag's predictive after a customer has left, who closes a table only if alone."""
    mirror, probability, backed_off, leaving = scorer.mirror, 0.0, 1.0, 1.0
    while index != NONE:
        row = scorer.rows.rows[index]
        restaurant = row.restaurant_cell + current * row.restaurant_step
        occupied = mirror.occupied[row.dish_cell + (current if row.dish_step else 0)]
        level = levels[row.level]
        lone = 1.0 - level.discount  # n - a t of a dish with one customer
        share = backed_off / max(mirror.total[restaurant] - leaving, level.concentration)
        closing = leaving if occupied < 1.001 * lone else 0.0
        probability += share * (1.0 - closing) * max(occupied - leaving, min(occupied, lone))
        backed_off = share * max(
            mirror.opening[restaurant] - level.discount * closing, level.concentration
        )
        index, leaving = row.parent, closing
    return probability + backed_off * base
