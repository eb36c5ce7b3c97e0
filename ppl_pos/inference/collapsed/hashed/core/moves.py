"""The moves of the hashed sampler: a new value for a block, and a new table for a customer.

The test is that of the dense sampler, with the change in the links' sums Z beside it:

    min(1, W(new) F(new) Z(new) q'(old) / (W(old) F(old) Z(old) q(new))).
"""

from typing import Any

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
from ppl_pos.inference.collapsed.core.rng import accepts, draw_tag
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
