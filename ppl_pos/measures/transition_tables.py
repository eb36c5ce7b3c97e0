"""Transition measures as dense tables, with an axis for each earlier tag and one for the next."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.measures.context import COVARIATE, OUTCOME, TAG, Covariate, ranks
from ppl_pos.measures.hierarchy import Measure, Mixture, PitmanYor, PointMass
from ppl_pos.runtime.arrays import first_of_each

Table: TypeAlias = NDArray[np.float64]

Combine: TypeAlias = Callable[[Table, Table, Table, Table], Table]
"""Takes a level's discount a, n - a t, b + a T and its parent's table, and gives the level's."""

_MOST_CELLS = 2**28  # of a table of transitions, which then takes 2 GB


def predictive_table(transitions: PitmanYor) -> Table:
    """Return the posterior mean of p(next tag | earlier tags)."""

    def mean(discount: Table, occupied: Table, opening: Table, parent: Table) -> Table:
        return (occupied + opening * parent) / (occupied.sum(axis=-1, keepdims=True) + opening)

    return build_table(transitions, mean, {}, {})


def build_table(
    transitions: PitmanYor, combine: Combine, covariates: Mapping[Covariate, int], built: dict
) -> Table:
    """Return [tags + 1] on every axis, the earliest tag first. There is at least one earlier tag.

    covariates: the value of each. built: the tables of the levels so far, which is added to.
    """
    symbols = transitions.uniform.size
    reach = max(
        (-part.offset for part in transitions.given if part.sequence == TAG.name), default=1
    )
    if symbols ** (reach + 1) > _MOST_CELLS:
        raise InputError(
            f"measure '{transitions.name}' cannot run forward: its table would have "
            f"{symbols ** (reach + 1):,} entries, and the limit is {_MOST_CELLS:,}"
        )

    def along(lag: int, values: NDArray) -> NDArray:
        return values.reshape(-1, *[1] * lag)

    def table_of(measure: Measure) -> Table:
        if isinstance(measure, Mixture):
            return np.asarray(sum(x.concentration * table_of(x.base) for x in measure.components))
        if isinstance(measure, PointMass):
            return 1.0 * (along(-measure.context.offset, np.arange(symbols)) == np.arange(symbols))
        if not isinstance(measure, PitmanYor):
            return np.full(symbols, 1 / symbols)
        known = {
            part: covariates[measure.covariates[part.offset]]
            for part in measure.given
            if part.sequence == COVARIATE.name
        }
        if (key := (measure.identity, *known.values())) not in built:
            built[key] = of_level(measure, known, table_of(measure.base))
        return built[key]

    def of_level(level: PitmanYor, known: dict, parent: Table) -> Table:
        """Return one level's table. Histories that a map makes alike share one row."""
        tags = [part for part in (*level.given, level.per) if part and part.sequence == TAG.name]
        context = {part: along(-part.offset, part.table(symbols - 1)) for part in tags}
        shape = np.broadcast_shapes(*map(np.shape, context.values()), parent.shape)
        context = {part: np.broadcast_to(x, shape)[..., 0].ravel() for part, x in context.items()}
        rows = ranks(list(context.values()), int(np.prod(shape[:-1])))
        first = first_of_each(rows)
        customers, tables = np.zeros((2, len(first), symbols))
        if level.counts is not None:
            keys = level.counts.keys
            index = (keys.get(TAG[-lag], 0) for lag in range(len(shape) - 1, 0, -1))
            cells = rows.reshape(shape[:-1])[*index], keys[OUTCOME]
            customers[cells], tables[cells] = level.counts.customers, level.counts.tables
        here = {part: values[first, None] for part, values in context.items()} | known
        discount, concentration = map(np.asarray, level.hyperparameters_at(here))
        opening = concentration + discount * tables.sum(axis=-1, keepdims=True)
        parent = np.broadcast_to(parent, shape).reshape(-1, symbols)[first]
        return combine(discount, customers - discount * tables, opening, parent)[rows].reshape(
            shape
        )

    return np.ascontiguousarray(np.broadcast_to(table_of(transitions), (symbols,) * (reach + 1)))
