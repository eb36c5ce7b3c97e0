"""The Metropolis-Hastings move that gives a block of tokens a new tag.

The block's customers are unseated in reverse order and the new ones seated in order, each at a
table drawn from its conditional. The probabilities of those draws cancel against the posterior, and
leave the products W of predictive probabilities. With q the proposal in the old state and q' that
in the new, the move is accepted with probability

    min(1, W(new) q'(old tag) / (W(old) q(new tag))).
"""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import entry_point, inlined

from .chain import Blocks, Chain, assign, seat_block, tokens_of, unseat_block
from .franchise import commit, roll_back
from .mirror import reflect_all, reflect_journal
from .prefetch import prefetch_histograms, prefetch_move, prefetch_visits
from .rng import accepts, draw_tag
from .scorer import Scorer, inverse_temperature
from .token_proposal import propose_for_token, spell
from .transitions import find_ngrams
from .word_proposal import propose_for_word


@entry_point
def resample_blocks(
    chain: Chain, scorer: Scorer, blocks: Blocks, visits: NDArray[np.int64]
) -> tuple[int, int]:
    """Update the visited blocks in turn. Returns how many new tags were proposed and accepted."""
    franchise = chain.franchise
    reflect_all(franchise, scorer.rows, scorer.mirror)
    proposed = accepted = 0
    for visit in range(len(visits)):
        prefetch_visits(chain, scorer.rows, scorer.mirror, blocks, visits, visit)
        word, tokens = blocks.word[visits[visit]], tokens_of(blocks, visits[visit])
        old = chain.tags[tokens[0]]
        _propose(chain, scorer, word, tokens)
        new = draw_tag(franchise.rng, scorer.proposal, old)
        if new == old:
            continue
        proposed += 1
        forward = float(scorer.proposal[new])
        log_ratio = inverse_temperature(scorer, len(tokens)) * _move(
            chain, scorer, word, tokens, new
        )
        _propose(chain, scorer, word, tokens)
        if accepts(franchise.rng, log_ratio + np.log(scorer.proposal[old] / forward)):
            accepted += 1
        else:
            roll_back(franchise)
            assign(chain, word, tokens, old)
            reflect_journal(franchise, scorer.rows, scorer.mirror)
        commit(franchise)
    return proposed, accepted


@inlined
def _propose(chain: Chain, scorer: Scorer, word: int, tokens: NDArray[np.int32]) -> None:
    if len(chain.lexicon.letters) > 0:
        spell(chain, scorer, word, chain.tags[tokens[0]])
    if len(tokens) == 1:
        propose_for_token(chain, scorer, word, tokens[0])
    else:
        propose_for_word(chain, scorer, word, tokens)


@inlined
def _move(chain: Chain, scorer: Scorer, word: int, tokens: NDArray[np.int32], tag: int) -> float:
    """Give the tokens this tag. Returns log W(new) - log W(old)."""
    prefetch_move(chain, scorer.rows, word, tokens, chain.tags[tokens[0]])
    prefetch_move(chain, scorer.rows, word, tokens, tag)
    ngrams = chain.ngrams[: find_ngrams(chain.stream, chain.tags, tokens, chain.ngrams)]
    prefetch_histograms(chain, word, chain.tags[tokens[0]], ngrams)
    log_ratio = -unseat_block(chain, word, tokens, ngrams)
    assign(chain, word, tokens, tag)
    prefetch_histograms(chain, word, tag, ngrams)
    log_ratio += seat_block(chain, word, tokens, ngrams)
    reflect_journal(chain.franchise, scorer.rows, scorer.mirror)
    return log_ratio
