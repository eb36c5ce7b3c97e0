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
from ppl_pos.inference.core.franchise import NONE, commit, roll_back
from ppl_pos.inference.core.jit import entry_point, inlined
from ppl_pos.inference.core.mirror import ngram_row, reflect_all, reflect_journal
from ppl_pos.inference.core.prefetch import prefetch, prefetch_move, prefetch_row
from ppl_pos.inference.core.proposal import Scorer, propose_for_word
from ppl_pos.inference.core.rng import accepts, draw_tag
from ppl_pos.inference.core.token_proposal import propose_for_token
from ppl_pos.inference.core.transitions import find_ngrams


@entry_point
def resample_blocks(
    chain: Chain, scorer: Scorer, blocks: Blocks, visits: NDArray[np.int64]
) -> tuple[int, int]:
    """Update the visited blocks in turn. Returns how many new tags were proposed and accepted."""
    reflect_all(chain.franchise, scorer.rows, scorer.mirror)
    proposed = accepted = 0
    for visit in range(len(visits)):
        block = visits[visit]
        _look_ahead(chain, scorer, blocks, visits, visit)
        word, tokens = np.int64(blocks.word[block]), tokens_of(blocks, block)
        old = chain.tags[tokens[0]]
        _propose(chain, scorer, blocks, word, tokens)
        new = draw_tag(chain.franchise.rng, scorer.proposal, old)
        if new != old:
            proposed += 1
            accepted += _try_move(chain, scorer, blocks, word, tokens, new)
    return proposed, accepted


@inlined
def _look_ahead(
    chain: Chain, scorer: Scorer, blocks: Blocks, visits: NDArray[np.int64], visit: int
) -> None:
    """Start the loads of coming visits, each step of a dependent sequence one stage earlier."""
    if visit + 6 < len(visits):
        words, rows = chain.lexicon.words, scorer.rows
        prefetch(words, blocks.word[visits[visit + 6]])
        prefetch(rows.rows, words[blocks.word[visits[visit + 4]]].row)
        tokens = tokens_of(blocks, visits[visit + 2])
        for token in tokens[:4]:
            prefetch(chain.tags, token)
        prefetch_row(
            scorer.mirror, rows, words[blocks.word[visits[visit + 2]]].row, chain.stream.boundary
        )
        token = blocks.positions[blocks.start[visits[visit + 1]]]
        for lag in range(chain.stream.reach + 1):
            if rows.first_ngram_row[lag] != NONE:
                prefetch_row(
                    scorer.mirror,
                    rows,
                    ngram_row(rows, chain.tags, token, lag),
                    chain.stream.boundary,
                )


@inlined
def _propose(
    chain: Chain, scorer: Scorer, blocks: Blocks, word: int, tokens: NDArray[np.int32]
) -> None:
    if len(blocks.word) == len(blocks.positions):
        propose_for_token(chain, scorer, word, tokens)
    else:
        propose_for_word(chain, scorer, word, tokens)


@inlined
def _try_move(
    chain: Chain, scorer: Scorer, blocks: Blocks, word: int, tokens: NDArray[np.int32], new: int
) -> bool:
    franchise, old = chain.franchise, chain.tags[tokens[0]]
    prefetch_move(chain, scorer.rows, word, tokens, old)
    prefetch_move(chain, scorer.rows, word, tokens, new)
    ngrams = chain.ngrams[: find_ngrams(chain.stream, chain.tags, tokens, chain.ngrams)]
    forward = float(scorer.proposal[new])

    log_ratio = -unseat_block(chain, word, tokens, ngrams)
    assign(chain, word, tokens, new)
    log_ratio += seat_block(chain, word, tokens, ngrams)

    reflect_journal(franchise, scorer.rows, scorer.mirror)
    _propose(chain, scorer, blocks, word, tokens)
    accepted = accepts(franchise.rng, log_ratio + np.log(scorer.proposal[old] / forward))
    if not accepted:
        roll_back(franchise)
        assign(chain, word, tokens, old)
        reflect_journal(franchise, scorer.rows, scorer.mirror)
    commit(franchise)
    return accepted
