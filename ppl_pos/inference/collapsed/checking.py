"""A numerical check of the proof that sorts a program's plain sites into tiers."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.bound_program import BoundProgram, Terms
from ppl_pos.inference.collapsed.tabulated import Discrete, is_possible

_TRIALS = 4
_ROUNDING = 1e-4  # of the sizes of all the terms, which are summed in float32


def check_tiers(program: BoundProgram, rows: NDArray) -> None:
    """Refuse a program unless log p(all) - log p(general) - its table is alike for random tags.

    The same must hold for its latent choices. rows: [units] the row of the table that each adds to.
    """
    if program.has_only_hyperparameters:  # the check would cost such a program a compilation
        return
    rng = np.random.default_rng(0)
    point, zeros = program.any_point(rng), program.any_discrete()
    tags, choices = program.tabulate_now(point, zeros, rows)
    if tags is None:
        tags = np.broadcast_to(0.0, (rows.max() + 1, program.structure.num_tags))
    if program.of_choices.keys() & program.general:  # their table holds for one tagging only
        choices = None

    residuals, size = [], 1.0
    for _ in range(_TRIALS):
        by_row, terms = _draw(tags, rng)
        chosen, more = (zeros.choices, np.zeros(0)) if choices is None else _draw(choices, rng)
        state = Discrete(by_row[rows], chosen)
        whole = program.evaluate_now(point, state, Terms.ALL).log_density
        general = program.general and program.evaluate_now(point, state, Terms.GENERAL).log_density
        parts = np.hstack([whole, np.negative(general), -terms, -more]).astype(float)
        if is_possible(parts).all():
            residuals.append(parts.sum())
            size = max(size, np.abs(parts).sum())
    if residuals and (gap := np.ptp(residuals)) > _ROUNDING * size:
        suspects = "' or '".join(sorted(program.reading - {*program.general}))
        where = f"site '{suspects}'" if suspects else "a plain site"
        raise UnsupportedProgramError(
            f"{where} depends on the tags in a way that its computation does not show: the log "
            f"density is off by {gap:.3g} for some tags. Compute it in floating point, since "
            "integers can overflow, and keep no state between calls"
        )


def _draw(table: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Return for each row a random column, a possible one if it has any, and its entry there."""
    places, columns = np.arange(len(table)), rng.integers(table.shape[1], size=len(table))
    if len(barred := np.flatnonzero(~is_possible(table[places, columns]))):
        possible = is_possible(table[barred])
        columns[barred] = np.argmax(possible * rng.random(possible.shape, np.float32), axis=1)
    return columns, table[places, columns]
