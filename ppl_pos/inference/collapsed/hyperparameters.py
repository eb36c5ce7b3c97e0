"""Updating the discounts and concentrations that have plain Beta and Gamma priors.

`resample_tables` moves them jointly with the table counts. On a large text a discount and the
table counts pin each other, and that move needs hundreds of rounds to get anywhere. So a chain
there starts from `estimated_hyperparameters`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, digamma, expit, gammaln, logit, xlog1py, xlogy

from ppl_pos.inference.collapsed.core import table_counts
from ppl_pos.inference.collapsed.core.franchise import Franchise
from ppl_pos.inference.collapsed.core.likelihood import TALLY, empty_slots, tally_length
from ppl_pos.inference.collapsed.core.table_counts import Stirling
from ppl_pos.inference.collapsed.seating import Arena, BaseLayout
from ppl_pos.inference.collapsed.structure import Level
from ppl_pos.runtime.arrays import product
from ppl_pos.runtime.jit import Records

_EDGE = 1e-7  # a float32 cannot tell a discount nearer than this from 1
_SHORT_SCHEDULE_CUSTOMERS = (
    1024  # a larger dish keeps its sizes: the Stirling numbers cost the most
)


class PlainPriors(NamedTuple):
    """The priors of the hyperparameters that are sites of their own, with no other use.

    Such a discount is Beta(alpha, beta), and such a concentration Gamma(shape, rate).
    """

    coordinates: NDArray[np.int64]  # [hyper groups, 2] in the unconstrained vector; -1 for others
    parameters: NDArray[np.float64]  # [hyper groups, 2, 2], or 0 for any other

    @classmethod
    def none(cls, num_hyper_groups: int) -> "PlainPriors":
        return cls(np.full((num_hyper_groups, 2), -1), np.zeros((num_hyper_groups, 2, 2)))

    def place(self, hyperparameters: NDArray, unconstrained: NDArray) -> NDArray:
        """Copy the unconstrained vector, with these [hyper groups, 2] hyperparameters."""
        is_site, unconstrained = self.coordinates >= 0, np.array(unconstrained)
        free = np.column_stack(
            [logit(hyperparameters[:, 0].clip(_EDGE, 1 - _EDGE)), np.log(hyperparameters[:, 1])]
        )
        unconstrained[self.coordinates[is_site]] = free[is_site]
        return unconstrained

    def hyperparameters_at(self, unconstrained: NDArray, others: NDArray) -> NDArray:
        """Read the [hyper groups, 2] hyperparameters from an unconstrained vector.

        others: [hyper groups, 2] with the hyperparameters that are no such sites.
        """
        is_site, hyperparameters = self.coordinates >= 0, others.copy()
        free = np.append(unconstrained, 0)[self.coordinates]
        hyperparameters[is_site] = np.column_stack([expit(free[:, 0]), np.exp(free[:, 1])])[is_site]
        return hyperparameters

    def log_densities(self, hyperparameters: NDArray) -> NDArray:
        """Return [hyper groups, 2] the log prior of each of these, or 0 for any other."""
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
    each hyperparameter group.
    """
    return not (level.dirichlet or level.is_component) and level.per is None


def resample_tables(
    layout: BaseLayout,
    franchise: Franchise,
    priors: PlainPriors,
    rounds: int,
    is_short_schedule: bool = False,
) -> None:
    """Update the seating, and the hyperparameters in `franchise.hyper_groups`, in place."""
    taken = [index for index, arena in enumerate(layout.arenas) if has_table_move(arena.level)]
    occupied = np.flatnonzero(franchise.dishes["customers"] > 0).astype(np.int32)
    rows, lists, first = [], [occupied[:0]], 0
    for arena in (layout.arenas[index] for index in taken):
        start, stop = np.searchsorted(occupied, [arena.dishes.start, arena.dishes.stop]).tolist()
        lists.append(occupied[start:stop])
        first, restaurants = first + stop - start, arena.restaurants
        runs = first - len(lists[-1]), first, restaurants.start, restaurants.stop
        prior = priors.parameters[arena.hyper_group].ravel().tolist()
        rows.append((arena.hyper_group, *runs, _parent_code(layout, arena, taken), *prior))
    levels = np.array(rows, table_counts.LEVEL)
    customers = (
        min(layout.max_customers, _SHORT_SCHEDULE_CUSTOMERS)
        if is_short_schedule
        else layout.max_customers
    )
    stirling = Stirling.empty(franchise.hyper_groups["discount"][levels["hyper_group"]], customers)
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


_MOST_TABULATED = 64  # a larger dish is scaled down to this
_MANY_CUSTOMERS, _SHRINKING = 10**7, 1 / 3  # at ten billion, estimates shrink to a tenth
_SPACING = 0.125  # of the values of log x at which the sums over tables are tabulated
_LOG_XS = np.arange(-20, 9, _SPACING)
_TRIALS, _STEPS = 7, 3  # of a discount, and of Newton's method for each
_GOLDEN = (3 - 5**0.5) / 2
_LEAST_DISCOUNT = 1e-3  # which is as good as 0, and can be divided by


def estimated_hyperparameters(
    layout: BaseLayout, dishes: Records, priors: PlainPriors, hyperparameters: NDArray
) -> NDArray:
    """Return the [hyper groups, 2] hyperparameters, those with plain priors estimated.

    The tables are summed out of each dish, under a mean field. A dish with n customers and the base
    probability p, in a restaurant with T tables, has t tables in proportion to S(n, t; a) x**t,
    where x = (b + a (T - 1/2)) p.

    Each level takes the a and b with the highest lower bound on its evidence, and passes its
    expected tables down as customers. No kept draw depends on any of this being accurate.
    """
    hyperparameters, customers = hyperparameters.astype(float), dishes["customers"].astype(float)
    for arena in layout.arenas:
        first, prior = arena.dishes.start, priors.parameters[arena.hyper_group]
        served = first + np.flatnonzero(customers[first : arena.dishes.stop])
        is_spelled = arena.parent is None and not arena.draws_from_base
        if is_spelled or not (has_table_move(arena.level) and prior.any() and len(served)):
            continue
        occupied, counts = dishes[served], np.maximum(customers[served].round(), 1)
        base = (
            _UniformBase(arena.base)
            if arena.parent is None
            else _ParentBase(dishes, occupied["parent"])
        )
        with np.errstate(all="ignore"):
            fit = _MeanFieldLevel(counts, occupied, base, prior).best(
                *hyperparameters[arena.hyper_group]
            )
        if np.all(fit.tables < counts + 1):  # the scaling fails under a huge concentration
            hyperparameters[arena.hyper_group] = fit.discount, fit.concentration
            if arena.parent is not None:
                np.add.at(customers, occupied["parent"], fit.tables - occupied["tables"])
        if layout.is_weighted:  # a move on counts takes longer with each table that it touches
            shrunk = min(_MANY_CUSTOMERS / counts.sum(), 1) ** _SHRINKING
            hyperparameters[arena.hyper_group] *= np.where(prior.any(axis=1), shrunk, 1)
    return hyperparameters


class _UniformBase:
    """The base probabilities of a level that backs off to a uniform distribution."""

    def __init__(self, probability: float) -> None:
        self.logs = np.log(probability)

    def update(self, tables: NDArray, variances: NDArray) -> None:
        """Do nothing, since the tables do not change a uniform base."""

    def log_evidence(self, tables: NDArray) -> float:
        return tables.sum() * self.logs


class _ParentBase:
    """The base probabilities of a level that backs off to another.

    A parent dish with m of its restaurant's M customers has the probability (m - 1/2) / M.
    """

    logs: NDArray  # [dishes] of their parents' probabilities

    def __init__(self, dishes: Records, parents: NDArray) -> None:
        parents, self._parent = np.unique(parents, return_inverse=True)
        self._restaurant = np.unique(dishes["restaurant"][parents], return_inverse=True)[1]
        self._take(dishes["customers"][parents] - 0.5)

    def update(self, tables: NDArray, variances: NDArray) -> None:
        mass, slope = np.bincount(self._parent, tables) - 0.5, np.bincount(self._parent, variances)
        change = self._log_shares(mass) - self._logs
        self._take(mass * np.exp(_newton(change, slope / mass) - change))

    def log_evidence(self, tables: NDArray) -> float:
        customers = np.bincount(self._parent, tables)
        return gammaln(customers).sum() - gammaln(np.bincount(self._restaurant, customers)).sum()

    def _take(self, mass: NDArray) -> None:
        self._logs = self._log_shares(mass)
        self.logs = self._logs[self._parent]

    def _log_shares(self, mass: NDArray) -> NDArray:
        return np.log(mass / np.bincount(self._restaurant, mass + 0.5)[self._restaurant])


class _MeanFieldFit(NamedTuple):
    bound: float
    discount: float
    concentration: float
    tables: NDArray  # [dishes] expected


class _MeanFieldLevel:
    """Fits one level's discount and concentration, keeping its mean field between trials."""

    def __init__(
        self, customers: NDArray, dishes: Records, base: _UniformBase | _ParentBase, prior: NDArray
    ) -> None:
        """prior: [2, 2] as in `PlainPriors`."""
        self._customers, self._base, self._prior = customers, base, prior
        self._restaurant = np.unique(dishes["restaurant"], return_inverse=True)[1]
        self._totals = np.bincount(self._restaurant, customers)
        self._log_opening = np.log(np.bincount(self._restaurant, dishes["tables"]) / 2)

    def best(self, a: float, b: float) -> _MeanFieldFit:
        """Return the fit with the best bound, by golden section if the discount has a prior."""
        best, low, high = self._fit(a, b, 2 * _STEPS), 0.0, 1.0
        for _ in range(_TRIALS * bool(self._prior[0].any())):
            a = best.discount
            trial = a + _GOLDEN * (high - a if high - a > a - low else low - a)
            other = self._fit(trial, best.concentration, _STEPS)
            best, other = (other, best) if other.bound > best.bound else (best, other)
            low, high = sorted((other.discount, high if other.discount < best.discount else low))
        return best

    def _fit(self, discount: float, b: float, steps: int) -> _MeanFieldFit:
        """Fit the concentration and the mean field under one discount."""
        (alpha, beta), (shape, rate) = self._prior
        a, totals = max(discount, _LEAST_DISCOUNT), self._totals
        sums = _TableSums(self._customers, a)
        for _ in range(steps):
            tables, slope = (
                np.bincount(self._restaurant, moment) for moment in sums(self._log_x())[1:]
            )
            for _ in range(5 * bool(shape)):  # a fixed point, as of Minka (2000)
                gain = b / a * np.sum(digamma(b / a + tables) - digamma(b / a)) + shape
                b = gain / (np.sum(digamma(b + totals) - digamma(b)) + rate)
            opening = b + a * (tables - 0.5)
            self._log_opening += _newton(np.log(opening) - self._log_opening, a * slope / opening)
            self._base.update(*sums(self._log_x())[1:])
        log_sums, each, _ = sums(log_x := self._log_x())
        tables = np.bincount(self._restaurant, each)
        bound = np.sum(log_sums - each * log_x) + self._base.log_evidence(each)
        bound += np.sum(tables * np.log(a) + gammaln(b / a + tables) - gammaln(b / a))
        bound -= np.sum(gammaln(b + totals) - gammaln(b))
        bound += shape * np.log(b) - rate * b + alpha * np.log(a) + beta * np.log1p(-a)
        return _MeanFieldFit(bound, discount, b, each)

    def _log_x(self) -> NDArray:
        return self._log_opening[self._restaurant] + self._base.logs


def _newton(change: NDArray, slope: NDArray) -> NDArray:
    """Return Newton's step towards the fixed point of a map that has this slope."""
    return np.clip(change / np.maximum(1 - slope, 0.03), -1, 1)


class _TableSums:
    """The log of sum_t S(n, t; a) x**t / n!, and the mean and variance of t, for each dish.

    In a large dish, it is x / a plus the log density of a stable law (Pitman 2006). That lets one
    with s n customers stand for one with n, at x / s**a.
    """

    def __init__(self, customers: NDArray, a: float) -> None:
        stirling, t = (
            np.zeros((_MOST_TABULATED + 1, _MOST_TABULATED + 1)),
            np.arange(_MOST_TABULATED + 1),
        )
        stirling[0, 0] = 1
        for n in range(_MOST_TABULATED):
            stirling[n + 1, 1:] = (stirling[n, :-1] + (n - a * t[1:]) * stirling[n, 1:]) / (n + 1)
        powers = np.exp(np.outer(t, _LOG_XS))
        total, mean, square = (product(stirling * t**power, powers) for power in range(3))
        self._moments = np.log(total), mean / total, square / total - (mean / total) ** 2
        self._rows = np.minimum(customers, _MOST_TABULATED).astype(int) * len(_LOG_XS)
        self._large = np.flatnonzero(customers > _MOST_TABULATED)
        self._log_scale, self._a = np.log(customers[self._large] / _MOST_TABULATED), a

    def __call__(self, log_x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        large, scaled = self._large, log_x.copy()
        scaled[large] -= self._a * self._log_scale
        nearest = np.rint((scaled - _LOG_XS[0]) / _SPACING).astype(int).clip(0, len(_LOG_XS) - 1)
        logs, mean, variance = (moment.take(self._rows + nearest) for moment in self._moments)
        off = scaled - _LOG_XS[nearest]
        logs += off * (mean + off * variance / 2)
        mean += off * variance
        more = (np.exp(log_x[large]) - np.exp(scaled[large])) / self._a
        logs[large] += more - self._log_scale
        mean[large] += more
        variance[large] += more
        return logs, mean, variance
