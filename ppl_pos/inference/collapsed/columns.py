"""Vectors whose elements are each a fixed function of at most two latent entries.

All that a collapsed site takes from the rest of its program is such a vector: its outcomes, its
tags, and each covariate.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.dependence import NOBODY, SEVERAL, DependenceGraph, Node, compact, joined
from ppl_pos.measures.context import MARK, ranks
from ppl_pos.runtime.arrays import Indices, counting, first_of_each, gather, is_gathered

_MOST_CELLS = 2**28  # of one column's tables, which take 2 GB while they are built


class Layer(NamedTuple):
    """A discrete latent site that the sampler holds. All layers' entries share one numbering."""

    name: str
    shape: tuple[int, ...]
    num_values: int  # of each entry
    start: int  # the number of its first entry

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + int(np.prod(self.shape)))

    @property
    def size(self) -> int:
        return self.entries.stop - self.start

    def has(self, entries: NDArray) -> NDArray[np.bool_]:
        return (entries >= self.start) & (entries < self.entries.stop)


class Column(NamedTuple):
    """A vector whose elements are each a fixed function of at most two latent entries.

    Element i is tables[rows[i], the value of entry first[i], the value of entry second[i]]. An
    entry that is NOBODY has the value 0.
    """

    first: Indices  # [elements]
    second: Indices  # [elements]
    rows: Indices  # [elements]
    tables: NDArray  # [rows, values of a first entry, values of a second]

    @classmethod
    def known(cls, values: NDArray) -> "Column":
        """Make a column of fixed values, none of which is negative."""
        nobody, tables = _same(NOBODY, len(values)), counting(int(values.max(initial=0)) + 1)
        return cls(nobody, nobody, values.astype(np.int32, copy=False), tables[:, None, None])

    @classmethod
    def of_entries(cls, entries: Indices, num_values: int) -> "Column":
        """Make a column whose elements are the very values of these entries."""
        count, identity = len(entries), counting(num_values)[None, :, None]
        return cls(entries, _same(NOBODY, count), _same(0, count), identity)

    @property
    def length(self) -> int:
        return len(self.rows)

    @property
    def num_values(self) -> int:
        return int(self.tables.max()) + 1

    @property
    def is_known(self) -> bool:
        return self.tables.shape[1:] == (1, 1) and self.first.max(initial=NOBODY) == NOBODY

    @property
    def is_identity(self) -> bool:
        """Whether each element is the very value of its first entry."""
        identity = counting(self.tables.shape[1])[None, :, None]
        return np.array_equal(self.tables, identity) and self.first.min(initial=0) > NOBODY

    def at(self, values: NDArray) -> Indices:
        """Return its elements. values: [entries + 1] of all layers, and then a 0."""
        if self.is_identity:
            return gather(values, self.first)
        return self.tables[self.rows, values[self.first], values[self.second]]

    def is_same(self, other: "Column") -> bool:
        return all(map(np.array_equal, self, other))

    def reads(self, layer: Layer) -> bool:
        return any(layer.has(compact(entries)).any() for entries in self[:2])

    def mapped(self, table: NDArray) -> "Column":
        return self._replace(tables=table[self.tables])

    def take(self, index: NDArray, outside: int | None = None) -> "Column":
        """Return the column of these elements, with the value `outside` for the index MARK."""
        parts = (
            array[index] if array.strides[0] else _same(array[0], len(index)) for array in self[:3]
        )
        taken = Column(*parts, self.tables)  # type: ignore[call-arg]
        if outside is None:
            return taken
        fills = zip(taken, (NOBODY, NOBODY, len(self.tables)), strict=False)
        tables = np.concatenate([self.tables, np.full_like(self.tables[:1], outside)])
        return Column(*(np.where(index == MARK, fill, array) for array, fill in fills), tables)  # type: ignore[call-arg]


class NoColumnError(Exception):
    """A vector is no `Column`. The text says why, as the end of a sentence about that vector."""


def read_column(graph: DependenceGraph, node: Node, layers: Mapping[str, Layer]) -> Column:
    """Prove which entries each element of a vector depends on, and tabulate it over those."""
    for name in sorted(node.sources - layers.keys()):
        raise NoColumnError(f"depends on '{name}', which is not discrete")
    sources = [layer for name, layer in layers.items() if name in node.sources]
    name, _, num_values, start = sources[0]
    if node is graph.inputs[name]:
        return Column.of_entries(start + counting(sources[0].size), num_values)
    is_indexed = len(sources) == 1 and graph.is_indexing(node, name)
    if is_indexed and (owners := graph.owners(node, name)).min(initial=0) > NOBODY:
        entries = np.ascontiguousarray(owners + start if start else owners, np.int32)
        return Column.of_entries(entries, num_values)

    entries, parts = _two_entries(graph, node, sources)
    shape = [
        max((layer.num_values for layer in sources if layer.has(slot).any()), default=1)
        for slot in entries
    ]

    def evaluated(pair: tuple[int, ...]) -> NDArray:
        result = np.empty(node.shape)
        for elements, colours in parts:
            values = {
                layer.name: np.minimum(np.take(pair, colours[layer.name]), layer.num_values - 1)
                for layer in sources
            }
            np.copyto(result, graph.value(node, values), where=elements)
        return result

    rows, cells = distinct_rows(map(evaluated, product(*map(range, shape))), int(np.prod(shape)))
    if not np.array_equal(cells, cells.round()) or abs(cells).max() >= 2**31:
        raise NoColumnError("must be whole numbers, of at most 32 bits")
    column = _simplified(Column(*entries, rows, cells.reshape(-1, *shape).astype(np.int32)))  # type: ignore[call-arg]
    values = random_values(layers.values(), np.random.default_rng(0))
    if not np.array_equal(column.at(values), graph.value(node, by_site(sources, values))):
        raise NoColumnError("depends on latent sites in a way that its computation does not show")
    return column


def distinct_rows(columns: Iterable[NDArray], count: int) -> tuple[Indices, NDArray]:
    """Return each row's number, and the [distinct rows, count] matrix with these columns.

    The whole matrix is never held, since it can be as large as the text times the tags squared.
    """
    for place, column in enumerate(columns):
        if place == 0:
            rows, firsts, table = _same(0, len(column)), np.zeros(1, int), np.empty((1, count))
        if not is_gathered(column, column[firsts], rows):
            finer = ranks([rows, np.unique(column, return_inverse=True)[1]])
            if len(firsts := first_of_each(finer)) * count > _MOST_CELLS:
                raise NoColumnError(f"would need a table of more than {_MOST_CELLS:,} numbers")
            rows, table = finer, table[rows[firsts]]
        table[:, place] = column[firsts]
    return rows, table


def random_values(layers: Iterable[Layer], rng: np.random.Generator) -> NDArray[np.int16]:
    """Return [entries + 1] values, as `Column.at` takes them."""
    return flattened(rng.integers(layer.num_values, size=layer.size) for layer in layers)


def flattened(values: Iterable[NDArray]) -> NDArray[np.int16]:
    """Join the values of all layers, as `Column.at` takes them."""
    return np.concatenate(
        [*(np.ravel(layer_values).astype(np.int16) for layer_values in values), [np.int16(0)]]
    )


def by_site(layers: Iterable[Layer], values: NDArray) -> dict[str, NDArray]:
    """Split the values that `flattened` has joined, by the layers' names."""
    return {layer.name: values[layer.entries].reshape(layer.shape) for layer in layers}


def _two_entries(
    graph: DependenceGraph, node: Node, sources: list[Layer]
) -> tuple[Indices, list[tuple]]:
    """Return the [2, elements] entries, and each colouring that was used, after its elements.

    The proof finds one owner or none. So the entries get two colours, and it is run for each. Any
    two entries differ in some bit of their site's number or their own, which then serves as colour.
    """
    entries, pending = np.full((2, *node.shape), NOBODY, np.int32), np.ones(node.shape, bool)
    parts = []
    for colours in _colourings(sources):
        found = np.empty_like(entries)
        for colour in range(2):
            one = graph.restricted(
                {name: colouring == colour for name, colouring in colours.items()}
            )
            each = ((layer.start, one.owners(node, layer.name)) for layer in sources)
            found[colour] = joined(*(np.where(x > NOBODY, x + start, x) for start, x in each))
        if (solved := pending & (found != SEVERAL).all(axis=0)).any():
            entries[:, solved], pending = found[:, solved], pending & ~solved
            parts.append((solved, colours))
        if not pending.any():
            return entries, parts
    names = "' and '".join(layer.name for layer in sources)
    raise NoColumnError(
        f"must depend on at most two entries of '{names}' in each place, as far as can be proved: "
        "compute it by indexing and elementwise functions, or split it into several contexts"
    )


def _colourings(sources: list[Layer]) -> Iterator[dict[str, Any]]:
    yield {layer.name: np.int8(0) for layer in sources}
    for bit in range((len(sources) - 1).bit_length()):
        yield {layer.name: np.int8(number >> bit & 1) for number, layer in enumerate(sources)}
    for bit in range((max(layer.size for layer in sources) - 1).bit_length()):
        yield {
            layer.name: (counting(layer.size) >> bit & 1).reshape(layer.shape) for layer in sources
        }


def _simplified(column: Column) -> Column:
    """Drop each entry that its element's table ignores."""
    first, second, rows, tables = column
    if len(tables) > 1:
        first = np.where(np.ptp(tables, axis=1).any(axis=1)[rows], first, np.int32(NOBODY))
        second = np.where(np.ptp(tables, axis=2).any(axis=1)[rows], second, np.int32(NOBODY))
    return Column(first, second if tables.shape[2] > 1 else _same(NOBODY, len(rows)), rows, tables)


def _same(value: Any, length: int) -> Indices:
    """Return a constant vector that takes no memory."""
    return np.broadcast_to(np.int32(value), length)
