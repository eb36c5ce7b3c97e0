"""A move that gives some tokens of a word a further tag, or takes one of its tags away.

One token alone can seldom pay for a new tag, which needs a new table and a larger set. This is the
sequential split-merge move of Dahl (2003). Two of the word's entries are picked. If
their values differ, all that have the second one's value take the first one's. If not, the second
gets a value that the word lacks, and the others choose between the two in turn. Its test is

    min(1, W(new) F(new) Z(new) q(old) / (W(old) F(old) Z(old) q(new))),

where q is the probability of all those choices for the split state, and 1 for the merged one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import commit, roll_back
from ppl_pos.inference.collapsed.core.rng import accepts, draw_tag, uniform
from ppl_pos.inference.collapsed.hashed.core.chain import (
    UNKNOWN,
    HashedBlock,
    HashedBlocks,
    HashedChain,
    block_of,
    key_of,
    seat_draws,
    unseat_draws,
)
from ppl_pos.inference.collapsed.hashed.core.index import IS_FULL
from ppl_pos.inference.collapsed.hashed.core.links import add_links, multiply_links
from ppl_pos.inference.collapsed.hashed.core.orders import peek_order
from ppl_pos.runtime.jit import compiled, entry_point, inlined, wide

_CHOICE_FLOOR = 0.01  # of the probability of a choice, which is spread evenly


class SplitMerge(NamedTuple):
    """The inputs and working space of the split-merge move."""

    singles: HashedBlocks  # of one entry each
    single_of: NDArray[np.int32]  # beside the entries of the words' blocks
    allowed: NDArray[np.float32]  # these three are a scorer's, for the singles
    first_allowed: NDArray[np.int64]
    table: NDArray[np.float32]
    # Working space:
    order: NDArray[np.int32]  # [entries of a word] the singles that move
    old: NDArray[np.int16]  # beside those
    is_taken: NDArray[np.bool_]  # [values]
    chances: NDArray[np.float64]  # [values, padded as a row of the table is]
    ready: NDArray[np.int32]  # [draws of a single]


@entry_point
def split_or_merge(
    chain: HashedChain, splitter: SplitMerge, words: HashedBlocks, visits: NDArray
) -> int:
    """Try to split or merge the tags of each visited word, until the index is full.

    One token alone can seldom pay for a new tag, which needs a new table and a larger set. This is
    the sequential split-merge move of Dahl (2003). Two of the word's entries are picked. If their
    values differ, all that have the second one's value take the first one's. If not, the second
    gets a value that the word lacks, and the others choose between the two in turn. In the test, q
    is the probability of all those choices for the split state, and 1 for the merged one.

    Returns the visits made.
    """
    franchise, values = chain.hashed.franchise, chain.values
    for visit, word in enumerate(visits):
        singles = splitter.single_of[words.starts[word, 0] : words.starts[word + 1, 0]]
        count = _pick(chain, splitter, singles)
        first, second = wide(splitter.old[0]), wide(splitter.old[1])
        merges, log_ratio = first != second, 0.0
        if not merges and splitter.is_taken.all():
            continue
        for place in range(count - 1, -1, -1):
            single, old = wide(splitter.order[place]), wide(splitter.old[place])
            log_ratio -= _weigh(chain, splitter, single, old, wide(-1))
            if merges and place:
                _choose(chain, splitter, single, first, wide(UNKNOWN) if place == 1 else second)
                log_ratio += np.log(splitter.chances[old])
        for place in range(count):
            single, new = wide(splitter.order[place]), first
            if not merges and place:
                _choose(chain, splitter, single, first, wide(UNKNOWN) if place == 1 else second)
                new = draw_tag(franchise.rng, splitter.chances, wide(np.argmax(splitter.chances)))
                second = new if place == 1 else second
                log_ratio -= np.log(splitter.chances[new])
            log_ratio += _weigh(chain, splitter, single, new, wide(1))
        if not accepts(franchise.rng, log_ratio):
            roll_back(franchise)
            for place in range(count):
                block = block_of(splitter.singles, splitter.order[place])
                multiply_links(chain.links, values, block.links, wide(-1))
                values[block.entries[0]] = splitter.old[place]
                multiply_links(chain.links, values, block.links, wide(1))
        commit(franchise)
        if chain.hashed.index.status[IS_FULL]:
            return visit + 1
    return len(visits)


@inlined
def _pick(chain: HashedChain, splitter: SplitMerge, singles: NDArray[np.int32]) -> int:
    """List two random entries, then all others with their values. Returns how many.

    It also marks the values that a split may not use as taken.
    """
    rng, size = chain.hashed.franchise.rng, len(singles)
    one = wide(uniform(rng) * size)
    other = (one + 1 + wide(uniform(rng) * (size - 1))) % size
    splitter.is_taken[:], count = False, 0
    for turn in range(-2, size):
        place = one if turn == -2 else other if turn == -1 else turn
        value = chain.values[block_of(splitter.singles, singles[place]).entries[0]]
        if turn < 0 or (turn not in (one, other) and value in splitter.old[:2]):
            splitter.order[count], splitter.old[count] = singles[place], value
            count += 1
        elif value != splitter.old[1]:
            splitter.is_taken[value] = True
    splitter.is_taken[splitter.old[0]] = True
    return count


@compiled
def _weigh(chain: HashedChain, splitter: SplitMerge, single: int, value: int, sign: int) -> float:
    """Set an entry and seat its draws, or with the sign -1 undo that. Returns log W F Z."""
    block = block_of(splitter.singles, single)
    chain.values[block.entries[0]] = value
    draws = splitter.ready[: _list_ready(chain, splitter, block)]
    log_weight = seat_draws(chain, draws) if sign > 0 else unseat_draws(chain, draws)
    log_weight += sign * add_links(chain.links, chain.values, block.links, sign)
    chain.values[block.entries[0]] = value if sign > 0 else UNKNOWN
    return log_weight + _log_plain(splitter, single, value)


@compiled
def _choose(chain: HashedChain, splitter: SplitMerge, single: int, first: int, second: int) -> None:
    """Fill `chances` for two values, or if the second is UNKNOWN, for all that are not taken."""
    block, chances = block_of(splitter.singles, single), splitter.chances
    chain.values[block.entries[0]] = first
    draws, total, choices = splitter.ready[: _list_ready(chain, splitter, block)], 0.0, 0
    chances[:] = 0.0
    for value, is_taken in enumerate(splitter.is_taken):
        if not is_taken if second == UNKNOWN else value in (first, second):
            chain.values[block.entries[0]] = value
            chance = np.exp(_log_plain(splitter, single, value))
            for number in draws:
                draw = chain.draws[number]
                chance *= peek_order(chain.hashed, wide(draw.route), key_of(chain, draw))
            chances[value] = max(chance, 1e-300)
            total, choices = total + chances[value], choices + 1
    for value in range(len(splitter.is_taken)):
        if chances[value] > 0.0:
            chances[value] = (1.0 - _CHOICE_FLOOR) * (
                chances[value] / total
            ) + _CHOICE_FLOOR / choices
    chain.values[block.entries[0]] = UNKNOWN


@inlined
def _list_ready(chain: HashedChain, splitter: SplitMerge, block: HashedBlock) -> int:
    """List the block's draws that read no entry without a value, and count them."""
    count = 0
    for number in block.draws:
        draw, is_ready = chain.draws[number], True
        for term in chain.terms[draw.first_term : draw.first_term + draw.terms]:
            is_ready &= min(chain.values[term.first], chain.values[term.second]) > UNKNOWN
        splitter.ready[count] = number
        count += is_ready
    return count


@inlined
def _log_plain(splitter: SplitMerge, single: int, value: int) -> float:
    """Return log F of an entry's value, or -inf if the value is not allowed."""
    if splitter.allowed[splitter.first_allowed[single] + value] == 0:
        return -np.inf
    return splitter.table[single * len(splitter.chances) + value] if len(splitter.table) else 0.0
