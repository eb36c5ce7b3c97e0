"""A NumPyro program whose tags are summed out."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import unconstrain_fn

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.summed.numpyro_objective import NumPyroObjective, first_value
from ppl_pos.inference.summed.program import SummedProgram
from ppl_pos.inference.traces import TRACING, Site, Trace, Values, log_densities, underlying
from ppl_pos.measures.hidden_markov import HiddenMarkov
from ppl_pos.measures.library import refuse_pyro
from ppl_pos.measures.multinomials import remembering_features
from ppl_pos.runtime.forking import require_jax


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


class NumPyroSummed(NumPyroObjective, SummedProgram):
    """A NumPyro program with a `HiddenMarkov`, on its corpus."""

    def __init__(
        self, model: Callable, corpus: Corpus, num_tags: int, allowed: NDArray | None = None
    ) -> None:
        self._num_tags = num_tags
        SummedProgram.__init__(self, corpus, allowed)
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
