"""The Metropolis-Hastings move that gives a block of tokens a new tag.

The block's customers are unseated in reverse order and the new ones seated in order, each at a
table drawn from its conditional. The probabilities of those draws cancel against the posterior, and
leave the products W of predictive probabilities. With q the proposal in the old state and q' that
in the new, the move is accepted with probability

    min(1, W(new) F(new tag) q'(old tag) / (W(old) F(old tag) q(new tag))),

where F is the product of the program's tabulated sites.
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
from ppl_pos.inference.collapsed.core.franchise import commit, roll_back
from ppl_pos.inference.collapsed.core.mirror import copy_all_counts, copy_changed_counts
from ppl_pos.inference.collapsed.core.prefetch import (
    prefetch_histograms,
    prefetch_move,
    prefetch_visits,
)
from ppl_pos.inference.collapsed.core.rng import accepts, draw_tag
from ppl_pos.inference.collapsed.core.scorer import TagScorer, inverse_temperature, tabulated
from ppl_pos.inference.collapsed.core.token_proposal import propose_for_token
from ppl_pos.inference.collapsed.core.transitions import find_ngrams, frequency
from ppl_pos.inference.collapsed.core.word_proposal import propose_for_word
from ppl_pos.runtime.jit import entry_point, expanded, inlined, wide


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
