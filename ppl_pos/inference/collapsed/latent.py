"""A program's collapsed sites as lists of draws, free of any probabilistic programming library.

A collapsed site is a list of draws from Pitman-Yor measures. A draw's outcome and each of its
contexts is either known, or a fixed function of at most two entries of the discrete latent
sites. Such a site is a `Layer`. A `Column` is a vector of such functions: a site's outcomes, its
tags, or one of its covariates. `LatentStructure` holds them all.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.structure import Hierarchy, Level, Structure
from ppl_pos.inference.dependence import NOBODY, SEVERAL, DependenceGraph, Node, compact, joined
from ppl_pos.measures.context import (
    CHAR,
    COVARIATE,
    MARK,
    OUTCOME,
    Context,
    Covariate,
    neighbours,
    ranks,
)
from ppl_pos.measures.hierarchy import PitmanYor, PointMass, distinct
from ppl_pos.runtime.arrays import Indices, as_table, counting, first_of_each, gather, is_gathered

LOG_LIMIT = 1e30
"""A log density of at least this size counts as infinite."""

Tabulated: TypeAlias = Mapping[int, Any]
"""By a layer's number, the [rows, values] log density of the tabulated sites that depend on it.

A row is an entry, or a block of entries that never part.
"""

Discrete: TypeAlias = tuple[Any, ...]
"""The [entries] values of each layer. It is empty where they do not matter."""


def is_possible(table: NDArray) -> NDArray[np.bool_]:
    """Tell which log densities are above log 0, which NumPyro gives as the lowest float."""
    return abs(table) < LOG_LIMIT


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


Part: TypeAlias = Context | Covariate
"""A context, or OUTCOME. A covariate stands for itself, since each measure numbers its own."""


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws of one collapsed site. A sequence also draws the boundary after each sentence."""

    site: str
    measure: PitmanYor  # whose hyperparameters are not used
    outcomes: Column
    tags: Column | None = None  # those that TAG stands for
    num_tags: int = 0
    lengths: NDArray | None = None  # of the sentences, if some context needs them
    covariates: Mapping[Covariate, Column] = field(default_factory=dict)  # the computed ones
    is_sequence: bool = False
    is_absent: NDArray[np.bool_] | None = None  # [count] whether each is held out of the seating

    @property
    def count(self) -> int:
        return self.outcomes.length + (len(self.lengths) if self.is_sequence else 0)  # type: ignore[arg-type]

    @property
    def columns(self) -> list[Column]:
        return [self.outcomes, *filter(None, [self.tags]), *self.covariates.values()]

    def emits(self, corpus: Corpus) -> bool:
        """Tell whether it observes the very words of a corpus."""
        base, outcomes = self.measure.uniform.corpus, self.outcomes
        is_known = base is not None and outcomes.is_known and base._has_words_of(corpus)
        return is_known and np.array_equal(outcomes.rows, corpus.words)

    def column(self, part: Part) -> Column:
        """Return the outcome or a context of each draw. The boundaries of a sequence come last."""
        if isinstance(part, Covariate):
            column = self.covariates.get(part) or Column.known(part.ids)
            if not self.is_sequence:
                return column
            if part.closing is not None:
                return Column.known(np.append(part.ids, part.closing))
            return column.take(np.append(counting(column.length), np.cumsum(self.lengths) - 1))  # type: ignore[arg-type]
        if part == OUTCOME and not self.is_sequence:
            return self.outcomes
        assert self.tags
        table = part.table(self.num_tags)
        if not (part.offset or self.is_sequence):
            return self.tags.mapped(table)
        places = neighbours(np.asarray(self.lengths), part.offset, self.is_sequence)
        return self.tags.mapped(table).take(places, outside=table[-1])


class LinkedTerms(NamedTuple):
    """Plain terms f(k, v) that tie an entry of a layer to one of a layer that is summed out."""

    entries: Indices  # [terms] the entry whose value is k, or NOBODY
    log_rows: Indices  # [terms]
    logs: NDArray  # [rows, k, v] log f
    target_rows: Indices  # [terms]
    targets: Indices  # [rows, k] the entry whose value is v


@dataclass(frozen=True, eq=False)
class LatentStructure(Hierarchy):
    """The collapsed sites of a program, and the layers that they depend on."""

    corpus: Corpus
    layers: tuple[Layer, ...]  # first those that the classes come from
    sites: tuple[Draws, ...]
    levels: tuple[Level, ...]
    classes: Column  # of each token
    # By its number, each layer that is summed out, with the terms that tie it to the others.
    summed: Mapping[int, tuple[LinkedTerms, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, structure: Structure) -> "LatentStructure":
        """Express a `Structure` in this more general form."""
        corpus, num_tags = structure.corpus, structure.num_tags
        layer = Layer("tags", structure.first_tokens.shape, num_tags, 0)
        classes, sites = Column.of_entries(structure.units, num_tags), []
        measures = structure.measures(np.tile([0.5, 1.0], (structure.num_hyper_groups, 1)))
        if structure.transitions:
            draws = Draws("", measures.pop(0), classes, classes, num_tags, corpus.lengths)
            sites.append(replace(draws, is_sequence=True))
        for observation, measure in zip(structure.observations, measures, strict=True):
            tags, measure = (
                classes.take(observation.tokens),
                measure.with_covariates(observation.covariates),
            )
            draws = Draws(observation.site, measure, tags)
            if observation.values is not None:
                known = Column.known(observation.values)
                draws = replace(draws, outcomes=known, tags=tags, lengths=corpus.lengths)
            sites.append(replace(draws, num_tags=num_tags))
        return cls(corpus, (layer,), tuple(sites), structure.levels, classes)

    @cached_property
    def measures(self) -> tuple[PitmanYor, ...]:
        """The measure of each level."""
        return distinct(level for site in self.sites for level in site.measure.hierarchy)

    @property
    def num_entries(self) -> int:
        return self.layers[-1].entries.stop

    @cached_property
    def class_layers(self) -> list[int]:
        """The numbers of the layers that the classes come from."""
        return [number for number, layer in enumerate(self.layers) if self.classes.reads(layer)]

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The layers that a sweep visits together, in its order. Those of the classes come last.

        Layers that share out the text, as two sequences may, are one group: a word can be in both.
        """
        groups: list[tuple[int, ...]] = [(number,) for number in self.class_layers]
        sizes = {self.layers[number].num_values for number in self.class_layers}
        if self.classes.tables.shape[2] == 1 and len(sizes) == 1:
            groups = [tuple(self.class_layers)]
        moved = (n for n in range(len(self.layers)) if n not in (*self.class_layers, *self.summed))
        return [*((number,) for number in moved), *groups]

    @cached_property
    def can_tie_words(self) -> bool:
        """Whether a word's tokens have one class as soon as their entries agree."""
        first, second, rows, _ = self.classes
        if self.classes.is_identity and len(self.class_layers) == 1:
            return True
        group_of = np.full(self.num_entries + 1, -1)
        for number, group in enumerate(self.groups):
            for layer in group:
                group_of[self.layers[layer].entries] = number
        alike = (rows, group_of[first], group_of[second])
        return all(as_table(array, self.corpus.words) is not None for array in alike)

    def fingerprint(self) -> int:
        """Return 31 bits that tell it from others. Checkpoints hold them, so they stay."""
        levels = [(level.name, level.given, level.dirichlet, level.per) for level in self.levels]
        bases = [type(measure.base).__name__ for measure in self.measures]
        layers = [(layer.shape, layer.num_values) for layer in self.layers]
        checksum = zlib.crc32(ascii((levels, bases, layers, self.corpus.vocabulary)).encode())
        listed = ((site, (OUTCOME, *parts_of(site.measure.hierarchy))) for site in self.sites)
        columns = (site.column(part) for site, parts in listed for part in parts)
        for column in chain([self.classes], columns):
            for array in column:
                checksum = zlib.crc32(np.ascontiguousarray(array, np.int32).data, checksum)
        return checksum >> 1


def part_of(level: PitmanYor, context: Context) -> Part:
    return level.covariates[context.offset] if context.sequence == COVARIATE.name else context


def parts_of(levels: Iterable[PitmanYor]) -> list[Part]:
    """List all that the levels are given, are indexed by or repeat, but for characters."""
    parts = []
    for level in levels:
        repeated = level.base.context if isinstance(level.base, PointMass) else None
        contexts = filter(None, (*level.given, level.per, repeated))
        parts += [part_of(level, context) for context in contexts if context.sequence != CHAR.name]
    return list(dict.fromkeys(parts))
