"""A seating while the hashed core works on it.

A state holds only the dishes and their keys. The hash tables are built for each part of a sweep, as
small as its dishes allow, and again whenever they fill up.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import Franchise
from ppl_pos.inference.collapsed.hashed.core import index, proposal
from ppl_pos.inference.collapsed.hashed.core.chain import HashedChain
from ppl_pos.inference.collapsed.hashed.core.moves import SplitMerge
from ppl_pos.inference.collapsed.hashed.core.orders import HashedFranchise
from ppl_pos.inference.collapsed.hashed.layout import EntryBlocks, HashedLayout, LayerGroup
from ppl_pos.inference.collapsed.seating import Seating
from ppl_pos.runtime.jit import Records
from ppl_pos.runtime.lanes import aligned_empty, padded_length

_CROWD = 10  # a row becomes a vector when it has one in so many of its field's values
_MOST_COPIES = 2**14  # of counts, that a proposal works on at once
_GROWTH = 1.25  # of a level's dishes, that the index has room for


class HashedWorkspace:
    """A hashed chain's seating, with the hash tables and working space that its moves need."""

    core: HashedChain  # once it is open

    def __init__(self, layout: HashedLayout, seating: Seating, franchise: Franchise) -> None:
        self._layout, self._values, self._franchise = layout, seating.tags, franchise
        self.keys = seating.keys.view(np.int64)[:, 0]
        self.links, self.rng = layout.links, franchise.rng
        self._opened: tuple[NDArray, int] | None = None

    @property
    def franchise(self) -> Franchise:
        if self._opened is None:
            self.open()
        return self._franchise

    def open(
        self, loads: NDArray | None = None, working_space: int = 0, is_empty: bool = False
    ) -> None:
        """Build the index, with room for a move that brings each level so many customers.

        By default that is one draw. working_space: of a scorer, which alone needs the rows.
        is_empty: whether there must be room for all draws instead.
        """
        layout, encoding, franchise = self._layout, self._layout.encoding, self._franchise
        loads = layout.single_loads if loads is None else loads
        self._opened = loads, working_space
        franchise.restaurants[:] = 0
        tables, rows, members, cells = list[tuple](), list[tuple](), 0, working_space
        for level, (arena, load) in enumerate(zip(layout.arenas, loads.tolist(), strict=True)):
            expected = math.ceil(_GROWTH * self._sort(level))
            wanted = layout.room(level, expected, load)
            room = len(arena.dishes) if is_empty else min(wanted, len(arena.dishes))
            spare = layout.growth(level, load) + 1 if room < layout.possible[level][0] else 0
            for which, items in enumerate((arena.dishes, arena.restaurants)):
                possible, first = layout.possible[level][which], 2 * len(loads) + len(rows)
                most = min(room, possible)
                slots = max(room + 1, 2 * (room if is_empty else expected))
                for field in layout.row_fields[level][which] if working_space else ():
                    crowd, width = max(field.size // _CROWD, 2), padded_length(field.size)
                    count = min(slots, 2 * (possible // field.size + 1))
                    rows.append((count, *[0] * 6, field.mask, field.shift, crowd, width))
                    members, cells = members + 4 * most, cells + most // crowd * width
                run = (
                    items.start,
                    items.start,
                    items.stop,
                    items.start + room - spare * (which == 0),
                )
                tables.append(
                    (min(slots, 2 * possible), *run, first, 2 * len(loads) + len(rows), *[0] * 4)
                )
        records = np.array([(0, *fields) for fields in (*tables, *rows)], index.TABLE)
        sizes = np.array([1 << int(slots).bit_length() for slots, *_ in (*tables, *rows)], np.int64)
        records["first_slot"], records["slot_mask"] = np.cumsum(sizes) - sizes, sizes - 1
        columns = int((records["end_rows"] - records["first_rows"]).max(initial=0))
        new_index = index.Index(
            encoding.levels,
            encoding.kinds,
            self.keys,
            records,
            slots=np.zeros(sizes.sum(), index.SLOT),
            members=np.empty(members, index.MEMBER),
            status=np.array([0, 0, working_space]),
            cells=aligned_empty(cells, np.float32),
            totals=aligned_empty(cells, np.float32),
            dish_cells=np.zeros((len(franchise.dishes), columns), np.int32),
            restaurant_cells=np.zeros((len(franchise.restaurants), columns), np.int32),
            first_strata=np.array([arena.stratum for arena in layout.strata], np.int32),
        )
        index.build_index(franchise, new_index, layout.parents_first)
        hashed = HashedFranchise(
            franchise, new_index, encoding.routing._replace(routes=encoding.routing.routes.copy())
        )
        self.core = HashedChain(
            hashed, encoding.draws, encoding.terms, encoding.functions, self._values, self.links
        )

    def make_room(self) -> None:
        """Rebuild the index if it is full. Call it only between two moves."""
        if self._opened and self.core.hashed.index.status[index.IS_FULL]:
            self.open(*self._opened)

    def occupied(self, level: int) -> tuple[NDArray[np.int64], Records]:
        """Return the keys and the dishes that have customers, sorted by the level's fields."""
        arena = self._layout.arenas[level].dishes
        dishes, keys = (
            array[arena.start : arena.stop] for array in (self._franchise.dishes, self.keys)
        )
        places = np.flatnonzero(dishes["customers"])
        places = places[np.argsort(self._layout.dish_keys(level, keys[places]))]
        return keys[places], dishes[places]

    def scorer(
        self, blocks: EntryBlocks, count: int, weights: tuple, damping: float
    ) -> proposal.HashedScorer:
        """Build the index and a scorer, to move these blocks among `count` values.

        weights: from `Constraints`.
        """
        encoding = self._layout.encoding
        lanes = padded_length(count)
        steps = len(encoding.routing.steps)
        vectors = 5 * steps + 1 + min(2 * int(blocks.loads.sum()), _MOST_COPIES)
        self.open(blocks.loads, vectors * lanes)
        allowed, first_allowed, table = weights
        return proposal.HashedScorer(
            allowed,
            first_allowed,
            table,
            damping,
            proposal=np.empty(lanes, np.float32),
            num_values=count,
            groups=np.empty(blocks.largest, proposal.GROUP),
            changed=np.empty(blocks.largest, np.int32),
            fields=np.empty(max(encoding.draws["terms"].max(initial=0), 1), proposal.FIELD),
            memos=np.zeros(2 << max(vectors, blocks.largest, 8).bit_length(), proposal.MEMO),
            steps=np.zeros(steps, proposal.STEP),
            working_space=vectors * lanes,
            status=np.zeros(3, np.int64),
        )

    def splitter(self, group: LayerGroup, weights: tuple) -> SplitMerge:
        """Build the index and the working space to split and merge a group's words.

        weights: those of its finest blocks, from `Constraints`.
        """
        self.open(group.words.loads)
        most = int(group.words.sizes.max())
        return SplitMerge(
            group.finest.blocks,
            group.finest.block_of_item[group.words.items],
            *weights,
            order=np.empty(most, np.int32),
            old=np.empty(most, np.int16),
            is_taken=np.empty(group.num_values, bool),
            chances=np.empty(padded_length(group.num_values)),
            ready=np.empty(group.finest.largest, np.int32),
        )  # type: ignore[call-arg, misc]

    def _sort(self, level: int) -> int:
        """Move the dishes that have customers to the front. Returns their number.

        Moves that scan the dishes are exact only if their order does not tell of the chain's past.
        """
        (keys, served), arena = self.occupied(level), self._layout.arenas[level].dishes
        for array, front in ((self.keys, keys), (self._franchise.dishes, served)):
            array[arena.start : arena.start + len(keys)] = front
            array[arena.start + len(keys) : arena.stop].view(np.uint8)[:] = 0
        return len(keys)
