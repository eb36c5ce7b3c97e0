"""A program with its arguments, as the sampler sees it under either library.

Each site that depends on the tags is in one of three tiers. A *collapsed* one draws from a random
measure, in the core. A *tabulated* one is a sum of terms that each depend on one unit's tag. Any
other is *general*, and is evaluated anew for each move.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.observations import StructureReader
from ppl_pos.inference.collapsed.sites import CollapsedSites, Form, find_units_site, unsupported
from ppl_pos.inference.collapsed.table_moves import PlainPriors, plain_prior, takes
from ppl_pos.inference.collapsed.tabulated import Discrete, Tabulated, is_possible
from ppl_pos.inference.dependence import Graph, Summand
from ppl_pos.inference.traces import Trace
from ppl_pos.measures.hierarchy import PitmanYor

_MOST_SLICED = 12
"""With more coordinates than this, NUTS takes over from slice sampling."""


class Terms(IntEnum):
    """Which of the plain sites an evaluation adds up."""

    PRIOR = 0  # those that depend on neither the tags nor the choices
    ALL = 1
    ALL_WITH_GRADIENT = 2
    GENERAL = 3


class Evaluation(NamedTuple):
    """The program at one value of its latent sites."""

    log_density: Any  # [parts] of the plain sites. Their sum would lose too much in a float32
    log_jacobian: Any  # [] of the map from unconstrained values
    hyperparameters: Any  # [strata, 2] discount and concentration
    gradient: Any  # [coordinates] of the sum of those two and slopes * hyperparameters, or 0

    def total(self) -> float:
        return float(np.sum(self.log_density, dtype=float))


class BoundProgram(ABC):
    """A *point* is one vector of all latent sites but the tags and the choices, unconstrained."""

    conditioned: frozenset[str] = frozenset()  # latent sites that other kernels update, in a Gibbs

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
        self.model, self.args, self._kwargs = model, args, kwargs

    def __reduce__(self) -> tuple:
        return type(self), (self.model, self.args, self._kwargs)

    @abstractmethod
    def evaluate_now(
        self, point: NDArray, discrete: Discrete, terms: Terms, slopes: NDArray | None = None
    ) -> Evaluation:
        """As NumPy arrays."""

    @abstractmethod
    def tabulate_now(self, point: NDArray, discrete: Discrete, rows: NDArray) -> Tabulated:
        """As NumPy arrays. rows: [units] the row of the tags' table that each adds to."""

    @abstractmethod
    def point_of(self, sites: Mapping[str, NDArray]) -> NDArray:
        """From one draw of the latent sites, on their own scales."""

    def completed(self, sites: Mapping[str, NDArray], point: NDArray) -> Mapping[str, NDArray]:
        """One draw as its library's MCMC keeps it, with all that `fit` would record."""
        return sites

    def _read(
        self,
        trace: Trace,
        graph: Graph,
        forms: dict[str, Form],
        densities: Mapping[str, Any],
        dtype: np.dtype,
    ) -> None:
        """densities: the log density of each plain site, in the computation of the graph."""
        sites, arguments = CollapsedSites(trace), (*self.args, *self._kwargs.values())
        corpus = next((value for value in arguments if isinstance(value, Corpus)), None)
        self._graph, self.forms = graph, forms
        self.units_site = find_units_site(sites, graph, forms, corpus)
        sources = {name: graph.sources(density) for name, density in densities.items()}
        reader = StructureReader(sites, graph, forms, self.units_site)
        self.structure = reader.read(
            corpus, any(self.units_site in own for own in sources.values())
        )
        self.choices_site = reader.choices_site
        held = {self.units_site, self.choices_site}
        self.tags_site = sites.sequence["name"] if sites.sequence else self._name_of_tags(trace)

        self.shapes = {name: form.shape for name, form in forms.items() if name not in held}
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        ends = np.cumsum(sizes, dtype=int).tolist()
        self.slices = {n: slice(e - s, e) for n, s, e in zip(self.shapes, sizes, ends, strict=True)}
        self.origin = np.zeros(sum(sizes), dtype)

        self._sort_into_tiers(densities)
        self.parents = {
            name for site in self.reading for name in sources[site]
        } & self.shapes.keys()
        self._choose_updates(trace, held)
        self._find_plain_priors(trace, sources)
        of_measures = set[str]().union(*self.measure_parents.values())
        self.has_only_hyperparameters = densities.keys() <= of_measures - self.reading
        graph.forget_owners()

    def _name_of_tags(self, trace: Trace) -> str:
        """For a program without a site that has the tag of each token."""
        if self.structure.ties is None:
            return self.units_site
        return "token_tags" if "tags" in trace else "tags"

    def _sort_into_tiers(self, densities: Mapping[str, Any]) -> None:
        self.tabulated: dict[str, list[Summand]] = {}  # by the tags
        self.of_choices: dict[str, list[Summand]] = {}
        self.general: list[str] = []
        for name, density in densities.items():
            if (node := self._graph.node(density)) is None:
                continue
            if self.choices_site and self.choices_site in node.sources:
                if (summands := self._graph.summands(node, self.choices_site)) is None:
                    fault = (
                        f"must be a sum of terms that each take one entry of '{self.choices_site}'"
                    )
                    raise unsupported(name, fault)
                self.of_choices[name] = summands
            if self.units_site in node.sources:
                summands = self._graph.summands(node, self.units_site)
                if summands is None or name in self.of_choices:
                    self.general.append(name)
                else:
                    self.tabulated[name] = summands
        self.reading = {*self.tabulated, *self.of_choices, *self.general}

    def _choose_updates(self, trace: Trace, held: set[str | None]) -> None:
        graph, of_arrays, of_measures = self._graph, set[str](), set[str]()
        self.measure_parents: dict[str, set[str]] = {}
        self.support_parents = {n: graph.sources(trace[n]["value"]) - {n} for n in self.shapes}
        for measure in self.measures_of(trace):
            for number in (measure.discount, measure.concentration):
                if site := min(held & graph.sources(number), default=None):  # type: ignore[type-var]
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
        """sources: of each plain site's density."""
        graph, structure, measures = self._graph, self.structure, self.measures_of(trace)
        numbers = [number for own in measures for number in (own.discount, own.concentration)]
        values = (trace[name]["value"] for name in self.shapes)
        uses = Counter(chain(*sources.values(), *map(graph.sources, (*numbers, *values))))
        self.plain_priors = priors = PlainPriors.none(structure.num_strata)
        for place, number in enumerate(numbers):
            level, which = structure.levels[place // 2], place % 2
            name = next((name for name in self.shapes if trace[name]["value"] is number), None)
            if name in self.conditioned:
                continue
            # Its three uses are its value, its density, and this hyperparameter.
            if not (name and takes(level) and uses[name] == 3 and sources[name] == {name}):
                continue
            if (prior := plain_prior(trace[name], is_discount=which == 0)) is not None:
                parameters = [float(graph.value(parameter)) for parameter in prior]
                # With a pole, the mass lies too near the edge for steps of one width.
                if min(parameters[: 2 - which]) >= 1:
                    at = structure.strata[level.name].start, which
                    priors.coordinates[at] = self.slices[name].start
                    priors.parameters[at] = parameters

    def _check_start(self) -> None:
        start = self.evaluate_now(self.origin, self.any_discrete(), Terms.PRIOR)
        self.first_hyperparameters = np.asarray(start.hyperparameters)
        for name, strata in self.structure.strata.items():
            for discount, concentration in self.first_hyperparameters[strata]:
                if not (0 <= discount < 1 and 0 < concentration < np.inf):
                    raise InputError(
                        f"measure '{name}' needs a discount in [0, 1) and a positive "
                        f"concentration, but starts with {discount:g} and {concentration:g}. A "
                        "prior such as Beta for the one, and Gamma for the other, keeps them there"
                    )
        if not np.isfinite(start.total()):
            raise InputError("the program's log density is not finite at its starting values")

    def measures_of(self, trace: Trace) -> list[PitmanYor]:
        """In the order of `Structure.levels`."""
        sequence = [self.tags_site] if self.structure.transitions else []
        sites = (*sequence, *(own.site for own in self.structure.observations))
        return [level for site in sites for level in trace[site]["fn"].measure.hierarchy]

    def names_of(self, terms: Terms, sites: Iterable[str]) -> list[str]:
        """Those of the plain sites that are among the terms."""
        if terms == Terms.GENERAL:
            return self.general
        return [name for name in sites if terms != Terms.PRIOR or name not in self.reading]

    def coordinates(self, sites: Iterable[str]) -> NDArray[np.int64]:
        """Of these sites in a point, ascending."""
        chosen = np.zeros(len(self.origin), bool)
        for name in sites:
            chosen[self.slices[name]] = True
        return np.flatnonzero(chosen)

    def check_value(self, name: str, value: NDArray) -> None:
        """Of a latent site, as a start."""
        shape, count = self.forms[name]
        if value.shape != shape or (count and not np.isin(value, range(count)).all()):
            values = f"integers from 0 to {count - 1}" if count else "unconstrained values"
            raise InputError(f"the start of '{name}' must be {values} in the shape {shape}")

    def any_discrete(self, rng: np.random.Generator | None = None) -> Discrete:
        """Random values, or zeros."""
        structure = self.structure
        sizes = (len(structure.first_tokens), structure.num_tags), structure.choices
        return Discrete(
            *(
                rng.integers(max(n, 1), size=size) if rng else np.zeros(size, int)
                for size, n in sizes
            )
        )

    def any_point(self, rng: np.random.Generator) -> NDArray:
        point = rng.normal(size=len(self.origin))
        for name, own in self.slices.items():
            if count := self.forms[name].num_values:
                point[own] = rng.integers(count, size=len(point[own]))
        return point.astype(self.origin.dtype)

    def probe(self) -> list[float]:
        """The program's numbers at one arbitrary point, which tell it from another."""
        rng = np.random.default_rng(0)
        point, discrete = self.any_point(rng), self.any_discrete(rng)
        prior = self.evaluate_now(point, discrete, Terms.PRIOR)
        numbers = [prior.total(), *np.ravel(prior.hyperparameters).tolist()]
        if self.general:
            numbers.append(max(self.evaluate_now(point, discrete, Terms.GENERAL).total(), -1e30))
        for table in self.tabulate_now(point, discrete, np.arange(len(discrete.tags))):
            if table is not None:
                weights, finite = rng.random(table.shape), is_possible(table)
                numbers += [np.sum(weights[finite] * table[finite]), np.sum(weights[~finite])]
        return list(map(float, numbers))

    def without_tags(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: sites[name] for name in sites if name not in (self.tags_site, self.units_site)
        }

    def levels_record(self, point: Any, hyperparameters: Any) -> dict[str, Any]:
        """What a run needs of a draw, since it keeps no code to work it out from the sites."""
        return {"hyperparameters": hyperparameters} | ({"point": point} if self.reading else {})

    def describe(self) -> str:
        """The tier of each site that depends on the tags."""
        collapsed = [own.site for own in self.structure.observations]
        tiers = {
            "Collapsed": [self.tags_site] * bool(self.structure.transitions) + collapsed,
            "Tabulated": [
                name for name in (*self.tabulated, *self.of_choices) if name not in self.general
            ],
            "General, and slow": self.general,
            "Updated by NUTS": [name for name in self.shapes if name in self.by_gradient],
        }
        return " ".join(f"{tier}: {', '.join(names)}." for tier, names in tiers.items() if names)
