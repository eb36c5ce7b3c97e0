"""Finding dishes and restaurants by key, and making those that do not exist yet.

A draw's key packs its outcome and all its contexts into the bit fields of one integer. Its known
contexts share one field, the *kind*. A level masks out the fields that it is not given, and
replaces the kind by the first one that it cannot tell from it.

A *row* lists the dishes or restaurants whose keys differ only in one field. It lets a move score
all values of that field at once. A crowded row copies its counts to a vector instead, as all rows
of the dense sampler do.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise
from ppl_pos.inference.collapsed.core.proposal_counts import prefetch
from ppl_pos.runtime.jit import Records, compiled, entry_point, inlined, wide

LEVEL = np.dtype(
    [
        ("contexts", "i8"),  # the mask of those that have fields of their own
        ("outcome", "i8"),  # the mask of the lowest field
        ("kind_shift", "i8"),
        ("kind_mask", "i8"),  # after the shift; 0 if the level is given no known context
        ("first_kind", "i8"),  # of `Index.kinds`
        ("hyper_group", "i8"),  # the first
        ("per_shift", "i8"),  # of the field that is added to that
        ("per_mask", "i8"),
        ("parent", "i8"),  # the level that it backs off to, or NONE
    ]
)

TABLE = np.dtype(
    [
        ("first_slot", "i8"),
        ("slot_mask", "u8"),
        ("first", "i8"),  # the table's run of dishes or restaurants, if it has one
        ("next", "i8"),
        ("end", "i8"),
        ("last_safe", "i8"),  # beyond it, a move might run out of room
        ("first_rows", "i8"),  # the tables of the rows in which its items stand
        ("end_rows", "i8"),
        ("field", "i8"),  # the mask of the field along which a table's rows run
        ("shift", "i8"),
        ("crowd", "i8"),  # with so many members, a row becomes a vector
        ("width", "i8"),  # of that vector
    ]
)
"""A hash table. Level i has 2 i for its dishes, and 2 i + 1 for its restaurants."""

SLOT = np.dtype([("key", "i8"), ("item", "i4"), ("count", "i4")])
"""A dish or a restaurant, or where a row's members or cells start. The count 0 marks it as free."""

MEMBER = np.dtype([("item", "u4"), ("value", "u4")])

IS_FULL, NEXT_MEMBER, NEXT_VECTOR = range(3)


class Index(NamedTuple):
    """The hash tables of all levels, and the rows that proposals read."""

    levels: Records  # LEVEL
    kinds: NDArray[np.int32]
    keys: NDArray[np.int64]  # [dishes] the key of some draw that can order each
    tables: Records  # TABLE
    slots: Records  # SLOT
    members: Records  # MEMBER
    status: NDArray[np.int64]  # [3]
    cells: NDArray[np.float32]  # n - a t of dishes and b + a T of restaurants, after working space
    totals: NDArray[np.float32]  # b + N, beside those of restaurants
    dish_cells: NDArray[np.int32]  # [dishes, rows] the cell of each one's copy, or 0
    restaurant_cells: NDArray[np.int32]  # [restaurants, rows] likewise
    first_hyper_groups: NDArray[np.int32]  # [hyper groups] the first of each one's level


@inlined
def context_key(index: Index, level: Any, key: int) -> int:
    """Return the key of the level's restaurant for a draw."""
    kind = index.kinds[np.uint64(level.first_kind + ((key >> level.kind_shift) & level.kind_mask))]
    return (key & level.contexts) | (wide(kind) << level.kind_shift)


@inlined
def scrambled(key: int) -> Any:
    """Hash a key to 32 bits."""
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93) >> np.uint64(32)


@inlined
def slot_of(index: Index, table: int, key: int) -> Any:
    """Return the slot that has the key, or else the free one where it belongs."""
    first, mask = np.uint64(index.tables[table].first_slot), index.tables[table].slot_mask
    place = scrambled(key) & mask
    while index.slots[first + place].count > 0 and index.slots[first + place].key != key:
        place = (place + np.uint64(1)) & mask
    return index.slots[first + place]


@inlined
def prefetch_slot(index: Index, table: int, key: int) -> None:
    record = index.tables[table]
    prefetch(index.slots, record.first_slot + wide(scrambled(key) & record.slot_mask))


@inlined
def dish_key(index: Index, level: int, key: int) -> int:
    record = index.levels[level]
    return context_key(index, record, key) | (key & record.outcome)


@inlined
def dish_of(franchise: Franchise, index: Index, level: int, key: int) -> int:
    """Return the dish that a draw orders at a level, or NONE for no level."""
    if level == NONE:
        return wide(NONE)
    slot = slot_of(index, 2 * level, dish_key(index, level, key))
    return wide(slot.item) if slot.count > 0 else _new_dish(franchise, index, level, key)


@compiled
def _new_dish(franchise: Franchise, index: Index, level: int, key: int) -> int:
    """Make an empty dish, with the restaurant and the parents that it lacks."""
    top = child = wide(NONE)
    while level > NONE:
        record = index.levels[level]
        context = context_key(index, record, key)
        dish, is_new = _item_of(franchise, index, 2 * level, context | (key & record.outcome))
        if child > NONE:
            franchise.dishes[child].parent = dish
        else:
            top = dish
        if not is_new:
            break
        restaurant, _ = _item_of(franchise, index, 2 * level + 1, context)
        group = record.hyper_group + ((key >> record.per_shift) & record.per_mask)
        franchise.restaurants[restaurant].hyper_group = group
        served = franchise.dishes[dish]
        served.restaurant, served.parent, index.keys[dish] = restaurant, NONE, key
        child, level = dish, record.parent
    return top


@inlined
def _item_of(franchise: Franchise, index: Index, number: int, key: int) -> tuple[int, bool]:
    """Return the table's item for a key, and whether it is new."""
    slot, table = slot_of(index, number, key), index.tables[number]
    if slot.count > 0:
        return wide(slot.item), False
    item = table.next
    slot.key, slot.item, slot.count, table.next = key, item, 1, item + 1
    index.status[IS_FULL] |= item >= table.last_safe
    for rows in range(table.first_rows, table.end_rows):
        _join_row(franchise, index, number, rows, key, item)
    return item, True


@inlined
def _join_row(
    franchise: Franchise, index: Index, owner: int, rows: int, key: int, item: int
) -> None:
    """Add a new item of the table `owner` to its row in the table `rows`."""
    table, column = index.tables[rows], rows - index.tables[owner].first_rows
    row, value = slot_of(index, rows, key & ~table.field), (key & table.field) >> table.shift
    cells = index.restaurant_cells if owner % 2 else index.dish_cells
    if row.count == table.crowd - 1:
        start = index.status[NEXT_VECTOR]
        group = franchise.hyper_groups[index.levels[owner // 2].hyper_group]
        index.status[NEXT_VECTOR] += table.width
        for cell in range(start, start + table.width):
            index.cells[cell] = group.concentration if owner % 2 else 0.0
        for cell in range(start, start + table.width * (owner % 2)):
            index.totals[cell] = group.concentration
        for member in index.members[row.item : row.item + row.count]:
            cells[member.item, column] = start + member.value
            _copy_counts(franchise, index, owner % 2 == 0, member.item)
        row.item = start
    elif row.count < table.crowd and row.count & (row.count - 1) == 0:  # its room now doubles
        start = index.status[NEXT_MEMBER]
        for place in range(row.count):
            index.members[start + place] = index.members[row.item + place]
        row.key, row.item = key & ~table.field, start
        index.status[NEXT_MEMBER] += max(2 * row.count, 1)
    row.count += 1
    if row.count < table.crowd:
        member = index.members[row.item + row.count - 1]
        member.item, member.value = item, value
    else:
        cells[item, column] = row.item + value


@inlined
def occupied(franchise: Franchise, dish: int | np.uint64) -> float:
    """Return n - a t."""
    served = franchise.dishes[dish]
    group = franchise.hyper_groups[franchise.restaurants[served.restaurant].hyper_group]
    return served.customers - group.discount * served.tables


@inlined
def masses(franchise: Franchise, index: Index, restaurant: int | np.uint64) -> tuple[float, float]:
    """Return b + a T and b + N.

    An empty restaurant looks like one that is not there, or it could give a block's value away.
    """
    record = franchise.restaurants[restaurant]
    group = franchise.hyper_groups[
        record.hyper_group if record.customers else index.first_hyper_groups[record.hyper_group]
    ]
    return (
        group.concentration + group.discount * record.tables,
        group.concentration + record.customers,
    )


@inlined
def peek(franchise: Franchise, index: Index, level: int, key: int, base: float) -> float:
    """Return the predictive probability of a draw from a level, without making its dish."""
    probability, backed_off = 0.0, 1.0
    while level > NONE:
        record = index.levels[level]
        context = context_key(index, record, key)
        restaurant = slot_of(index, 2 * level + 1, context)
        if restaurant.count > 0:
            opening, total = masses(franchise, index, restaurant.item)
            dish = slot_of(index, 2 * level, context | (key & record.outcome))
            if dish.count > 0:
                probability += backed_off * occupied(franchise, dish.item) / total
            backed_off *= opening / total
        level = record.parent
    return probability + backed_off * base


@inlined
def _copy_counts(franchise: Franchise, index: Index, is_dish: bool, item: int) -> None:
    """Copy the counts of a dish or a restaurant to the vectors that it stands in."""
    for column in range(index.dish_cells.shape[1]):
        if is_dish and index.dish_cells[item, column] > 0:
            index.cells[index.dish_cells[item, column]] = occupied(franchise, item)
        elif not is_dish and index.restaurant_cells[item, column] > 0:
            cell = index.restaurant_cells[item, column]
            index.cells[cell], index.totals[cell] = masses(franchise, index, item)


@compiled
def copy_changed_counts(franchise: Franchise, index: Index, first: int) -> None:
    """Update the cells of all that the journal lists, from this change on."""
    for change in franchise.journal[first : franchise.journal_length[0]]:
        _copy_counts(franchise, index, True, change.dish)
        _copy_counts(franchise, index, False, change.restaurant)


@entry_point
def build_index(franchise: Franchise, index: Index, order: NDArray[np.int64]) -> None:
    """Fill an empty index, and link the dishes to their parents and to restaurants that are empty.

    order: the levels, each after its parent. In each, the dishes with customers come first.
    """
    for level in order:
        for number in range(index.tables[2 * level].first, index.tables[2 * level].end):
            dish = franchise.dishes[number]
            if dish.customers == 0:
                break
            _new_dish(franchise, index, level, index.keys[number])
            franchise.restaurants[dish.restaurant].customers += dish.customers
            franchise.restaurants[dish.restaurant].tables += dish.tables
    for number in range(2 * len(order)):
        for item in range(index.tables[number].first, index.tables[number].next):
            _copy_counts(franchise, index, number % 2 == 0, item)
