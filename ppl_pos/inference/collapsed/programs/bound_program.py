"""A program with its arguments, as the sampler sees it under NumPyro or Pyro.

It knows the program's structure, and evaluates the plain sites: those that are not collapsed.
`check_tiers` tests numerically the proof that sorted them into tiers.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.inference.collapsed.held_out import NoScoreError
from ppl_pos.inference.collapsed.hyperparameters import PlainPriors, has_table_move, plain_prior
from ppl_pos.inference.collapsed.latent import (
    LOG_LIMIT,
    Discrete,
    Tabulated,
    flattened,
    is_possible,
)
from ppl_pos.inference.collapsed.programs.hmm_part import StructureReader
from ppl_pos.inference.collapsed.programs.reading import (
    CollapsedSites,
    Form,
    LatentReader,
    discrete_range,
    units_of,
    unsupported,
)
from ppl_pos.inference.collapsed.programs.tiers import sort_into_tiers, with_plain_layers
from ppl_pos.inference.dependence import NOBODY, SEVERAL, DependenceGraph, Summand
from ppl_pos.inference.traces import Trace
from ppl_pos.measures.hierarchy import PitmanYor, distinct

_MOST_SLICED = 12
"""With more coordinates than this, NUTS takes over from slice sampling."""

_MOST_RECORDED = 100_000
"""Of a larger collapsed or summed layer, a fit keeps only the last draw."""


class Terms(IntEnum):
    """Which of the plain sites an evaluation adds up."""

    PRIOR = 0  # those that depend on no layer
    ALL = 1
    ALL_WITH_GRADIENT = 2
    GENERAL = 3
    TABULATED = 4  # all but the general and the linked ones


class Evaluation(NamedTuple):
    """The program at one value of its latent sites."""

    log_density: Any  # [parts] of the plain sites. Their sum would lose too much in a float32
    log_jacobian: Any  # [] of the map from unconstrained values
    hyperparameters: Any  # [hyper groups, 2] discount and concentration
    gradient: Any  # [coordinates] of the sum of those two and slopes * hyperparameters, or 0

    def total(self) -> float:
        return float(np.sum(self.log_density, dtype=float))


class BoundProgram(ABC):
    """A program with its arguments, its structure, and the sampler's view of each latent site.

    The sampler holds the *layers*, which are discrete. All other latent sites are laid end to end,
    on the unconstrained scale, in one vector, which is called `unconstrained`, or a *point*.
    """

    conditioned: frozenset[str] = frozenset()  # latent sites that other kernels update, in a Gibbs
    forms: dict[str, Form]  # of every latent site
    held: tuple[str, ...]  # the names of the layers
    tags_site: str  # the name under which a draw has the class of each token
    shapes: dict[str, tuple[int, ...]]  # of the latent sites in the unconstrained vector
    slices: dict[str, slice]  # and their places in it
    origin: NDArray  # the unconstrained vector that a chain starts from
    reading: set[str]  # the plain sites that depend on a layer
    parents: set[str]  # the sites of the unconstrained vector that those depend on
    by_gradient: set[str]  # the sites that NUTS updates

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
        self.model, self.args, self._kwargs = model, args, kwargs

    def __reduce__(self) -> tuple:
        return type(self), (self.model, self.args, self._kwargs)

    @abstractmethod
    def evaluate_now(
        self,
        unconstrained: NDArray,
        discrete: Discrete,
        terms: Terms,
        slopes: NDArray | None = None,
    ) -> Evaluation:
        """Evaluate some of the plain sites at once, as NumPy arrays."""

    @abstractmethod
    def tabulate_now(
        self,
        unconstrained: NDArray,
        discrete: Discrete,
        rows: Mapping[int, NDArray] | None = None,
        site: str | None = None,
    ) -> Tabulated:
        """Compute at once, in NumPy, the tabulated sites' log density for each value of a layer.

        rows: for the layers to tabulate, the row that each entry adds to. By default its own.
        site: the only one to tabulate.
        """

    @abstractmethod
    def point_of(self, sites: Mapping[str, NDArray]) -> NDArray:
        """Return the unconstrained vector of one draw of the latent sites on their own scales."""

    @abstractmethod
    def log_priors(self, unconstrained: Any) -> dict[str, Any]:
        """Return the log density of each latent site that depends on no layer.

        JAX can trace NumPyro's.
        """

    def completed(
        self, sites: Mapping[str, NDArray], unconstrained: NDArray
    ) -> Mapping[str, NDArray]:
        """Add to one draw, as its library's MCMC keeps it, all that `fit` would record."""
        return sites

    def _read(
        self,
        trace: Trace,
        graph: DependenceGraph,
        forms: dict[str, Form],
        densities: Mapping[str, Any],
        dtype: np.dtype,
    ) -> None:
        """Find the program's structure and tiers, and choose how each latent site is updated.

        densities: the log density of each plain site, in the computation of the graph.
        """
        sites, arguments = CollapsedSites(trace), (*self.args, *self._kwargs.values())
        corpus = next((value for value in arguments if isinstance(value, Corpus)), None)
        self._graph, self.forms = graph, forms
        sources = {name: graph.sources(density) for name, density in densities.items()}
        nodes = {name: node for name, density in densities.items() if (node := graph.node(density))}
        reader = LatentReader(sites, graph, forms, corpus)
        latent = reader.read(list(sources.values()))
        numbers = [
            x for measure in latent.measures for x in (measure.discount, measure.concentration)
        ]
        supports = (graph.sources(trace[name]["value"]) - {name} for name in forms)
        pinned = self.conditioned.union(*map(graph.sources, numbers), *supports)
        if getattr(self.model, "sums_out", True):  # see `FitSpec`
            latent = with_plain_layers(latent, graph, nodes, forms, pinned)
        self.latent = latent
        self.held = held = tuple(layer.name for layer in latent.layers)
        self._lowest = [(discrete_range(trace[name]) or range(0)).start for name in held]
        self.tags_site = reader.name_of_classes(latent)
        tied = {site["name"]: site["fn"].corpus for site in sites.word_tags}
        self.structure = StructureReader(latent, corpus, self._number_of_classes()).read(tied)

        self.shapes = {name: form.shape for name, form in forms.items() if name not in held}
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        ends = np.cumsum(sizes, dtype=int).tolist()
        self.slices = {n: slice(e - s, e) for n, s, e in zip(self.shapes, sizes, ends, strict=True)}
        self.origin = np.zeros(sum(sizes), dtype)

        self._densities = {name: node for name, node in nodes.items() if name in held}
        self.tiers = tiers = sort_into_tiers(graph, nodes, latent)
        self.reading = {*chain(*tiers.tabulated.values()), *tiers.linked, *tiers.general}
        self.parents = {
            name for site in self.reading for name in sources[site]
        } & self.shapes.keys()
        self._priors = {n: nodes[n] for n in self.shapes if n in nodes and n not in self.reading}
        self._choose_updates(trace, set(held))
        self._find_plain_priors(trace, sources)
        of_measures = set[str]().union(*self.measure_parents.values())
        self.has_only_hyperparameters = densities.keys() <= of_measures - self.reading
        graph.forget_owners()

    def _number_of_classes(self) -> int:
        """Count the classes. If fewer are computed than were asked for, the rest stay empty."""
        classes, asked = self.latent.classes, [*self.args[1:2], self._kwargs.get("num_tags")][0]
        fewest = asked if isinstance(asked, int) and not classes.is_identity else 0
        return max(classes.num_values, fewest)

    @property
    def tabulated(self) -> list[str]:
        """The tabulated sites that depend on the classes."""
        by_layer = (self.tiers.tabulated.get(number, ()) for number in self.latent.class_layers)
        return list(dict.fromkeys(chain(*by_layer)))

    @property
    def general(self) -> list[str]:
        return self.tiers.general

    def parents_of_prior(self, number: int) -> tuple[NDArray, int]:
        """Return the entry that each entry's plain prior reads, and how many values that has."""
        layer = self.latent.layers[number]
        node = self._densities.get(layer.name)
        others = [x for x in self.latent.layers if node and x != layer and x.name in node.sources]
        if layer.name in self.general or len(others) > 1:
            raise NoScoreError(f"the prior of '{layer.name}' depends on several latent entries")
        if not (node and others):
            return np.full(layer.size, NOBODY), 1
        owners = self._graph.owners(node, others[0].name).ravel()
        if len(owners) != layer.size or SEVERAL in owners or layer.name in self.tiers.linked:
            raise NoScoreError(f"the prior of '{layer.name}' depends on several latent entries")
        return np.where(owners == NOBODY, NOBODY, owners + others[0].start), others[0].num_values

    def prior_of(self, number: int, unconstrained: NDArray) -> NDArray[np.float64]:
        """Return [entries, values of the entry that it reads, values] a layer's plain prior."""
        layer, count = self.latent.layers[number], self.parents_of_prior(number)[1]
        if not self.tiers.tabulated.get(number, {}).get(layer.name):
            return np.full((layer.size, count, layer.num_values), 1 / layer.num_values)
        rows, zeros = {number: np.arange(layer.size)}, self.any_discrete()
        each = (tuple(zero + value for zero in zeros) for value in range(count))
        logs = [
            self.tabulate_now(unconstrained, discrete, rows, layer.name)[number]
            for discrete in each
        ]
        return softmax(np.stack(logs, axis=1).astype(float), axis=2)

    def _summands(self, layer: int, site: str | None) -> list[Summand]:
        """Return the summands of a layer's tabulated sites, or of only one site."""
        sites = self.tiers.tabulated[layer]
        return [summand for name in sites if site in (None, name) for summand in sites[name]]

    def _choose_updates(self, trace: Trace, held: set[str]) -> None:
        """Find the sites that each measure depends on, and choose those that NUTS updates."""
        graph, of_arrays, of_measures = self._graph, set[str](), set[str]()
        self.measure_parents: dict[str, set[str]] = {}
        self.support_parents = {n: graph.sources(trace[n]["value"]) - {n} for n in self.shapes}
        for measure in self.latent.measures:
            for number in (measure.discount, measure.concentration):
                if site := min(held & graph.sources(number), default=None):
                    raise unsupported(
                        measure.name,
                        f"has a hyperparameter that depends on '{site}'. For one that depends on "
                        "the tag of each draw, give an array, as in discount=d, per=TAG[0]",
                    )
                of_measures |= graph.sources(number)
                self.measure_parents.setdefault(measure.name, set()).update(graph.sources(number))
                of_arrays |= graph.sources(number) if np.shape(number) else set()
        for name in self.shapes:
            if held & graph.sources(trace[name]["value"]):
                raise unsupported(name, "has a support that depends on the tags: scale it later")
        # A scalar is often a scale of the others, and would bend NUTS's path into a funnel.
        arrays = (name for name in self.parents | of_arrays if math.prod(self.shapes[name]) > 1)
        many = {name for name in arrays if not self.forms[name].num_values} - self.conditioned
        self.by_gradient = many if len(self.coordinates(many)) > _MOST_SLICED else set()
        self.gradient_reaches_measures = bool(self.by_gradient & of_measures)

    def _find_plain_priors(self, trace: Trace, sources: Mapping[str, frozenset[str]]) -> None:
        """Find the hyperparameters that can move jointly with the table counts.

        sources: the latent sites that each plain site's density depends on.
        """
        graph, structure, measures = self._graph, self.latent, self.latent.measures
        numbers = [
            number for measure in measures for number in (measure.discount, measure.concentration)
        ]
        values = (trace[name]["value"] for name in self.shapes)
        uses = Counter(chain(*sources.values(), *map(graph.sources, (*numbers, *values))))
        self.plain_priors = priors = PlainPriors.none(structure.num_hyper_groups)
        for place, number in enumerate(numbers):
            level, which = structure.levels[place // 2], place % 2
            name = next((name for name in self.shapes if trace[name]["value"] is number), None)
            if name in self.conditioned:
                continue
            # Its three uses are its value, its density, and this hyperparameter.
            if not (name and has_table_move(level) and uses[name] == 3 and sources[name] == {name}):
                continue
            if (prior := plain_prior(trace[name], is_discount=which == 0)) is not None:
                parameters = [float(graph.value(parameter)) for parameter in prior]
                # With a pole, the mass lies too near the edge for steps of one width.
                if min(parameters[: 2 - which]) >= 1:
                    at = structure.hyper_groups[level.name].start, which
                    priors.coordinates[at] = self.slices[name].start
                    priors.parameters[at] = parameters

    def _check_start(self) -> None:
        """Choose a possible start for the discrete sites, and refuse invalid hyperparameters."""
        if switches := [name for name in self.shapes if self.forms[name].num_values]:
            highest = self.origin.copy()  # as of sets that allow every tag
            for name in switches:
                highest[self.slices[name]] = (self.forms[name].num_values or 1) - 1
            self.origin = next(filter(self._is_feasible, (self.origin, highest)), self.origin)
        start = self.evaluate_now(self.origin, (), Terms.PRIOR)
        self.first_hyperparameters = np.asarray(start.hyperparameters)
        for level, (name, hyper_groups) in zip(
            self.latent.levels, self.latent.hyper_groups.items(), strict=True
        ):
            for discount, concentration in self.first_hyperparameters[hyper_groups]:
                if level.is_component and not 0 < concentration < np.inf:
                    raise InputError(f"'{name}' needs a positive weight, but has {concentration:g}")
                if not (0 <= discount < 1 and 0 < concentration < np.inf):
                    raise InputError(
                        f"measure '{name}' needs a discount in [0, 1) and a positive "
                        f"concentration, but starts with {discount:g} and {concentration:g}. A "
                        "prior such as Beta for the one, and Gamma for the other, keeps them there"
                    )
        if not np.isfinite(start.total()):
            raise InputError("the program's log density is not finite at its starting values")

    def _is_feasible(self, unconstrained: NDArray) -> bool:
        tables = self.tabulate_now(unconstrained, self.any_discrete()).values()
        log_prior = self.evaluate_now(unconstrained, (), Terms.PRIOR).total()
        return abs(log_prior) < LOG_LIMIT and all(
            is_possible(table).any(axis=1).all() for table in tables
        )

    def measures_of(self, trace: Trace) -> tuple[PitmanYor, ...]:
        """Return the measure of each level, with the hyperparameters that it has in this trace."""
        return distinct(
            x for site in self.latent.sites for x in trace[site.site]["fn"].measure.hierarchy
        )

    def fingerprint(self) -> int:
        return (self.latent if self.structure.left_out else self.structure).fingerprint()

    def names_of(self, terms: Terms, sites: Iterable[str]) -> list[str]:
        """List those of the plain sites that are among the terms."""
        if terms == Terms.GENERAL:
            return self.general
        others = {Terms.PRIOR: self.reading, Terms.TABULATED: {*self.general, *self.tiers.linked}}
        return [name for name in sites if name not in others.get(terms, ())]

    def _rows_of(self, rows: Mapping[int, NDArray] | None) -> dict[int, NDArray]:
        """Return the rows of those layers that have a table."""
        layers = [number for number, sites in self.tiers.tabulated.items() if any(sites.values())]
        if rows is None:
            return {number: np.arange(self.latent.layers[number].size) for number in layers}
        return {number: rows[number] for number in layers if number in rows}

    def coordinates(self, sites: Iterable[str]) -> NDArray[np.int64]:
        """Return the places of these sites in the unconstrained vector, ascending."""
        chosen = np.zeros(len(self.origin), bool)
        for name in sites:
            chosen[self.slices[name]] = True
        return np.flatnonzero(chosen)

    def check_value(self, name: str, value: NDArray) -> None:
        """Refuse a starting value of a latent site that has the wrong shape or range."""
        shape, count = self.forms[name]
        if value.shape != shape or (count and not np.isin(value, range(count)).all()):
            values = f"integers from 0 to {count - 1}" if count else "unconstrained values"
            raise InputError(f"the start of '{name}' must be {values} in the shape {shape}")

    def any_discrete(self, rng: np.random.Generator | None = None) -> Discrete:
        """Return values for the layers: random ones given a generator, and else zeros."""
        return tuple(
            rng.integers(layer.num_values, size=layer.size)
            if rng
            else np.zeros(layer.size, np.int32)
            for layer in self.latent.layers
        )

    def discrete_of(self, sites: Mapping[str, Any]) -> Discrete:
        """Take the layers from one draw of the latent sites, on their own scales."""
        pairs = zip(self.held, self._lowest, strict=True)
        return tuple(np.ravel(sites[name]).astype(np.int32) - lowest for name, lowest in pairs)

    def layers_in(self, values: Mapping[str, Any]) -> dict[int, Any]:
        """Take the layers that are among these sites, by their numbers, but for the classes."""
        names = (name if name != self.tags_site else "" for name in self.held)
        return {number: values[name] for number, name in enumerate(names) if name in values}

    def classes_of(self, discrete: Discrete) -> NDArray:
        """Return the class of each token."""
        return self.latent.classes.at(flattened(discrete))

    def any_point(self, rng: np.random.Generator) -> NDArray:
        """Return a random unconstrained vector."""
        unconstrained = rng.normal(size=len(self.origin))
        for name, span in self.slices.items():
            if count := self.forms[name].num_values:
                unconstrained[span] = rng.integers(count, size=len(unconstrained[span]))
        return unconstrained.astype(self.origin.dtype)

    def probe(self) -> list[float]:
        """Return the program's densities at one arbitrary point, which tell it from another."""
        rng = np.random.default_rng(0)
        unconstrained, discrete = self.any_point(rng), self.any_discrete(rng)
        prior = self.evaluate_now(unconstrained, discrete, Terms.PRIOR)
        numbers = [prior.total(), *np.ravel(prior.hyperparameters).tolist()]
        if self.general:
            numbers.append(
                max(self.evaluate_now(unconstrained, discrete, Terms.GENERAL).total(), -LOG_LIMIT)
            )
        links = (links.logs for terms in self.latent.summed.values() for links in terms)
        for table in (*self.tabulate_now(unconstrained, discrete).values(), *links):
            weights, finite = rng.random(table.shape), is_possible(table)
            numbers += [np.sum(weights[finite] * table[finite]), np.sum(weights[~finite])]
        return list(map(float, numbers))

    @cached_property
    def unrecorded(self) -> set[str]:
        """The sites whose draws a fit does not keep: the classes are counted instead."""
        latent = self.latent
        kinds = {site.site for site in latent.sites} | {
            self.held[number] for number in latent.summed
        }
        large = {layer.name for layer in latent.layers if layer.size > _MOST_RECORDED} & kinds
        return {self.tags_site, *self.held[: units_of(latent) is not None], *large}

    def recorded(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in sites.items() if name not in self.unrecorded}

    def levels_record(self, unconstrained: Any, hyperparameters: Any) -> dict[str, Any]:
        """Return what a run needs of a draw, having no code to work it out from the sites."""
        return {"hyperparameters": hyperparameters} | (
            {"point": unconstrained} if self.reading else {}
        )

    def describe(self) -> str:
        """Say which sites are collapsed, tabulated, summed out, general or updated by NUTS."""
        tabulated = dict.fromkeys(chain(*self.tiers.tabulated.values(), self.tiers.linked))
        tiers = {
            "Collapsed": [site.site for site in self.latent.sites],
            "Tabulated": list(tabulated),
            "Summed out": [self.held[number] for number in self.latent.summed],
            "General, and slow": self.general,
            "Updated by NUTS": [name for name in self.shapes if name in self.by_gradient],
        }
        return " ".join(f"{tier}: {', '.join(names)}." for tier, names in tiers.items() if names)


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
