"""One chain as the core sees it, and the blocks of tokens that its moves act on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import entry_point, expanded, inlined

from .emissions import Lexicon, move_dishes, seat_word, unseat_word
from .franchise import Franchise, commit
from .transitions import Stream, seat_ngrams, unseat_ngrams


class Chain(NamedTuple):
    franchise: Franchise
    stream: Stream
    lexicon: Lexicon
    tags: NDArray[np.int16]  # [positions]
    ngrams: NDArray[np.int32]  # room for the n-grams of the largest block


class Blocks(NamedTuple):
    """Tokens that move together: one token, or all tokens of a word. A block has one tag."""

    word: NDArray[np.int32]  # [blocks]
    start: NDArray[np.int32]  # [blocks + 1] where each block's run of `positions` starts
    positions: NDArray[np.int32]  # [tokens] ascending within a block


@expanded
def tokens_of(blocks: Blocks, block: int) -> NDArray[np.int32]:
    return blocks.positions[blocks.start[block] : blocks.start[block + 1]]


@inlined
def assign(chain: Chain, word: int, tokens: NDArray[np.int32], tag: int) -> None:
    for position in tokens:
        chain.tags[position] = tag
    move_dishes(chain.franchise, chain.lexicon, word, tag)


@inlined
def seat_block(chain: Chain, word: int, tokens: NDArray[np.int32], ngrams: NDArray) -> float:
    """Seat all that depends on the block's tag. Returns log W, the sum of the log weights."""
    log_weight = seat_ngrams(chain.franchise, chain.stream, chain.tags, ngrams)
    tag = chain.tags[tokens[0]]
    return log_weight + seat_word(chain.franchise, chain.lexicon, word, tag, len(tokens))


@inlined
def unseat_block(chain: Chain, word: int, tokens: NDArray[np.int32], ngrams: NDArray) -> float:
    """Mirror `seat_block`."""
    tag = chain.tags[tokens[0]]
    log_weight = unseat_word(chain.franchise, chain.lexicon, word, tag, len(tokens))
    return log_weight + unseat_ngrams(chain.franchise, chain.stream, chain.tags, ngrams)


@entry_point
def seat_corpus(chain: Chain, words: Blocks, ngrams: NDArray[np.int32]) -> None:
    """Seat every n-gram and token under the chain's tags, in an empty franchise."""
    franchise, stream, _, tags, _ = chain
    for index in range(len(ngrams)):
        seat_ngrams(franchise, stream, tags, ngrams[index : index + 1])
        commit(franchise)
    # Rare words first, so that frequent ones find a character model that they cannot take over.
    for word in words.word[::-1]:
        tokens = tokens_of(words, word)
        for index in range(len(tokens)):
            token = tokens[index : index + 1]
            assign(chain, word, token, tags[token[0]])
            seat_block(chain, word, token, ngrams[:0])
            commit(franchise)
