"""The table sizes of each dish, as a histogram.

A histogram is a linked list of bins in a shared pool, largest tables first, so that a draw
weighted by size ends early. Two common cases need no bin, which spares a slow load: a dish's only
table, which holds all its customers, and tables of one, which are what the bins leave over.
"""

from typing import Any

import numpy as np

from ppl_pos.errors import InputError
from ppl_pos.runtime.jit import Records, entry_point, inlined, is_wide

BIN = np.dtype([("size", "i4"), ("tables", "i4"), ("next", "u4")])

END = 0
"""Ends a list. This bin has size 0, which stops every search. Its `next` heads the free bins, and
its `tables` is the highest bin ever used."""

NO_ROOM = (
    "the counts sit at more tables than a sampler has room for: give the program's measures "
    "lower discounts or concentrations"
)
"""Only a chain on 64-bit counts can run out of room. A text gets enough for its worst case."""


def clear(bins: Records) -> None:
    """Put every bin on the free list."""
    bins["size"] = bins["tables"] = 0
    bins["next"] = np.arange(1, len(bins) + 1, dtype=np.uint32)
    bins["next"][-1] = END


@entry_point
def compact(dishes: Records, bins: Records, spare: Records) -> None:
    """Lay each dish's bins side by side, so that one load brings several. spare: like bins."""
    used = 0
    for dish in dishes:
        index = dish.first_bin
        if index != END:
            dish.first_bin = used + 1
        while index != END:
            used += 1
            spare[used] = bins[index]
            index = bins[index].next
            spare[used].next = END if index == END else used + 1
    for index in range(1, used + 1):
        bins[index] = spare[index]
    for index in range(used + 1, bins[END].tables + 1):
        bins[index].size, bins[index].tables, bins[index].next = 0, 0, index + 1
    bins[END].next = used + 1


@inlined
def pick_size(bins: Records, dish: Any, mass: float, discount: float) -> int:
    """Return the size of the table at `mass`, when each table is size - discount long."""
    if dish.tables == 1:
        return dish.customers
    index, size, singles = dish.first_bin, 1, dish.tables
    while index != END:
        size = bins[index].size
        mass -= (size - discount) * bins[index].tables
        if mass < 0.0:
            return size
        singles -= bins[index].tables
        index = bins[index].next
    return 1 if singles > 0 else size  # rounding can carry the mass past the last table


@inlined
def resize(bins: Records, dish: Any, old_size: int, new_size: int) -> None:
    """Give one table another size. The dish's counts are still the old ones.

    A table opens and closes with one customer. In a text it only ever gains or loses one.
    """
    if is_wide(dish.customers) and abs(new_size - old_size) > 1:
        _jump(bins, dish, old_size, new_size)
    elif old_size == 0:
        if dish.tables == 1 and dish.customers > 1:
            _add(bins, dish, END, END, dish.customers)
    elif new_size == 0:
        if dish.tables == 2 and dish.customers > 2:
            _remove(bins, dish, END, dish.first_bin)
    elif dish.tables > 1:
        _move(bins, dish, old_size, new_size)


@inlined
def release(bins: Records, dish: Any) -> None:
    """Forget the sizes of the dish's tables, until `prepend` has given them anew."""
    while dish.first_bin != END:
        bins[dish.first_bin].tables = 1
        _remove(bins, dish, END, dish.first_bin)


@inlined
def prepend(bins: Records, dish: Any, size: int, tables: int) -> None:
    """List so many tables of a size that is larger than any listed, and than 1."""
    bins[_add(bins, dish, END, dish.first_bin, size)].tables = tables


@inlined
def _move(bins: Records, dish: Any, old_size: int, new_size: int) -> None:
    """Move one table to the bin of a size that differs by one."""
    before, index = END, dish.first_bin
    while bins[index].size > max(old_size, new_size):
        before, index = index, bins[index].next
    here = bins[index]
    alone = here.size == old_size and here.tables == 1
    if alone and new_size > 1 and bins[here.next].size != new_size:
        here.size = new_size  # no other table has either size
    elif new_size > old_size:
        before = _add(bins, dish, before, index, new_size)
        if old_size > 1:
            _remove(bins, dish, before, bins[before].next)
    else:
        if new_size > 1:
            _add(bins, dish, index, here.next, new_size)
        _remove(bins, dish, before, index)


@inlined
def _jump(bins: Records, dish: Any, old_size: int, new_size: int) -> None:
    """Move one table to the bin of any other size."""
    for size, is_new in ((new_size, True), (old_size, False)):
        if size > 1 and dish.tables > 1:
            before, index = END, dish.first_bin
            while bins[index].size > size:
                before, index = index, bins[index].next
            if is_new:
                _add(bins, dish, before, index, size)
            else:
                _remove(bins, dish, before, index)


@inlined
def _add(bins: Records, dish: Any, before: int, index: int, size: int) -> int:
    """Count a table in the bin at `index`, or in a new bin ahead of it. Returns that bin."""
    if bins[index].size != size:
        after, index = index, bins[END].next
        if is_wide(dish.customers) and bins[index].next == END:
            raise InputError(NO_ROOM)
        bins[END].next, bins[END].tables = bins[index].next, max(bins[END].tables, index)
        bins[index].size, bins[index].next = size, after
        _link(bins, dish, before, index)
    bins[index].tables += 1
    return index


@inlined
def _remove(bins: Records, dish: Any, before: int, index: int) -> None:
    bins[index].tables -= 1
    if bins[index].tables == 0:
        _link(bins, dish, before, bins[index].next)
        bins[index].next = bins[END].next
        bins[END].next = index


@inlined
def _link(bins: Records, dish: Any, before: int, index: int) -> None:
    if before == END:
        dish.first_bin = index
    else:
        bins[before].next = index
