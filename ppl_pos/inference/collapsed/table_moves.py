"""The joint move of table counts and hyperparameters, and which hyperparameters it can take."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, expit, gammaln, logit, xlog1py, xlogy

from ppl_pos.inference.collapsed.arenas import Arena, BaseLayout
from ppl_pos.inference.collapsed.core import table_counts
from ppl_pos.inference.collapsed.core.franchise import Franchise
from ppl_pos.inference.collapsed.core.likelihood import TALLY, empty_slots, tally_length
from ppl_pos.inference.collapsed.core.stirling import Stirling
from ppl_pos.inference.collapsed.structure import Level

_EDGE = 1e-7  # a float32 cannot tell a discount nearer than this from 1
_SHORT_SCHEDULE_CUSTOMERS = (
    1024  # a larger dish keeps its sizes: the Stirling numbers cost the most
)


class PlainPriors(NamedTuple):
    """The priors of the hyperparameters that are sites of their own, with no other use.

    Such a discount is Beta(alpha, beta), and such a concentration Gamma(shape, rate).
    """

    coordinates: NDArray[np.int64]  # [strata, 2] in the unconstrained vector, or -1 for any other
    parameters: NDArray[np.float64]  # [strata, 2, 2], or 0 for any other

    @classmethod
    def none(cls, num_strata: int) -> "PlainPriors":
        return cls(np.full((num_strata, 2), -1), np.zeros((num_strata, 2, 2)))

    def place(self, hyperparameters: NDArray, unconstrained: NDArray) -> NDArray:
        """Return a copy of the unconstrained vector, with these [strata, 2] hyperparameters."""
        is_site, unconstrained = self.coordinates >= 0, np.array(unconstrained)
        free = np.column_stack(
            [logit(hyperparameters[:, 0].clip(_EDGE, 1 - _EDGE)), np.log(hyperparameters[:, 1])]
        )
        unconstrained[self.coordinates[is_site]] = free[is_site]
        return unconstrained

    def hyperparameters_at(self, unconstrained: NDArray, others: NDArray) -> NDArray:
        """Read the [strata, 2] hyperparameters from an unconstrained vector.

        others: [strata, 2] with the hyperparameters that are no such sites.
        """
        is_site, hyperparameters = self.coordinates >= 0, others.copy()
        free = np.append(unconstrained, 0)[self.coordinates]
        hyperparameters[is_site] = np.column_stack([expit(free[:, 0]), np.exp(free[:, 1])])[is_site]
        return hyperparameters

    def log_densities(self, hyperparameters: NDArray) -> NDArray:
        """Return [strata, 2] the log prior of each of these hyperparameters, or 0 for any other."""
        (a, b), ((alpha, beta), (shape, rate)) = (
            hyperparameters.T,
            np.moveaxis(self.parameters, 0, 2),
        )
        with np.errstate(all="ignore"):  # at the others
            of_a = xlogy(alpha - 1, a) + xlog1py(beta - 1, -a) - betaln(alpha, beta)
            of_b = xlogy(shape, rate) + xlogy(shape - 1, b) - rate * b - gammaln(shape)
        return np.where(self.coordinates >= 0, np.column_stack([of_a, of_b]), 0)


def plain_prior(site: dict[str, Any], is_discount: bool) -> tuple[Any, Any] | None:
    """Return the parameters of a discount's Beta or a concentration's Gamma prior, or None."""
    prior, scale, mask = site["fn"], site.get("scale"), site.get("mask")
    if not (scale is None or (isinstance(scale, float) and scale == 1)) or mask is not None:
        return None
    if type(prior).__module__.split(".")[0] not in ("numpyro", "pyro"):
        return None
    if is_discount and type(prior).__name__ == "Beta":
        return prior.concentration1, prior.concentration0
    if not is_discount and type(prior).__name__ == "Gamma":
        return prior.concentration, prior.rate
    return None


def has_table_move(level: Level) -> bool:
    """Tell whether `resample_tables` updates a level.

    A Dirichlet level has no table counts, and a level with `per` would need Stirling numbers for
    each stratum.
    """
    return not (level.dirichlet or level.is_component) and level.per is None


def resample_tables(
    layout: BaseLayout,
    franchise: Franchise,
    priors: PlainPriors,
    rounds: int,
    is_short_schedule: bool = False,
) -> None:
    """Update the seating, and the hyperparameters in `franchise.strata`, in place."""
    taken = [index for index, arena in enumerate(layout.arenas) if has_table_move(arena.level)]
    occupied = np.flatnonzero(franchise.dishes["customers"] > 0).astype(np.int32)
    rows, lists, first = [], [occupied[:0]], 0
    for arena in (layout.arenas[index] for index in taken):
        start, stop = np.searchsorted(occupied, [arena.dishes.start, arena.dishes.stop]).tolist()
        lists.append(occupied[start:stop])
        first, restaurants = first + stop - start, arena.restaurants
        runs = first - len(lists[-1]), first, restaurants.start, restaurants.stop
        prior = priors.parameters[arena.stratum].ravel().tolist()
        rows.append((arena.stratum, *runs, _parent_code(layout, arena, taken), *prior))
    levels = np.array(rows, table_counts.LEVEL)
    customers = (
        min(layout.max_customers, _SHORT_SCHEDULE_CUSTOMERS)
        if is_short_schedule
        else layout.max_customers
    )
    stirling = Stirling.empty(franchise.strata["discount"][levels["stratum"]], customers)
    tallies = np.empty((1, 3, tally_length(layout.max_customers)), layout.record(TALLY))
    work = table_counts.Workspace(
        levels,
        np.concatenate(lists),
        stirling,
        cells=np.empty((first + 1, 2), np.int32),
        firsts=np.empty(stirling.most_customers + 1, np.int32),
        sizes=np.zeros(stirling.most_customers + 1, np.int32),
        tallies=tallies,
        slots=empty_slots(tallies),
    )
    table_counts.resample_table_counts(franchise, work, rounds)


def _parent_code(layout: BaseLayout, arena: Arena, taken: list[int]) -> int:
    """Return the place of a level's parent among those that move, or a code for its base."""
    if arena.parent is None:
        return table_counts.UNIFORM if arena.draws_from_base else table_counts.OTHER
    if layout.arenas[arena.parent].level.dirichlet:
        return table_counts.DIRICHLET
    return taken.index(arena.parent) if arena.parent in taken else table_counts.OTHER
