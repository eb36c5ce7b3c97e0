"""An approximation to the conditional distribution of a block's value, for all values at once.

The block's entries are marked as UNKNOWN, and its draws that are alike under every value form a
group. The groups are lifted out of the counts, and scored in turn. Some then add their customers
and expected tables to working copies of the counts (Blunsom and Cohn 2011). Nothing here need be
accurate for the sampler to be exact, but all of it must be a function of the current state.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.proposal import fill
from ppl_pos.inference.collapsed.core.proposal_counts import prefetch
from ppl_pos.inference.collapsed.hashed.core.chain import UNKNOWN, HashedChain
from ppl_pos.inference.collapsed.hashed.core.index import (
    Index,
    context_key,
    copy_changed_counts,
    dish_key,
    dish_of,
    masses,
    occupied,
    prefetch_slot,
    scrambled,
    slot_of,
)
from ppl_pos.inference.collapsed.hashed.core.orders import (
    POINT_MASS,
    SPELLED,
    UNIFORM,
    forget_guesses,
    letters_of,
    lift,
    put_back,
    weight_of,
)
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import Records, inlined, wide
from ppl_pos.runtime.lanes import WIDTH

GROUP = np.dtype([("draw", "i4"), ("count", "i4"), ("key", "i8"), ("dish", "i8")])
"""Draws that are alike under every value: one of them, their number, and their key and dish."""

FIELD = np.dtype([("offset", "i8"), ("step", "i8"), ("shift", "i8"), ("digest", "i8")])
"""A field that has the value functions[offset + k * step] if the block has the value k."""

MEMO = np.dtype([("digest", "i8"), ("stamp", "i4"), ("place", "i4")])
STEP = np.dtype([("dishes", "i8"), ("restaurants", "i8")])

STAMP, MEMO_MASK, NEXT_COPY = range(3)
_FEW_DRAWS, _MANY_DRAWS = 5, 400  # of a block; see `_affects_others`
_SETTLED = 2.0  # a word whose dish has this much mass is not spelled out for a proposal
_USUAL_LETTER = 0.15  # the probability that each of its letters gets instead
_AHEAD = 8  # draws, by which prefetching runs ahead
_SMALLEST = 1e-15  # two such factors still fit a float32


class HashedScorer(NamedTuple):
    """The inputs and working space of the proposal for a block's value.

    The first five fields are as in the dense sampler. A vector has a lane for each value.
    """

    allowed: NDArray[np.float32]
    first_allowed: NDArray[np.int32]
    table: NDArray[np.float32]
    damping: float
    proposal: NDArray[np.float32]
    num_values: int
    groups: Records  # [the most draws of a block] GROUP
    changed: NDArray[np.int32]  # [the most draws of a block] those that a move changes
    fields: Records  # [the most terms of a draw] FIELD
    memos: Records  # MEMO: a hash table of groups, or of working copies, with the present stamp
    steps: Records  # [steps] STEP: the cells of the counts for the group at hand
    working_space: int  # the first cells: three vectors for each step, one more, and then copies
    status: NDArray[np.int64]  # [3]


@inlined
def score_values(
    chain: HashedChain, scorer: HashedScorer, draws: NDArray[np.int32], current: int
) -> None:
    """Fill `scorer.proposal` with the log probability of the draws under each value."""
    groups = _group(chain, scorer, draws, current)
    routing = chain.hashed.routing
    size = len(scorer.proposal)
    first_change = chain.hashed.franchise.journal_length[0]
    for group in scorer.groups[:groups]:  # a loop of its own, so that the loads overlap
        level = routing.routes[chain.draws[group.draw].route].level
        group.dish = dish_of(chain.hashed.franchise, chain.hashed.index, level, group.key)
        prefetch(chain.hashed.franchise.dishes, group.dish)
        prefetch(chain.hashed.index.dish_cells, group.dish)
    for group in scorer.groups[:groups]:
        head = wide(chain.draws[group.draw].route)
        lift(chain.hashed, head, group.key, group.dish, wide(group.count))
    copy_changed_counts(chain.hashed.franchise, chain.hashed.index, first_change)
    fill(scorer.proposal, 0.0)
    forget_guesses(routing)
    _forget(scorer, 2 * len(routing.steps) * groups)
    for group in scorer.groups[:groups]:
        draw = chain.draws[group.draw]
        (key, count, _), head = _split(chain, scorer, draw), wide(draw.route)
        if scorer.status[NEXT_COPY] + 2 * len(routing.steps) * size > scorer.working_space:
            _forget(scorer, len(scorer.memos))
        are_copied = _affects_others(chain, scorer, routing.routes[head], count, len(draws))
        _locate(chain, scorer, head, key, count, are_copied)
        for route in routing.routes[head : routing.routes[head].end]:
            if route.base_kind == SPELLED:
                _spell(chain, scorer, route, key, count)
        _predict(chain, scorer, head, key, count)
        _score(chain, scorer, routing.routes[head], group.count)
        if are_copied:
            _add_customers(chain, scorer, head, group.count)
    put_back(chain.hashed, first_change)


@inlined
def _group(chain: HashedChain, scorer: HashedScorer, draws: NDArray[np.int32], current: int) -> int:
    """Group the draws that the block's value affects. Returns how many groups there are."""
    index, groups = chain.hashed.index, 0
    _forget(scorer, len(draws))
    for place in range(len(draws)):
        prefetch(chain.draws, draws[min(place + 2 * _AHEAD, len(draws) - 1)])
        prefetch(chain.terms, chain.draws[draws[min(place + _AHEAD, len(draws) - 1)]].first_term)
        draw = chain.draws[draws[place]]
        key, count, digest = _split(chain, scorer, draw)
        if not _varies(chain, scorer, count):
            continue
        memo = _memo(scorer, _mixed(key, digest + draw.route))
        if memo.place == NONE:
            group = scorer.groups[groups]
            group.draw, group.count = draws[place], 0
            group.key = key | _under(chain, scorer, count, current)
            memo.place, groups = groups, groups + 1
            level = chain.hashed.routing.routes[draw.route].level
            prefetch_slot(index, 2 * level, dish_key(index, level, group.key))
            prefetch_slot(index, *_row(index, scorer, level, True, key, count)[:2])
            prefetch_slot(index, *_row(index, scorer, level, False, key, count)[:2])
        scorer.groups[memo.place].count += 1
    return groups


@inlined
def _split(chain: HashedChain, scorer: HashedScorer, draw: Any) -> tuple[int, int, int]:
    """List the fields that vary. Returns the key of the others, how many vary, and their digest."""
    key, count, digest = draw.known, wide(0), wide(0)
    for number in range(draw.first_term, draw.first_term + draw.terms):
        term = chain.terms[number]
        first, second = chain.values[term.first], chain.values[term.second]
        offset = term.offset + max(first, 0) * term.stride + max(second, 0)
        if first == UNKNOWN or second == UNKNOWN:
            field, count = scorer.fields[count], count + 1
            field.offset, field.shift = offset, term.shift
            field.step = (first == UNKNOWN) * term.stride + (second == UNKNOWN)
            field.digest = _mixed(offset, field.step << 6 | field.shift)
            digest += field.digest
        else:
            key |= wide(chain.functions[np.uint64(offset)]) << term.shift
    return key, count, digest


@inlined
def _varies(chain: HashedChain, scorer: HashedScorer, count: int) -> bool:
    """Tell whether the block's value matters to a draw, as a topic does not to a function word."""
    for field in scorer.fields[:count]:
        for value in range(1, scorer.num_values):
            if chain.functions[field.offset + value * field.step] != chain.functions[field.offset]:
                return True
    return False


@inlined
def _under(chain: HashedChain, scorer: HashedScorer, count: int, value: int) -> int:
    """Return the bits that the varying fields add to the key under one value."""
    bits = wide(0)
    for field in scorer.fields[:count]:
        bits |= wide(chain.functions[field.offset + value * field.step]) << field.shift
    return bits


@inlined
def _affects_others(
    chain: HashedChain, scorer: HashedScorer, route: Any, count: int, draws: int
) -> bool:
    """Tell whether later groups should see this one's customers, which triples its cost.

    They should in a large block. So should those of a word in several contexts, or each of them
    would pay for the word's first table all over again.
    """
    if not (_FEW_DRAWS < draws <= _MANY_DRAWS and route.backs_off_word):
        return draws > _MANY_DRAWS
    lowest = chain.hashed.index.levels[chain.hashed.routing.steps[route.last_step - 1]]
    varies = False
    for field in scorer.fields[:count]:
        varies |= (lowest.contexts >> field.shift) & 1 == 1
    return varies


@inlined
def _locate(
    chain: HashedChain, scorer: HashedScorer, head: int, key: int, count: int, copied: bool
) -> None:
    """Find the counts of each step under each value. copied: whether they are to be changed."""
    routing, size = chain.hashed.routing, len(scorer.proposal)
    for step in range(
        routing.routes[head].first_step, routing.routes[routing.routes[head].end - 1].last_step
    ):
        if routing.steps[step] > NONE:
            scratch = (len(routing.steps) + 2 * step) * size
            dishes = _counts(chain, scorer, routing.steps[step], True, key, count, scratch, copied)
            others = _counts(
                chain, scorer, routing.steps[step], False, key, count, scratch + size, copied
            )
            scorer.steps[step].dishes, scorer.steps[step].restaurants = dishes, others


@inlined
def _predict(chain: HashedChain, scorer: HashedScorer, head: int, key: int, count: int) -> None:
    """Fill each step's vector of predictives, from the bases up. A spelling's is filled."""
    routing, size = chain.hashed.routing, len(scorer.proposal)
    cells, totals = chain.hashed.index.cells, chain.hashed.index.totals
    for number in range(routing.routes[head].end - 1, head - 1, -1):
        route = routing.routes[number]
        base_cell = route.last_step * size
        if route.base_kind != SPELLED:
            fill(
                cells[base_cell : base_cell + size],
                route.base if route.base_kind == UNIFORM else 0.0,
            )
        for value in range(scorer.num_values if route.base_kind == POINT_MASS else 0):
            whole = key | _under(chain, scorer, count, value)
            cells[base_cell + value] = ((whole >> route.copied) ^ whole) & route.outcome == 0
        part = number + 1
        while part < route.end:
            weight = weight_of(chain.hashed, routing.routes[part])
            part_step = routing.routes[part].first_step
            for cell in range(0, size, WIDTH):
                _add(cells, base_cell + cell, weight * lanes.load(cells, part_step * size + cell))
            part = routing.routes[part].end
        for cell in range(0, size, WIDTH):
            below = lanes.load(cells, base_cell + cell)
            for step in range(route.last_step - 1, route.first_step - 1, -1):
                dishes = scorer.steps[step].dishes + cell
                others = scorer.steps[step].restaurants + cell
                share = 1.0 / lanes.load(totals, others)  # apart, so that divisions can overlap
                below = (lanes.load(cells, dishes) + lanes.load(cells, others) * below) * share
                lanes.store(cells, step * size + cell, below)


@inlined
def _spell(chain: HashedChain, scorer: HashedScorer, route: Any, key: int, count: int) -> None:
    """Fill the vector of the route's base with the word's probability, kept within a float32."""
    routing, cells, size = chain.hashed.routing, chain.hashed.index.cells, len(scorer.proposal)
    mask, base_cell = route.inherited | route.outcome, route.last_step * size
    digest, word_varies = _mixed(key & mask, wide(0)), False
    for field in scorer.fields[:count]:
        digest += field.digest * ((mask >> field.shift) & 1)
        word_varies |= field.shift == 0
    if route.guessed == digest:
        return
    route.guessed = digest
    if route.level > NONE and not word_varies:
        dishes = scorer.steps[route.last_step - 1].dishes
        if _largest(cells, dishes, size) > _SETTLED:
            guess = _USUAL_LETTER ** min(len(letters_of(routing, route, key)), 20)
            fill(cells[base_cell : base_cell + size], guess)
            return
    spelled = routing.routes[route.letters].first_step * size
    scratch = 3 * len(routing.steps) * size
    for value in range(scorer.num_values if word_varies else 1):
        whole, fields, scale = key, count, 1.0
        if word_varies:
            whole, fields = key | _under(chain, scorer, count, value), wide(0)
        fill(cells[scratch : scratch + size], 1.0)
        for place, letter in enumerate(letters_of(routing, route, whole)):
            _locate(chain, scorer, route.letters, (whole & route.inherited) | letter, fields, False)
            _predict(chain, scorer, route.letters, (whole & route.inherited) | letter, fields)
            factor = 1.0
            if place % 4 == 3:  # or a long word would underflow
                factor = 1.0 / max(_largest(cells, scratch, size), _SMALLEST)
            scale /= factor
            for cell in range(0, size, WIDTH):
                product = (
                    factor * lanes.load(cells, scratch + cell) * lanes.load(cells, spelled + cell)
                )
                lanes.store(cells, scratch + cell, lanes.maximum(product, _SMALLEST))
        if word_varies:
            cells[base_cell + value] = max(cells[scratch] * scale, _SMALLEST**2)
        for cell in range(0, 0 if word_varies else size, WIDTH):
            lanes.store(
                cells, base_cell + cell, lanes.load(cells, scratch + cell) * max(scale, _SMALLEST)
            )


@inlined
def _score(chain: HashedChain, scorer: HashedScorer, route: Any, draws: int) -> None:
    """Add log (x)_m - log (N + b)_m for m draws whose predictive probability is x / (N + b)."""
    index, size, step = chain.hashed.index, len(scorer.proposal), scorer.steps[route.first_step]
    for cell in range(0, size, WIDTH):
        probability = lanes.maximum(lanes.load(index.cells, route.first_step * size + cell), 1e-37)
        score = lanes.log(probability)
        if draws > 1:  # if the first opens a table, the later ones find it discounted
            total = lanes.load(index.totals, step.restaurants + cell)
            mass = probability * total
            opened = 1.0 - lanes.load(index.cells, step.dishes + cell) / mass
            score += lanes.log_rising(
                mass + 1.0 - _discount(chain, route.level) * opened, draws - 1
            )
            score -= lanes.log_rising(total + 1.0, draws - 1)
        _add(scorer.proposal, cell, score)


@inlined
def _add_customers(chain: HashedChain, scorer: HashedScorer, head: int, draws: int) -> None:
    """Add a group to the working copies. A route's first vector comes to hold its arrivals."""
    routing, cells, size = chain.hashed.routing, chain.hashed.index.cells, len(scorer.proposal)
    for number in range(head, routing.routes[head].end):
        route = routing.routes[number]
        for cell in range(0, size, WIDTH):
            arrivals = lanes.spread(draws)
            if number > head:
                arrivals = lanes.load(cells, route.first_step * size + cell)
            for step in range(route.first_step, route.last_step):
                dishes = scorer.steps[step].dishes + cell
                others = scorer.steps[step].restaurants + cell
                fresh = lanes.load(cells, others) * lanes.load(cells, (step + 1) * size + cell)
                mass = lanes.maximum(lanes.load(cells, dishes) + fresh, 1e-37)
                tables = fresh / mass * lanes.minimum(arrivals, 1.0)
                if draws > 1:
                    tables += fresh * lanes.maximum(arrivals - 1.0, 0.0) / (mass + 0.5 * arrivals)
                discounted = _discount(chain, routing.steps[step]) * tables
                _add(cells, dishes, arrivals - discounted)
                _add(cells, others, discounted)
                _add(chain.hashed.index.totals, others, arrivals)
                arrivals = tables
            part = number + 1
            while part < route.end:
                base = lanes.maximum(lanes.load(cells, route.last_step * size + cell), 1e-37)
                part_cell = routing.routes[part].first_step * size + cell
                share = (
                    weight_of(chain.hashed, routing.routes[part])
                    * lanes.load(cells, part_cell)
                    / base
                )
                lanes.store(cells, part_cell, share * arrivals)
                part = routing.routes[part].end


@inlined
def _counts(
    chain: HashedChain,
    scorer: HashedScorer,
    number: int,
    are_dishes: bool,
    key: int,
    count: int,
    target: int,
    copied: bool,
) -> int:
    """Return the cell from which a level's dishes or restaurants have their counts, by value.

    target: a vector that it may fill, if no row or copy has them.
    """
    index, size, table = chain.hashed.index, len(scorer.proposal), 2 * number + 1 - are_dishes
    rows, key, varying, last, digest = _row(index, scorer, number, are_dishes, key, count)
    if copied:
        memo = _memo(scorer, _mixed(key, digest))
        if memo.place != NONE:
            return wide(memo.place)
        memo.place = target = scorer.status[NEXT_COPY]
        scorer.status[NEXT_COPY] += size

    field, row, level = scorer.fields[last], slot_of(index, rows, key), index.levels[number]
    is_value = field.offset == 0 and field.step == 1  # the field is the block's value itself
    if rows != table and row.count >= index.tables[rows].crowd:
        if is_value and not copied:
            return wide(row.item)
        _copy_vector(chain, index.cells, row.item, target, scorer, field)
        if not are_dishes:
            _copy_vector(chain, index.totals, row.item, target, scorer, field)
        return target

    franchise, first, total = chain.hashed.franchise, 0.0, 0.0
    if not are_dishes:
        first = total = franchise.hyper_groups[level.hyper_group].concentration
    if varying == 0 and row.count > 0:
        first, total = _read(chain, are_dishes, wide(row.item))
    fill(index.cells[target : target + size], first)
    if not are_dishes:
        fill(index.totals[target : target + size], total)
    if rows != table and is_value:
        for member in index.members[row.item : row.item + row.count]:
            if member.value < size:
                _write(chain, are_dishes, wide(member.item), target + member.value)
    elif rows != table:
        for member in index.members[row.item : row.item + row.count]:
            for value in range(scorer.num_values):
                if chain.functions[field.offset + value * field.step] == member.value:
                    _write(chain, are_dishes, wide(member.item), target + value)
    elif varying > 0:
        _look_up(
            chain, scorer, table, key, count, level.contexts | level.outcome * are_dishes, target
        )
    return target


@inlined
def _row(
    index: Index, scorer: HashedScorer, number: int, are_dishes: bool, key: int, count: int
) -> tuple[int, int, int, int, int]:
    """Locate a level's counts: in a table of rows if there is one, or else in the level's.

    Returns the table, the key in it, how many of the level's fields vary, the last of those, and
    their digest.
    """
    level, table = index.levels[number], 2 * number + 1 - are_dishes
    mask = level.contexts | level.outcome * are_dishes
    rows, varying, last, digest = table, 0, 0, wide(table)
    for place in range(count):
        if (mask >> scorer.fields[place].shift) & 1:
            varying, last, digest = varying + 1, place, digest + scorer.fields[place].digest
    for other in range(index.tables[table].first_rows, index.tables[table].end_rows):
        if varying == 1 and index.tables[other].shift == scorer.fields[last].shift:
            rows = other
    return rows, context_key(index, level, key) | (key & mask), varying, last, digest


@inlined
def _look_up(
    chain: HashedChain,
    scorer: HashedScorer,
    table: int,
    key: int,
    count: int,
    mask: int,
    target: int,
) -> None:
    """Write the counts to a vector, by looking up each value in turn."""
    previous = item = wide(NONE)
    for value in range(scorer.num_values):
        bits = _under(chain, scorer, count, value) & mask
        if bits != previous:
            slot, previous = slot_of(chain.hashed.index, table, key | bits), bits
            item = wide(slot.item) if slot.count > 0 else wide(NONE)
        if item > NONE:
            _write(chain, table % 2 == 0, item, target + value)


@inlined
def _copy_vector(
    chain: HashedChain, cells: NDArray, source: int, target: int, scorer: HashedScorer, field: Any
) -> None:
    size = len(scorer.proposal)
    if field.offset == 0 and field.step == 1:
        for cell in range(0, size, WIDTH):
            lanes.store(cells, target + cell, lanes.load(cells, source + cell))
        return
    fill(cells[target + size - WIDTH : target + size], cells[source])  # past the last value
    for value in range(scorer.num_values):
        place = source + chain.functions[np.uint64(field.offset + value * field.step)]
        cells[np.uint64(target + value)] = cells[np.uint64(place)]


@inlined
def _read(chain: HashedChain, is_dish: bool, item: int) -> tuple[float, float]:
    """Return n - a t and 0 for a dish, or b + a T and b + N for a restaurant."""
    franchise, place = chain.hashed.franchise, np.uint64(item)
    return (
        (occupied(franchise, place), 0.0)
        if is_dish
        else masses(franchise, chain.hashed.index, place)
    )


@inlined
def _write(chain: HashedChain, is_dish: bool, item: int, cell: int) -> None:
    first, total = _read(chain, is_dish, item)
    chain.hashed.index.cells[np.uint64(cell)] = first
    if not is_dish:
        chain.hashed.index.totals[np.uint64(cell)] = total


@inlined
def _largest(cells: NDArray[np.float32], first: int, size: int) -> float:
    peak = lanes.spread(0.0)
    for cell in range(first, first + size, WIDTH):
        peak = lanes.maximum(lanes.load(cells, cell), peak)
    return lanes.largest(peak)


@inlined
def _memo(scorer: HashedScorer, digest: int) -> Any:
    """Return the memo with a digest, or a new one without a place. Collisions do no harm."""
    mask, stamp = np.uint64(scorer.status[MEMO_MASK]), scorer.status[STAMP]
    place = scrambled(digest) & mask
    while scorer.memos[place].stamp == stamp and scorer.memos[place].digest != digest:
        place = (place + np.uint64(1)) & mask
    memo = scorer.memos[place]
    if memo.stamp != stamp:
        memo.digest, memo.stamp, memo.place = digest, stamp, NONE
    return memo


@inlined
def _forget(scorer: HashedScorer, most: int) -> None:
    """Empty the memos, and make room for so many. Less room stays in the cache."""
    room = 16
    while room < min(2 * most, len(scorer.memos)):
        room *= 2
    scorer.status[MEMO_MASK] = room - 1
    scorer.status[STAMP] += 1
    scorer.status[NEXT_COPY] = (3 * len(scorer.steps) + 1) * len(scorer.proposal)


@inlined
def _mixed(first: int, second: int) -> int:
    mixed = np.uint64(first) * np.uint64(0xBF58476D1CE4E5B9) + np.uint64(second)
    return wide((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x94D049BB133111EB))


@inlined
def _discount(chain: HashedChain, level: int) -> float:
    """Return the discount of a level's first group, which stands for all in a proposal."""
    first = chain.hashed.index.levels[level].hyper_group
    return chain.hashed.franchise.hyper_groups[first].discount


@inlined
def _add(cells: NDArray[np.float32], first: int, more: Any) -> None:
    lanes.store(cells, first, lanes.load(cells, first) + more)
