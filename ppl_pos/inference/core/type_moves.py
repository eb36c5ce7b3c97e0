"""The Metropolis-Hastings move that gives every token of a word a new tag.

The word's customers are unseated in reverse order and the new ones seated in order, each at a table
drawn from its conditional. The probabilities of those draws cancel against the posterior, and leave
the products W of predictive probabilities. With q the proposal in the old state and q' in the new,

    accept with probability min(1, W(new) q'(old tag) / (W(old) q(new tag))).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core.emissions import Lexicon, move_dishes, seat_word, unseat_word
from ppl_pos.inference.core.franchise import Franchise, commit, roll_back
from ppl_pos.inference.core.jit import entry_point, inlined
from ppl_pos.inference.core.mirror import reflect_all, reflect_journal
from ppl_pos.inference.core.proposal import Scorer, propose
from ppl_pos.inference.core.rng import accepts, uniform
from ppl_pos.inference.core.transitions import (
    Stream,
    find_ngrams,
    occurrences,
    seat_ngrams,
    unseat_ngrams,
)


class Chain(NamedTuple):
    franchise: Franchise
    stream: Stream
    lexicon: Lexicon
    tags: NDArray[np.int16]  # [positions]
    ngrams: NDArray[np.int32]  # room for the n-grams of the most frequent word


@entry_point
def seat_corpus(chain: Chain, ngrams: NDArray[np.int32]) -> None:
    """Seat every n-gram and word under the chain's tags, in an empty franchise."""
    franchise, stream, lexicon, tags, _ = chain
    for index in range(len(ngrams)):
        seat_ngrams(franchise, stream, tags, ngrams[index : index + 1])
        commit(franchise)
    # Rare words first: they teach the character model that a spelling is seldom repeated.
    for word in range(len(stream.first_occurrence) - 2, -1, -1):
        tokens = occurrences(stream, word)
        move_dishes(franchise, lexicon, word, tags[tokens[0]])
        seat_word(franchise, lexicon, word, tags[tokens[0]], len(tokens))
        commit(franchise)


@entry_point
def resample_words(chain: Chain, scorer: Scorer, words: NDArray[np.int64]) -> tuple[int, int]:
    """Update each of the words in turn. Returns how many new tags were proposed and accepted."""
    franchise, stream, lexicon, tags, _ = chain
    reflect_all(franchise, scorer.rows, scorer.mirror)
    proposed = accepted = 0
    for word in words:
        old = tags[occurrences(stream, word)[0]]
        propose(franchise, stream, lexicon, scorer, tags, word)
        new = _draw(scorer.proposal[: stream.boundary], old, uniform(franchise.rng))
        if new != old:
            proposed += 1
            accepted += _try_move(chain, scorer, word, old, new)
    return proposed, accepted


@inlined
def _draw(proposal: NDArray[np.float32], current: int, mass: float) -> int:
    """The tag at `mass`. The current tag comes first, and takes what rounding leaves over."""
    mass -= proposal[current]
    if mass >= 0.0:
        for tag in range(len(proposal)):
            mass -= proposal[tag] if tag != current else 0.0
            if mass < 0.0:
                return tag
    return current


@inlined
def _try_move(chain: Chain, scorer: Scorer, word: int, old: int, new: int) -> bool:
    franchise, stream, lexicon, tags, _ = chain
    ngrams = chain.ngrams[: find_ngrams(stream, tags, word, chain.ngrams)]
    tokens = len(occurrences(stream, word))
    forward = float(scorer.proposal[new])

    log_ratio = -unseat_word(franchise, lexicon, word, old, tokens)
    log_ratio -= unseat_ngrams(franchise, stream, tags, ngrams)
    _assign(chain, word, new)
    log_ratio += seat_ngrams(franchise, stream, tags, ngrams)
    log_ratio += seat_word(franchise, lexicon, word, new, tokens)

    reflect_journal(franchise, scorer.rows, scorer.mirror)
    propose(franchise, stream, lexicon, scorer, tags, word)
    accepted = accepts(franchise.rng, log_ratio + np.log(scorer.proposal[old] / forward))
    if not accepted:
        roll_back(franchise)
        _assign(chain, word, old)
        reflect_journal(franchise, scorer.rows, scorer.mirror)
    commit(franchise)
    return accepted


@inlined
def _assign(chain: Chain, word: int, tag: int) -> None:
    for position in occurrences(chain.stream, word):
        chain.tags[position] = tag
    move_dishes(chain.franchise, chain.lexicon, word, tag)
