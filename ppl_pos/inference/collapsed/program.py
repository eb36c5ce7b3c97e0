"""A NumPyro program as a function of its continuous sites."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.sites import (
    check_site,
    measures_of,
    structure_of,
    tags_site_of,
    unsupported,
)
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.inference.traces import TRACING, Site, Values, log_densities
from ppl_pos.measures.distributions import TagSequence
from ppl_pos.measures.library import refuse_pyro
from ppl_pos.runtime.bridge import on_cpu


class Evaluation(NamedTuple):
    """The program at one value of its continuous sites."""

    log_prior: Any  # [] of all sites but the tags and words
    log_jacobian: Any  # [] of the map from unconstrained values
    hyperparameters: Any  # [levels, 2] discount and concentration


class Program:
    """A model bound to its arguments, and checked to be one that the core can collapse.

    Values of continuous sites are unconstrained, as everywhere in NumPyro's kernels.
    """

    structure: Structure
    tags_site: str
    origin: dict[str, np.ndarray]  # zeros for each continuous latent site
    first_hyperparameters: np.ndarray  # [levels, 2] at the origin

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
        self.model, self.args, self._kwargs = model, args, kwargs
        self._compiled = jax.jit(self.evaluate)
        jax.eval_shape(self._discover)
        self._reject_other_uses_of_tags()
        self._reject_impossible_start()

    def __reduce__(self) -> tuple:
        return Program, (self.model, self.args, self._kwargs)

    def probe(self) -> list[float]:
        """The program's numbers at one arbitrary point, which tell it from another."""
        rng = np.random.default_rng(0)
        point = {name: rng.normal(size=z.shape).astype(z.dtype) for name, z in self.origin.items()}
        log_prior, _, hyperparameters = self.evaluate_now(point)
        return [float(log_prior), *hyperparameters.ravel().tolist()]

    def evaluate(self, values: Values) -> Evaluation:
        trace, log_jacobian = self._trace(values)
        log_prior = sum(log_densities(trace).values(), jnp.zeros(()))
        pairs = [[level.discount, level.concentration] for level in measures_of(trace)]
        return Evaluation(log_prior, log_jacobian, jnp.array(pairs, dtype=float))

    def evaluate_now(self, values: Mapping[str, Any]) -> Evaluation:
        """Concrete results even inside a trace, which is where parallel chains start."""
        with jax.core.eval_context(), on_cpu():
            return jax.device_get(self._compiled(jax.device_get(values)))

    def constrain(self, values: Values) -> Values:
        """The latent sites on their own scales, and the deterministic sites."""
        trace, _ = self._trace(values)
        return {
            name: site["value"]
            for name, site in trace.items()
            if name in values or site["type"] == "deterministic"
        }

    def _trace(self, values: Values) -> tuple[dict[str, Site], jax.Array]:
        """Run the program. A site that `values` lacks is at zero, and is marked as latent."""
        log_jacobian, latest = jnp.zeros(()), ""

        def fill(site: Site) -> jax.Array | None:
            nonlocal log_jacobian, latest
            latest = site["name"]
            check_site(site)
            if site["type"] != "sample" or site["value"] is not None:
                return None
            name, shape = site["name"], site["fn"].shape(site["kwargs"]["sample_shape"])
            if isinstance(site["fn"], TagSequence):
                site["unconstrained_shape"] = shape
                return values[name] if name in values else jnp.zeros(shape, jnp.int32)
            if site["fn"].support.is_discrete:
                raise unsupported(name, "is discrete and not observed")
            transform = biject_to(site["fn"].support)
            site["unconstrained_shape"] = shape = transform.inverse_shape(shape)
            free = values[name] if name in values else jnp.zeros(shape)
            value = transform(free)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
            return value

        model = handlers.substitute(self.model, substitute_fn=fill)
        try:
            with TRACING, refuse_pyro():
                return handlers.trace(model).get_trace(*self.args, **self._kwargs), log_jacobian
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            fault = "is followed by a Python branch or NumPy call on a sampled value; use jax.numpy"
            raise unsupported(latest, fault) from error

    def _discover(self) -> None:
        trace, _ = self._trace({})
        self.structure = structure_of(trace)
        self.tags_site = tags_site_of(trace)["name"]
        if "unconstrained_shape" not in trace[self.tags_site]:
            raise unsupported(self.tags_site, "is given a value")
        self.origin = {
            name: np.zeros(site["unconstrained_shape"], jnp.result_type(float))
            for name, site in trace.items()
            if "unconstrained_shape" in site and name != self.tags_site
        }

    def _reject_other_uses_of_tags(self) -> None:
        """The core knows the tags' factors from the structure, and would miss any other."""

        def terms(tags: jax.Array) -> Values:
            trace, _ = self._trace({self.tags_site: tags})
            hyperparameters = {m.name: m.discount + m.concentration for m in measures_of(trace)}
            return hyperparameters | log_densities(trace)

        tags = jax.ShapeDtypeStruct(self.structure.corpus.words.shape, jnp.int32)
        computation, names = jax.make_jaxpr(terms, return_shape=True)(tags)
        dependent = set(map(id, computation.jaxpr.invars))
        for equation in computation.jaxpr.eqns:
            if not dependent.isdisjoint(map(id, equation.invars)):
                dependent.update(map(id, equation.outvars))
        for name, output in zip(sorted(names), computation.jaxpr.outvars, strict=True):
            if id(output) in dependent:
                raise unsupported(name, "depends on the tags")

    def _reject_impossible_start(self) -> None:
        start = self.evaluate_now(self.origin)
        self.first_hyperparameters = np.asarray(start.hyperparameters)
        check_start(self.structure, start)


def check_start(structure: Structure, start: Evaluation) -> None:
    for level, (discount, concentration) in zip(
        structure.levels, start.hyperparameters, strict=True
    ):
        if not (0 <= discount < 1 and 0 < concentration < np.inf):
            raise InputError(
                f"measure '{level.name}' needs a discount in [0, 1) and a positive "
                f"concentration, but starts with {discount:g} and {concentration:g}"
            )
    if not np.isfinite(start.log_prior):
        raise InputError("the program's log density is not finite at its starting values")
