"""A NumPyro program with a structure summed out, as a function with a gradient."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from ppl_pos.inference.summed.objective import Objective
from ppl_pos.inference.summed.program import SUPPORTED, unsupported
from ppl_pos.inference.traces import TRACING, Site, Trace, Values, check_any_site, log_densities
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
        sites = [trace.pop(name) for name in self._summed]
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
        self._summed = self._find_summed(trace)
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
