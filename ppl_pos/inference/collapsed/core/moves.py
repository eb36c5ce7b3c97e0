"""The Metropolis-Hastings move that gives a block of tokens a new tag.

The block's customers are unseated in reverse order and the new ones seated in order, each at a
table drawn from its conditional. The probabilities of those draws cancel against the posterior,
and leave the products W of predictive probabilities. With q the proposal in the old state and q'
that in the new, the move is accepted with probability

    min(1, W(new) F(new tag) q'(old tag) / (W(old) F(old tag) q(new tag))),

where F is the product of the program's tabulated sites. `resample_dirichlet_tokens` is a quicker
form of the same move, for Dirichlet HMMs.
"""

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
from ppl_pos.inference.collapsed.core.customers import find_ngrams, frequency
from ppl_pos.inference.collapsed.core.franchise import Franchise, commit, roll_back
from ppl_pos.inference.collapsed.core.proposal import (
    FLOOR,
    TagScorer,
    fill,
    inverse_temperature,
    normalize_weights,
    propose_for_token,
    propose_for_word,
    tabulated,
)
from ppl_pos.inference.collapsed.core.proposal_counts import (
    ProposalCounts,
    Rows,
    copy_all_counts,
    copy_changed_counts,
    has_ngram,
    ngram_row,
    prefetch,
    prefetch_histograms,
    prefetch_move,
    prefetch_row,
    prefetch_visits,
    read,
    write,
)
from ppl_pos.inference.collapsed.core.rng import accepts, draw_tag, uniform
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import entry_point, expanded, inlined, wide
from ppl_pos.runtime.lanes import WIDTH


@entry_point
def refresh_proposal_counts(chain: Chain, scorer: TagScorer) -> None:
    """Copy the franchise's counts for the proposal. Call it before the first move."""
    copy_all_counts(chain.franchise, scorer.rows, scorer.counts)


@entry_point
def resample_blocks(
    chain: Chain, scorer: TagScorer, blocks: Blocks, visits: NDArray[np.int64], pause: bool
) -> tuple[int, int, int, int]:
    """Update the visited blocks in turn, or with `pause` up to the first that moves.

    Returns how many new tags were proposed and accepted, the visits made, and the last old tag.
    After a pause, `settle` must keep the move or undo it.
    """
    franchise = chain.franchise
    proposed = accepted = 0
    for visit in range(len(visits)):
        prefetch_visits(chain, scorer.rows, scorer.counts, blocks, visits, visit)
        block = block_of(blocks, visits[visit])
        old = wide(chain.tags[block.tokens[0]])
        _propose(chain, scorer, block)
        new = draw_tag(franchise.rng, scorer.proposal, old)
        if new == old:
            continue
        proposed += 1
        forward = float(scorer.proposal[new])
        log_ratio = _move(chain, scorer, block, new)
        log_ratio += tabulated(scorer, block.number, new) - tabulated(scorer, block.number, old)
        log_ratio *= inverse_temperature(scorer, frequency(chain.stream.counts, block.tokens))
        _propose(chain, scorer, block)
        if not accepts(franchise.rng, log_ratio + np.log(scorer.proposal[old] / forward)):
            _undo(chain, scorer, block, old)
        elif pause:
            return proposed, 1, visit + 1, old
        else:
            accepted += 1
        commit(franchise)
    return proposed, accepted, len(visits), 0


@entry_point
def settle(chain: Chain, scorer: TagScorer, blocks: Blocks, number: int, tag: int) -> None:
    """End the move at which a sweep has paused, with the block's new tag or its old one."""
    block = block_of(blocks, number)
    if tag != chain.tags[block.tokens[0]]:
        _undo(chain, scorer, block, tag)
    commit(chain.franchise)


@expanded
def _propose(chain: Chain, scorer: TagScorer, block: Block) -> None:
    if len(block.tokens) == 1:
        propose_for_token(chain, scorer, block)
    else:
        propose_for_word(chain, scorer, block)


@expanded
def _move(chain: Chain, scorer: TagScorer, block: Block, tag: int) -> float:
    """Give the block this tag. Returns log W(new) - log W(old)."""
    prefetch_move(chain, scorer.rows, block, chain.tags[block.tokens[0]])
    prefetch_move(chain, scorer.rows, block, tag)
    ngrams = chain.ngrams[: find_ngrams(chain.stream, chain.tags, block.tokens, chain.ngrams)]
    prefetch_histograms(chain, block, ngrams)
    log_ratio = -unseat_block(chain, chain.weighted, block, ngrams)
    assign(chain, block, tag)
    prefetch_histograms(chain, block, ngrams)
    log_ratio += seat_block(chain, chain.weighted, block, ngrams)
    copy_changed_counts(chain.franchise, scorer.rows, scorer.counts)
    return log_ratio


@inlined
def _undo(chain: Chain, scorer: TagScorer, block: Block, old: int) -> None:
    roll_back(chain.franchise)
    assign(chain, block, old)
    copy_changed_counts(chain.franchise, scorer.rows, scorer.counts)


MAX_COUNT = 2**24
"""The largest count that a float32 holds exactly."""


@entry_point
def resample_dirichlet_tokens(
    chain: Chain, scorer: TagScorer, tokens: Blocks, visits: NDArray[np.int64]
) -> tuple[int, int]:
    """Update the visited tokens in turn. Returns how many new tags were proposed and accepted.

    This is `resample_blocks` for a program with just two measures, both Dirichlet. That has no
    tables and no back-off, so the proposal's counts are its whole state. The move is made on them
    alone, several times faster, and the franchise is updated at the end. Meanwhile their `total`
    holds N and not N + b, since whole numbers stay exact in a float32.

    tokens: a block for each token, whose one event is its word.
    """
    franchise, tags, words = chain.franchise, chain.tags, tokens.events
    _take_counts(franchise, scorer.rows, scorer.counts)
    proposed = accepted = 0
    for visit in range(len(visits)):
        if visit + 8 < len(visits):
            prefetch(scorer.rows.rows, words[visits[visit + 8]].row)
            row = words[visits[visit + 4]].row
            prefetch_row(scorer.counts, scorer.rows, row, chain.stream.boundary)
        block = visits[visit]
        word_row, token = words[block].row, wide(words[block].position)
        old = tags[token]
        _propose_from_counts(chain, scorer, block, word_row, token)
        new = draw_tag(franchise.rng, scorer.proposal, old)
        if new != old:
            proposed += 1
            forward = float(scorer.proposal[new])
            ratio = _move_in_counts(chain, scorer, word_row, token, new)
            if _is_nearby(chain, token, old, new):
                _propose_from_counts(chain, scorer, block, word_row, token)
            if uniform(franchise.rng) * forward < ratio * scorer.proposal[old]:
                accepted += 1
            else:
                _move_in_counts(chain, scorer, word_row, token, old)
    _return_counts(franchise, scorer.counts)
    return proposed, accepted


@inlined
def _propose_from_counts(
    chain: Chain, scorer: TagScorer, block: int, word_row: int, token: int
) -> None:
    """Fill the proposal with the product of (n + b base) / (N + b) over the token's events.

    The token itself is left out of the counts.
    """
    current = chain.tags[token]
    fill(scorer.proposal, 1e30)  # keeps a product of five small probabilities within a float32
    _multiply_by_row(chain.franchise, scorer, word_row, current)
    for lag in range(chain.stream.reach + 1):
        if has_ngram(chain.stream, scorer.rows, chain.tags, token, lag):
            _multiply_by_row(
                chain.franchise, scorer, ngram_row(scorer.rows, chain.tags, token, lag), current
            )
    normalize_weights(scorer, block, FLOOR)


@inlined
def _is_nearby(chain: Chain, token: int, old: int, new: int) -> bool:
    """Tell whether a neighbour has either tag. If not, the move leaves the proposal as it was.

    One of the token's n-grams can stand in the row of another only if its tag is a neighbour's.
    """
    found = False
    for distance in range(1, chain.stream.reach + 1):
        before, after = chain.tags[token - distance], chain.tags[token + distance]
        found |= (before == old) | (before == new) | (after == old) | (after == new)
    return found


@inlined
def _multiply_by_row(franchise: Franchise, scorer: TagScorer, index: int, current: int) -> None:
    """Multiply the proposal by one event's predictive probability under each tag."""
    counts, row = scorer.counts, scorer.rows.rows[index]
    group = franchise.hyper_groups[row.hyper_group]
    pseudo_count, concentration = (group.concentration * group.base, group.concentration)
    dish_cell, dish_step = row.dish_cell, row.dish_step
    restaurant_cell, restaurant_step = row.restaurant_cell, row.restaurant_step
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        itself = lanes.replace(0.0, current - first_tag, 1.0)
        count = read(counts.occupied, dish_cell, dish_step, first_tag) - itself
        total = read(counts.total, restaurant_cell, restaurant_step, first_tag) - itself
        weights = lanes.load(scorer.proposal, first_tag)
        lanes.store(
            scorer.proposal, first_tag, weights * ((count + pseudo_count) / (total + concentration))
        )


@inlined
def _move_in_counts(chain: Chain, scorer: TagScorer, word_row: int, token: int, tag: int) -> float:
    """Give the token this tag. Returns W(new) / W(old), in which the order of events is free."""
    old_weight = _count_events(chain, scorer, word_row, token, -1)
    chain.tags[token] = tag
    return _count_events(chain, scorer, word_row, token, 1) / old_weight


@inlined
def _count_events(chain: Chain, scorer: TagScorer, word_row: int, token: int, change: int) -> float:
    """Add or remove a token's customers. Returns the product W of their predictives."""
    franchise, tag = chain.franchise, chain.tags[token]
    weight = _count(franchise, scorer, word_row, tag, change)
    for lag in range(chain.stream.reach + 1):
        if has_ngram(chain.stream, scorer.rows, chain.tags, token, lag):
            row = ngram_row(scorer.rows, chain.tags, token + lag, 0)
            weight *= _count(franchise, scorer, row, chain.tags[token + lag], change)
    return weight


@inlined
def _count(franchise: Franchise, scorer: TagScorer, index: int, tag: int, change: int) -> float:
    """Add or remove a customer, in a row whose cells have the same indices as its dishes.

    Returns the dish's predictive probability in the state without that customer.
    """
    counts, rows, row = scorer.counts, scorer.rows, scorer.rows.rows[index]
    dish = row.dish + tag * row.dish_step
    restaurant = row.restaurant_cell + tag * row.restaurant_step
    count, total = float(counts.occupied[dish]), float(counts.total[restaurant])
    write(counts.occupied, rows.dish_copies, dish, count + change)
    write(counts.total, rows.restaurant_copies, restaurant, total + change)
    group, gone = franchise.hyper_groups[row.hyper_group], min(change, 0)
    return (count + gone + group.concentration * group.base) / (total + gone + group.concentration)


@inlined
def _take_counts(franchise: Franchise, rows: Rows, counts: ProposalCounts) -> None:
    """Copy the franchise's customer counts to the proposal's."""
    for index, dish in enumerate(franchise.dishes):
        write(counts.occupied, rows.dish_copies, index, dish.customers)
    for index, restaurant in enumerate(franchise.restaurants):
        write(counts.total, rows.restaurant_copies, index, restaurant.customers)


@inlined
def _return_counts(franchise: Franchise, counts: ProposalCounts) -> None:
    """Copy the proposal's counts back to the franchise, with one table for each dish."""
    for index, restaurant in enumerate(franchise.restaurants):
        restaurant.customers = int(counts.total[index])
    for index, dish in enumerate(franchise.dishes):
        dish.customers = int(counts.occupied[index])
        if dish.tables != min(dish.customers, 1):
            franchise.restaurants[dish.restaurant].tables += min(dish.customers, 1) - dish.tables
            dish.tables = min(dish.customers, 1)
