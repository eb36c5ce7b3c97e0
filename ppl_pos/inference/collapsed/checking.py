"""A numerical check of the proof that sorts a program's plain sites into tiers."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.bound_program import BoundProgram, Terms
from ppl_pos.inference.collapsed.latent import is_possible

_TIER_TRIALS = 4  # random values of each layer
_ROUNDING = 1e-4  # of the sizes of all the terms, which are summed in float32


def check_tiers(program: BoundProgram, rows: Mapping[int, NDArray]) -> None:
    """Refuse a program unless, for each layer, the plain sites less its table ignore its values.

    The general and the linked sites are left out. rows: as `tabulate_now` takes them.
    """
    if program.has_only_hyperparameters:  # the check would cost such a program a compilation
        return
    rng = np.random.default_rng(0)
    unconstrained, state = program.any_point(rng), list(program.any_discrete())
    tables = program.tabulate_now(unconstrained, tuple(state), rows)
    for number, table in tables.items():  # values that no site rules out
        state[number] = _random_cells(table, rng)[0][rows[number]]
    for number, layer in enumerate(program.latent.layers):
        if program.tiers.are_coupled:
            tables = program.tabulate_now(unconstrained, tuple(state), rows)
        nothing = np.broadcast_to(0.0, (rows[number].max() + 1, layer.num_values))
        residuals, size = [], 1.0
        for _ in range(_TIER_TRIALS):
            by_row, terms = _random_cells(tables.get(number, nothing), rng)
            state[number] = by_row[rows[number]]
            whole = program.evaluate_now(unconstrained, tuple(state), Terms.TABULATED).log_density
            if is_possible(parts := np.hstack([whole, -terms]).astype(float)).all():
                residuals.append(parts.sum())
                size = max(size, np.abs(parts).sum())
        if residuals and (gap := np.ptp(residuals)) > _ROUNDING * size:
            suspects = "' or '".join(program.tiers.tabulated.get(number, ()))
            where = f"site '{suspects}'" if suspects else "a plain site"
            raise UnsupportedProgramError(
                f"{where} depends on '{layer.name}' in a way that its computation does not show: "
                f"the log density is off by {gap:.3g} for some values. Compute it in floating "
                "point, since integers can overflow, and keep no state between calls"
            )


def _random_cells(table: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Return for each row a random column, a possible one if it has any, and its entry there."""
    places, columns = np.arange(len(table)), rng.integers(table.shape[1], size=len(table))
    if len(barred := np.flatnonzero(~is_possible(table[places, columns]))):
        possible = is_possible(table[barred])
        columns[barred] = np.argmax(possible * rng.random(possible.shape, np.float32), axis=1)
    return columns, table[places, columns]
