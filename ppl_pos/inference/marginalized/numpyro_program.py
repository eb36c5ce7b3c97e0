"""A NumPyro program with its hidden structure summed out, as a function with a gradient.

`NumPyroObjective` serves any such structure, and `NumPyroMarginalized` a `HiddenMarkov`.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer.util import unconstrain_fn

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.marginalized.optimizers import Objective
from ppl_pos.inference.marginalized.program import SUPPORTED, MarginalizedProgram, unsupported
from ppl_pos.inference.traces import (
    TRACING,
    Site,
    Trace,
    Values,
    check_any_site,
    log_densities,
    underlying,
)
from ppl_pos.measures.hidden_markov import HiddenMarkov
from ppl_pos.measures.library import refuse_pyro
from ppl_pos.measures.multinomials import remembering_features
from ppl_pos.runtime.forking import require_jax


class NumPyroObjective(Objective):
    """The objective of a NumPyro program.

    Use it under `jax.enable_x64`: a line search needs more digits than a float32 has.
    """

    def __init__(self, model: Callable[[], None]) -> None:
        require_jax()
        self.model, self._features = model, dict[Any, Any]()
        self.origin = self._read_program()
        self._with_gradient = jax.jit(jax.value_and_grad(self._log_joint))
        self._expected_with_gradient = jax.jit(jax.value_and_grad(self._expected_log_joint))
        self._sites, self._tables = jax.jit(self._constrain), jax.jit(self._log_tables)

    def log_joint(self, point: NDArray) -> tuple[Any, Any]:
        return self._with_gradient(point)

    def expected_log_joint(self, point: NDArray, counts: tuple[NDArray, ...]) -> tuple[Any, Any]:
        return self._expected_with_gradient(point, counts)

    def log_tables(self, point: NDArray) -> tuple[NDArray, ...]:
        return jax.device_get(self._tables(point))

    def constrain(self, point: NDArray) -> Values:
        return self._sites(point)

    def _read_program(self) -> NDArray:
        """Find the latent sites and params, and return the point that they start from."""
        flat, self.unravel = ravel_pytree(jax.jit(self._discover)())
        return np.asarray(flat)

    @abstractmethod
    def _find_summed(self, trace: Trace) -> list[str]:
        """Check the program, and return the names of the sites that sum a structure out."""

    def _log_joint(self, point: jax.Array) -> jax.Array:
        log_prior, sites = self._terms(point)
        return log_prior + sum(site["fn"].log_prob(site["value"]) for site in sites)

    def _expected_log_joint(self, point: jax.Array, counts: tuple[jax.Array, ...]) -> jax.Array:
        log_prior, *log_tables = self._log_tables(point)
        return log_prior + sum(
            jnp.sum(count * jnp.where(count > 0, table, 0.0))
            for count, table in zip(counts, log_tables, strict=True)
        )

    def _log_tables(self, point: jax.Array) -> tuple[jax.Array, ...]:
        log_prior, sites = self._terms(point)
        return log_prior, *(table for site in sites for table in site["fn"]._logs)

    def _terms(self, point: Any) -> tuple[jax.Array, list[Site]]:
        """Return the log density of all other sites, and the sites that sum a structure out."""
        trace = self._trace(self.unravel(point))
        sites = [trace.pop(name) for name in self._marginalized]
        return sum(map(jnp.sum, log_densities(trace).values()), jnp.zeros(())), sites

    def _constrain(self, point: Any) -> Values:
        trace = self._trace(self.unravel(point))
        return {
            name: site["value"]
            for name, site in trace.items()
            if "unconstrained" in site or site["type"] == "deterministic"
        }

    def _trace(self, values: Values) -> Trace:
        """Run the program. A site that `values` lacks is at zero, and a param at its own start."""

        def fill(site: Site) -> jax.Array | None:
            check_any_site(site, SUPPORTED)
            if site["type"] not in ("sample", "param", "mutable") or site["value"] is not None:
                return None
            transform, name = biject_to(_support(site)), site["name"]
            site["unconstrained"] = values[name] if name in values else first_value(site, transform)
            return transform(site["unconstrained"])

        model = handlers.seed(handlers.substitute(self.model, substitute_fn=fill), 0)
        with TRACING, refuse_pyro(), remembering_features(self._features):
            return handlers.trace(model).get_trace()

    def _discover(self) -> Values:
        trace = self._trace({})
        self._marginalized = self._find_summed(trace)
        self.params = [n for n, s in trace.items() if s["type"] == "param" and "unconstrained" in s]
        return {name: s["unconstrained"] for name, s in trace.items() if "unconstrained" in s}


def _support(site: Site) -> constraints.Constraint:
    if site["type"] == "mutable":
        raise unsupported(f"site '{site['name']}' is a mutable, which would never be updated")
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    if site["fn"].support.is_discrete:
        raise unsupported(f"site '{site['name']}' is discrete and not observed")
    return site["fn"].support


def first_value(site: Site, transform: Any) -> jax.Array:
    """Return a site's unconstrained start: zero if it is latent, and a param's own value."""
    if site["type"] == "sample":
        return jnp.zeros(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))
    value = site["fn"](*site["args"], **site["kwargs"])
    if not isinstance(value, jax.Array | np.ndarray | float | int):
        raise unsupported(f"site '{site['name']}' is a param that is not one array")
    return transform.inv(jnp.asarray(value, float))


def find_hidden_markov(model: Callable, corpus: Corpus, num_tags: int) -> tuple[str, int] | None:
    """Return the usual optimizer and the number of tags, if the program has a `HiddenMarkov`.

    The program's faults are left for its kernel to explain.
    """
    require_jax()
    distributions = []

    def look(site: Site) -> jax.Array | None:
        distributions.append(underlying(site))
        if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
            return None
        transform = biject_to(site["fn"].support)  # an improper prior cannot be drawn from
        return transform(first_value(site, transform))

    watched = handlers.substitute(model, substitute_fn=look)

    def run() -> None:
        handlers.seed(watched, 0)(corpus, num_tags)

    with TRACING, refuse_pyro(), suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        jax.eval_shape(run)
    sites = [found for found in distributions if isinstance(found, HiddenMarkov)]
    return ("lbfgs", sites[0]._logs[1].shape[0]) if sites else None


class NumPyroMarginalized(NumPyroObjective, MarginalizedProgram):
    """A NumPyro program with a `HiddenMarkov`, on its corpus."""

    def __init__(
        self, model: Callable, corpus: Corpus, num_tags: int, allowed: NDArray | None = None
    ) -> None:
        self._num_tags = num_tags
        MarginalizedProgram.__init__(self, corpus, allowed)
        NumPyroObjective.__init__(self, _Restricted(partial(model, corpus, num_tags), allowed))
        self._check_origin()

    def point_of(self, sites: Mapping[str, NDArray]) -> NDArray:
        latent = self.unravel(jnp.asarray(self.origin))
        return np.asarray(self._point_of({name: sites[name] for name in latent}))

    @cached_property
    def _point_of(self) -> Callable:
        def point_of(sites: Values) -> jax.Array:
            sites = {name: jnp.asarray(value, float) for name, value in sites.items()}
            with TRACING, remembering_features(self._features):
                return ravel_pytree(unconstrain_fn(self.model, (), {}, sites))[0]

        return jax.jit(point_of)

    def log_priors(self, point: NDArray) -> Values:
        return self._log_priors(point)

    @cached_property
    def _log_priors(self) -> Callable:
        def log_priors(point: jax.Array) -> Values:
            trace = self._trace(self.unravel(point))
            latent = {name: site for name, site in trace.items() if "unconstrained" in site}
            return {name: jnp.sum(density) for name, density in log_densities(latent).items()}

        return jax.jit(log_priors)

    def emission_weights(self, point: NDArray) -> tuple[list[NDArray], NDArray]:
        def weights(point: jax.Array) -> tuple[list[jax.Array], jax.Array]:
            emissions = self._terms(point)[1][0]["fn"]._emissions
            return [m.weights for m in emissions.chain], jax.nn.logsumexp(emissions.scores, -1)

        return jax.device_get(jax.jit(weights)(point))

    def _find_summed(self, trace: Trace) -> list[str]:
        self._read(trace, self._num_tags)
        return [self._words_site]


class _Restricted(handlers.Messenger):
    """Conditions on a dictionary: the sum is over the taggings that it allows."""

    def __init__(self, model: Callable, allowed: NDArray | None) -> None:
        self._allowed = allowed
        super().__init__(model)

    def process_message(self, site: Site) -> None:
        if self._allowed is not None and isinstance(site.get("fn"), HiddenMarkov):
            site["fn"] = copy.copy(site["fn"])
            site["fn"]._allowed = self._allowed
