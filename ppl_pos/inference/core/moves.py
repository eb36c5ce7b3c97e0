"""The Metropolis-Hastings move that gives a block of tokens a new tag.

The block's customers are unseated in reverse order and the new ones seated in order, each at a
table drawn from its conditional. The probabilities of those draws cancel against the posterior, and
leave the products W of predictive probabilities. With q the proposal in the old state and q' that
in the new, the move is accepted with probability

    min(1, W(new) q'(old tag) / (W(old) q(new tag))).
"""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core.chain import Blocks, Chain, assign, seat_block, tokens_of, unseat_block
from ppl_pos.inference.core.franchise import commit, roll_back
from ppl_pos.inference.core.jit import entry_point, inlined
from ppl_pos.inference.core.mirror import reflect_all, reflect_journal
from ppl_pos.inference.core.proposal import Scorer, propose
from ppl_pos.inference.core.rng import accepts, draw_tag
from ppl_pos.inference.core.transitions import find_ngrams


@entry_point
def resample_blocks(
    chain: Chain, scorer: Scorer, blocks: Blocks, visits: NDArray[np.int64]
) -> tuple[int, int]:
    """Update the visited blocks in turn. Returns how many new tags were proposed and accepted."""
    reflect_all(chain.franchise, scorer.rows, scorer.mirror)
    proposed = accepted = 0
    for block in visits:
        word, tokens = np.int64(blocks.word[block]), tokens_of(blocks, block)
        old = chain.tags[tokens[0]]
        propose(chain, scorer, word, tokens)
        new = draw_tag(chain.franchise.rng, scorer.proposal, old)
        if new != old:
            proposed += 1
            accepted += _try_move(chain, scorer, word, tokens, new)
    return proposed, accepted


@inlined
def _try_move(chain: Chain, scorer: Scorer, word: int, tokens: NDArray[np.int32], new: int) -> bool:
    franchise, old = chain.franchise, chain.tags[tokens[0]]
    ngrams = chain.ngrams[: find_ngrams(chain.stream, chain.tags, tokens, chain.ngrams)]
    forward = float(scorer.proposal[new])

    log_ratio = -unseat_block(chain, word, tokens, ngrams)
    assign(chain, word, tokens, new)
    log_ratio += seat_block(chain, word, tokens, ngrams)

    reflect_journal(franchise, scorer.rows, scorer.mirror)
    propose(chain, scorer, word, tokens)
    accepted = accepts(franchise.rng, log_ratio + np.log(scorer.proposal[old] / forward))
    if not accepted:
        roll_back(franchise)
        assign(chain, word, tokens, old)
        reflect_journal(franchise, scorer.rows, scorer.mirror)
    commit(franchise)
    return accepted
