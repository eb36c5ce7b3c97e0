"""A NumPyro program as a function of its latent sites."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.distributions import biject_to

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Evaluation, Terms
from ppl_pos.inference.collapsed.programs.reading import (
    CollapsedSites,
    Form,
    check_site,
    discrete_range,
    unsupported,
)
from ppl_pos.inference.dependence import NOBODY, Owners, compact, table_column
from ppl_pos.inference.jax_graph import JaxGraph
from ppl_pos.inference.traces import (
    TRACING,
    Site,
    Trace,
    Values,
    bad_start,
    log_densities,
    named_values,
    users_line,
)
from ppl_pos.measures.distributions import stacked_hyperparameters
from ppl_pos.measures.library import refuse_pyro
from ppl_pos.runtime.bridge import eagerly, quick_jit
from ppl_pos.runtime.forking import require_jax

_PARTS = 256  # of a log density


class Program(BoundProgram):
    """A NumPyro program, evaluated in JAX, with its continuous sites unconstrained."""

    def __init__(
        self,
        model: Callable,
        args: tuple,
        kwargs: Mapping[str, Any],
        conditioned: frozenset[str] = frozenset(),
    ) -> None:
        require_jax()
        super().__init__(model, args, kwargs)
        self.conditioned = conditioned
        forms, seen, dtype = dict[str, Form](), list[Any](), np.dtype(jnp.result_type(float))
        jax.eval_shape(lambda: self._trace({}, forms) and None)

        def watch(values: Values) -> list[Any]:
            trace, _ = self._trace(values)
            seen.extend([trace, densities := log_densities(trace)])
            latent = (trace[name]["value"] for name in forms)
            return [*CollapsedSites(trace).inputs(), *latent, *densities.values()]

        shapes = {
            name: jax.ShapeDtypeStruct(shape, jnp.int32 if num_values else dtype)
            for name, (shape, num_values) in forms.items()
        }
        graph = JaxGraph(watch, shapes)
        self._read(seen[0], graph, forms, seen[1], dtype)
        self.deterministic = {n for n, site in seen[0].items() if site["type"] == "deterministic"}
        self._check_indices(seen[0], seen[1], graph)
        self._tabulating: tuple[Any, Callable] | None = None  # the last rows, and their function
        self._compiled = (jax.jit if self.reading else quick_jit)(self.evaluate, static_argnums=2)
        self._log_priors = quick_jit(self._log_priors_at)
        self._point_of = jax.jit(lambda sites: self.ravel(self.unconstrain(sites)))
        self._check_start()

    def _check_indices(self, trace: Trace, densities: Values, graph: JaxGraph) -> None:
        """Refuse a table that is too short for its index: JAX would take its last row instead."""
        users: list[tuple] = [(name, densities[name]) for name in self.reading]
        for draws in self.latent.sites:
            site = trace[draws.site]
            vectors = [site["value"], getattr(site["fn"], "tags", None)]
            users += [(draws.site, x) for x in (*vectors, *(c.ids for c in draws.measure.computed))]
        users += [("tags", trace["tags"]["value"])] if "tags" in trace else []
        for (user, value), (name, _, values, _) in product(users, self.latent.layers):
            if name in graph.sources(value) and (size := graph.short_axis(value, name, values - 1)):
                fault = f"indexes an axis of length {size} with the {values} values of '{name}'"
                raise unsupported(user, fault)
        for user, value in users:
            for name in sorted(graph.sources(value)):
                if size := graph.short_axis(value, name, None):
                    fault = f"has an index past the {size} entries of '{name}', or of what it gives"
                    if user not in self.reading:
                        raise unsupported(user, fault)
                    # Such an index may be masked, and programs that do so have always run.
                    warnings.warn(f"site '{user}' {fault}, and gets the last one", stacklevel=2)

    def evaluate(
        self,
        unconstrained: jax.Array,
        discrete: Discrete,
        terms: Terms,
        slopes: jax.Array | None = None,
    ) -> Evaluation:
        """Evaluate some of the plain sites. JAX can trace this."""

        def at(unconstrained: jax.Array) -> tuple[jax.Array, Evaluation]:
            trace, log_jacobian = self._trace(self.unravel(unconstrained, discrete))
            densities = log_densities(trace)
            hyperparameters = stacked_hyperparameters(self.measures_of(trace))
            parts = _in_parts([densities[name] for name in self.names_of(terms, densities)])
            target = (
                parts.sum()
                + log_jacobian
                + (0.0 if slopes is None else (slopes * hyperparameters).sum())
            )
            return target, Evaluation(
                parts, log_jacobian, hyperparameters, jnp.zeros_like(unconstrained)
            )

        if terms != Terms.ALL_WITH_GRADIENT:
            return at(unconstrained)[1]
        gradient, evaluation = jax.grad(at, has_aux=True)(unconstrained)
        return evaluation._replace(gradient=gradient)

    def evaluate_now(
        self,
        unconstrained: NDArray,
        discrete: Discrete,
        terms: Terms,
        slopes: NDArray | None = None,
    ) -> Evaluation:
        with eagerly():
            discrete = () if terms == Terms.PRIOR else discrete
            return jax.device_get(self._compiled(unconstrained, discrete, terms, slopes))

    def tabulate(
        self,
        unconstrained: jax.Array,
        discrete: Discrete,
        rows: Mapping[int, NDArray] | None,
        site: str | None = None,
    ) -> Tabulated:
        values = self.unravel(unconstrained, discrete)
        return {
            layer: self._table(layer, values, layer_rows, site)
            for layer, layer_rows in self._rows_of(rows).items()
        }

    def tabulate_now(
        self,
        unconstrained: NDArray,
        discrete: Discrete,
        rows: Mapping[int, NDArray] | None = None,
        site: str | None = None,
    ) -> Tabulated:
        if not self.tiers.tabulated:
            return {}
        if not (last := self._tabulating) or last[0] is not rows:
            function = jax.jit(partial(self.tabulate, rows=rows), static_argnames="site")
            last = self._tabulating = rows, function
        with eagerly():
            return jax.device_get(last[1](unconstrained, discrete, site=site))

    def ravel(self, values: Mapping[str, Any]) -> jax.Array:
        """Join these sites into the unconstrained vector. One that is missing is at zero."""
        parts = [
            jnp.ravel(values.get(name, self.origin[span])) for name, span in self.slices.items()
        ]
        return jnp.concatenate([self.origin[:0], *parts]).astype(self.origin.dtype)

    def unravel(self, unconstrained: jax.Array, discrete: Discrete) -> Values:
        """Split the unconstrained vector into its sites, and add the layers if they are given."""
        flat = {name: unconstrained[span] for name, span in self.slices.items()}
        flat |= dict(zip(self.held, discrete, strict=False))
        dtypes = {
            name: jnp.int32 if self.forms[name].num_values else unconstrained.dtype for name in flat
        }
        return {n: jnp.asarray(x, dtypes[n]).reshape(self.forms[n].shape) for n, x in flat.items()}

    def constrain(self, values: Values) -> Values:
        """Return the tags, the latent sites on their own scales, and the deterministic sites."""
        trace, _ = self._trace(values)
        return dict(values) | {
            name: site["value"]
            for name, site in trace.items()
            if name in values or site["type"] == "deterministic"
        }

    def unconstrain(self, sites: Mapping[str, Any]) -> Values:
        """Return the unconstrained values of latent sites that are given on their own scales."""
        values: Values = {}
        self._trace(values, choose=lambda site: sites.get(site["name"]))
        return values

    def point_of(self, sites: Mapping[str, NDArray]) -> NDArray:
        with eagerly():
            return np.asarray(self._point_of({name: sites[name] for name in self.shapes}))

    def log_priors(self, unconstrained: Any) -> dict[str, Any]:
        return self._log_priors(unconstrained)

    def _log_priors_at(self, unconstrained: jax.Array) -> dict[str, jax.Array]:
        with suppress(UnsupportedProgramError):  # as for a prior that is read from a jax.new_ref
            logs = self._graph.function([*self._priors.values()])(self.unravel(unconstrained, ()))
            return {
                n: jnp.sum(x, dtype=unconstrained.dtype)
                for n, x in zip(self._priors, logs, strict=True)
            }
        return {}

    def start_by(self, strategy: Callable, key: jax.Array) -> Values:
        """Return the unconstrained values that one of NumPyro's init strategies chooses."""
        named = named_values(strategy, "numpyro", {*self.forms, self.tags_site})
        keys, values = (jax.random.fold_in(key, index) for index in count()), dict[str, Any]()
        discrete = {name: named[name] for name in named.keys() - self.forms.keys()}

        def choose(site: Site) -> jax.Array | None:
            name, shape = site["name"], site["fn"].shape(site["kwargs"]["sample_shape"])
            value = strategy(site | {"kwargs": site["kwargs"] | {"rng_key": next(keys)}})
            if value is None:
                return None
            if possible := discrete_range(site):  # the kernel checks these before it uses them
                discrete[name] = value - possible.start if possible.start else value
                return None
            if np.shape(value) not in (shape, ()):
                raise bad_start(name, shape)
            value, support = jnp.broadcast_to(jnp.asarray(value, float), shape), site["fn"].support
            is_inside = jnp.all(support(value)) & jnp.isfinite(biject_to(support).inv(value)).all()
            if not isinstance(is_inside, jax.core.Tracer) and not is_inside:
                raise bad_start(name, shape)
            return value

        self._trace(values, choose=choose)
        return values | discrete

    def _table(self, layer: int, values: Values, rows: NDArray, site: str | None) -> jax.Array:
        """Return [rows, values] the log density of a layer's tabulated sites."""

        def segment_sum(terms: jax.Array, owners: Owners) -> jax.Array:
            owners = compact(owners)
            repeated = tuple(axis for axis, size in enumerate(owners.shape) if size == 1)
            terms = jnp.sum(terms, repeated, self.origin.dtype).ravel()
            segments = np.where(owners == NOBODY, -1, rows[owners]).ravel()
            return jax.ops.segment_sum(terms, segments, int(rows.max()) + 1)

        column = table_column(self._summands(layer, site), self._graph, segment_sum)
        latent, shape, num_values, _ = self.latent.layers[layer]
        each = jnp.arange(num_values, dtype=jnp.int32)
        return jax.lax.map(lambda k: column(values | {latent: jnp.full(shape, k)}), each).T

    def _trace(
        self,
        values: Values,
        forms: dict | None = None,
        choose: Callable[[Site], Any] = lambda site: None,
    ) -> tuple[Trace, jax.Array]:
        """Run the program. A latent site that `values` lacks is at zero. forms: is filled in.

        choose: may give a latent site a value on its own scale, which is then added to `values`.
        """
        log_jacobian, latest, forms = jnp.zeros(()), "", {} if forms is None else forms
        named: set[str] = set()

        def fill(site: Site) -> jax.Array | None:
            nonlocal log_jacobian, latest
            latest = site["name"]
            check_site(site)
            if site["type"] in ("sample", "deterministic"):
                if latest in named:
                    raise unsupported(latest, "has the name of another: name each measure once")
                named.add(latest)
            if site["type"] != "sample" or site["value"] is not None:
                return None
            name, shape = site["name"], site["fn"].shape(site["kwargs"]["sample_shape"])
            possible, chosen = discrete_range(site), choose(site)
            if possible:
                forms[name] = Form(shape, len(possible))
                if chosen is not None:
                    values[name] = jnp.asarray(chosen, jnp.int32) - possible.start
                offset = values[name] if name in values else jnp.zeros(shape, jnp.int32)
                return offset + possible.start if possible.start else offset
            transform = biject_to(site["fn"].support)
            forms[name] = Form(transform.inverse_shape(shape))
            if chosen is not None:
                values[name] = transform.inv(chosen)
            free = values[name] if name in values else jnp.zeros(forms[name].shape)
            value = transform(free)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
            return value

        model = handlers.substitute(self.model, substitute_fn=fill)
        try:
            with TRACING, refuse_pyro():
                return handlers.trace(model).get_trace(*self.args, **self._kwargs), log_jacobian
        except _LEFT_JAX as error:
            line = users_line(error)
            raise unsupported(
                latest,
                f"is followed by a Python branch or NumPy call on a sampled value{line}; use "
                "jax.numpy, as in jnp.asarray(table)[tags] or jnp.where(tags == 0, x, y)",
            ) from error


_LEFT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _in_parts(densities: Sequence[Any]) -> jax.Array:
    """Add the densities up into [_PARTS] partial sums, which lose less than one float32 would."""
    flat = [jnp.ravel(density) for density in densities]
    few = jnp.concatenate([jnp.zeros(0), *(terms for terms in flat if terms.size < _PARTS)])
    padded = (
        jnp.pad(terms, (0, -terms.size % _PARTS))
        for terms in (few, *(x for x in flat if x.size >= _PARTS))
    )
    return sum(terms.reshape(_PARTS, terms.size // _PARTS).sum(axis=1) for terms in padded)  # type: ignore[return-value]
