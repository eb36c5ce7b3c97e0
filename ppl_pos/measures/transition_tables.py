"""Transition measures as dense tables, with an axis for each earlier tag and one for the next."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.measures.context import OUTCOME, TAG
from ppl_pos.measures.hierarchy import PitmanYor

Table: TypeAlias = NDArray[np.float64]

Combine: TypeAlias = Callable[[Table, Table, Table, Table], Table]
"""Takes a level's discount a, n - a t, b + a T and its parent's table, and gives the level's."""


def predictive_table(transitions: PitmanYor) -> Table:
    """The posterior mean of p(next tag | earlier tags)."""

    def mean(discount: Table, occupied: Table, opening: Table, parent: Table) -> Table:
        return (occupied + opening * parent) / (occupied.sum(axis=-1, keepdims=True) + opening)

    return build_table(transitions, mean)


def build_table(transitions: PitmanYor, combine: Combine) -> Table:
    """[tags + 1] on every axis, the earliest tag first. There is at least one earlier tag."""
    symbols = transitions.uniform.size
    reach = max((-part.offset for part in transitions.given), default=1)
    axes = [TAG[-lag] for lag in range(reach, 0, -1)]
    table = np.full(symbols, 1 / symbols)
    for level in reversed(transitions.chain):
        shape = (*(symbols if part in level.given else 1 for part in axes), symbols)
        customers, tables = np.zeros(shape), np.zeros(shape)
        if level.counts is not None:
            index = tuple(level.counts.keys.get(part, 0) for part in (*axes, OUTCOME))
            customers[index], tables[index] = level.counts.customers, level.counts.tables
        context = dict(zip(axes, np.indices(shape, sparse=True), strict=False))
        discount, concentration = map(np.asarray, level.hyperparameters_at(context))
        opening = concentration + discount * tables.sum(axis=-1, keepdims=True)
        occupied = customers - discount * tables
        table = combine(discount, occupied, opening, np.broadcast_to(table, shape))
    return np.ascontiguousarray(np.broadcast_to(table, (symbols,) * (reach + 1)))
