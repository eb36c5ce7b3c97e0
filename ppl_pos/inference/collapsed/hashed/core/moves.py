"""The hashed sampler's moves: a block's new value, reseating, and splitting a word's tags.

The test is that of the dense sampler, with the change in the links' sums Z beside it:

    min(1, W(new) F(new) Z(new) q'(old) / (W(old) F(old) Z(old) q(new))).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.customers import num_to_reseat
from ppl_pos.inference.collapsed.core.franchise import commit, roll_back
from ppl_pos.inference.collapsed.core.proposal import (
    FLOOR,
    inverse_temperature,
    normalize,
    tabulated,
)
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
from ppl_pos.inference.collapsed.hashed.core.index import IS_FULL, copy_changed_counts
from ppl_pos.inference.collapsed.hashed.core.links import add_links, multiply_links, score_links
from ppl_pos.inference.collapsed.hashed.core.orders import (
    HashedFranchise,
    forget_guesses,
    peek_order,
    seat_order,
    unseat_order,
)
from ppl_pos.inference.collapsed.hashed.core.proposal import score_values
from ppl_pos.runtime.jit import compiled, entry_point, inlined, wide

TESTED, PAUSED, UNTESTED = range(3)


@entry_point
def resample_blocks(
    chain: HashedChain, scorer: Any, blocks: HashedBlocks, visits: NDArray[np.int64], manner: int
) -> tuple[int, int, int, int]:
    """Update the visited blocks in turn, until the index is full.

    manner: PAUSED stops at the first block that moves, and `settle` must then keep the move or undo
    it. UNTESTED takes each proposal, which is biased. Returns how many new values were proposed and
    accepted, the visits made, and the last old value.
    """
    franchise, index, values = chain.hashed.franchise, chain.hashed.index, chain.values
    proposed = accepted = 0
    for visit in range(len(visits)):
        number, block = visits[visit], block_of(blocks, visits[visit])
        old, floor = wide(values[block.entries[0]]), 0.0 if manner == UNTESTED else FLOOR
        power = inverse_temperature(scorer, blocks.tokens[number])
        _propose(chain, scorer, block, number, power, floor)
        new = draw_tag(franchise.rng, scorer.proposal, old)
        if new != old:
            proposed += 1
            forward = float(scorer.proposal[new])
            draws = scorer.changed[: _list_changed(chain, scorer, block, new)]
            log_ratio = add_links(chain.links, values, block.links, wide(-1))
            log_ratio -= unseat_draws(chain, draws)
            _assign(values, block, new)
            log_ratio += seat_draws(chain, draws)
            log_ratio += add_links(chain.links, values, block.links, wide(1))
            log_ratio += tabulated(scorer, number, new) - tabulated(scorer, number, old)
            copy_changed_counts(franchise, index, wide(0))
            _propose(chain, scorer, block, number, power, floor)
            log_ratio = power * log_ratio + np.log(scorer.proposal[old] / forward)
            if manner != UNTESTED and not accepts(franchise.rng, log_ratio):
                _undo(chain, block, old)
            elif manner == PAUSED:
                return proposed, 1, visit + 1, old
            else:
                accepted += 1
            commit(franchise)
        if index.status[IS_FULL]:
            return proposed, accepted, visit + 1, 0
    return proposed, accepted, len(visits), 0


@entry_point
def settle(chain: HashedChain, blocks: HashedBlocks, number: int, value: int) -> None:
    """End the move at which a sweep has paused, with the block's new value or its old one."""
    block = block_of(blocks, number)
    if value != chain.values[block.entries[0]]:
        _undo(chain, block, value)
    commit(chain.hashed.franchise)


@entry_point
def change_values(
    chain: HashedChain, block: HashedBlock, new: NDArray[np.int16], undo: bool
) -> float:
    """Give each of a block's entries a separate new value. Returns the log ratio of W Z.

    undo: whether these are the values before the last change, whose seating is to come back.
    """
    log_ratio = add_links(chain.links, chain.values, block.links, wide(-1))
    if undo:
        roll_back(chain.hashed.franchise)
    commit(chain.hashed.franchise)
    log_ratio -= 0.0 if undo else unseat_draws(chain, block.draws)
    for place in range(len(new)):
        chain.values[block.entries[place]] = new[place]
    log_ratio += 0.0 if undo else seat_draws(chain, block.draws)
    return log_ratio + add_links(chain.links, chain.values, block.links, wide(1))


@entry_point
def reseat_orders(hashed: HashedFranchise, route: int, keys: NDArray, customers: NDArray) -> int:
    """Reseat customers of the dishes with these keys, until the index is full. Returns how many.

    The test corrects for a guessed spelling. It accepts any other change.
    """
    franchise = hashed.franchise
    forget_guesses(hashed.routing)
    for place in range(len(keys)):
        for _ in range(
            num_to_reseat(customers[place]) or hashed.routing.routes[route].end > route + 1
        ):
            log_ratio = -unseat_order(hashed, route, keys[place])
            if not accepts(franchise.rng, log_ratio + seat_order(hashed, route, keys[place])):
                roll_back(franchise)
                forget_guesses(hashed.routing)
            commit(franchise)
        if hashed.index.status[IS_FULL]:
            return place + 1
    return len(keys)


@compiled
def _propose(
    chain: HashedChain, scorer: Any, block: HashedBlock, number: int, power: float, floor: float
) -> None:
    """Fill `scorer.proposal` with the probability of proposing each value for the block."""
    value = wide(chain.values[block.entries[0]])
    _assign(chain.values, block, wide(UNKNOWN))
    score_values(chain, scorer, block.draws, value)
    _assign(chain.values, block, value)
    if len(block.links):
        multiply_links(chain.links, chain.values, block.links, wide(-1))
        score_links(chain.links, block.links, scorer.proposal, scorer.num_values)
        multiply_links(chain.links, chain.values, block.links, wide(1))
    normalize(scorer, number, power, floor)


@inlined
def _list_changed(chain: HashedChain, scorer: Any, block: HashedBlock, new: int) -> int:
    """List the draws that the new value changes, and count them. The others stay seated."""
    old, count = chain.values[block.entries[0]], 0
    for place, draw in enumerate(block.draws):
        scorer.groups[place].key = key_of(chain, chain.draws[draw])
    _assign(chain.values, block, new)
    for place, draw in enumerate(block.draws):
        scorer.changed[count] = draw
        count += scorer.groups[place].key != key_of(chain, chain.draws[draw])
    _assign(chain.values, block, old)
    return count


@inlined
def _assign(values: NDArray[np.int16], block: HashedBlock, value: int) -> None:
    for entry in block.entries:
        values[entry] = value


@inlined
def _undo(chain: HashedChain, block: HashedBlock, old: int) -> None:
    roll_back(chain.hashed.franchise)
    copy_changed_counts(chain.hashed.franchise, chain.hashed.index, wide(0))
    multiply_links(chain.links, chain.values, block.links, wide(-1))
    _assign(chain.values, block, old)
    multiply_links(chain.links, chain.values, block.links, wide(1))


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
