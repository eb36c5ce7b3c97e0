"""A program whose tags are summed out, as a differentiable function of its other sites."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Features
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.hmm.tables import Tables
from ppl_pos.inference.program import TRACING, Values, log_densities
from ppl_pos.inference.sites import Site, Trace, check_any_site, sites_of_kind, underlying
from ppl_pos.measures.hidden_markov import HiddenMarkov, require_normalized, tables_of
from ppl_pos.measures.multinomials import LogLinear

_SUPPORTED = (
    "Supported are one HiddenMarkov that observes the corpus, continuous latent sites, params, "
    "factors and other observed sites"
)


class _Terms(NamedTuple):
    log_prior: jax.Array  # of all sites but the words
    words: HiddenMarkov


def sums_out_tags(model: Callable, corpus: Corpus, num_tags: int) -> bool:
    """Whether the program has a `HiddenMarkov`. Its faults are left for its kernel to explain."""
    distributions = []

    def look(site: Site) -> jax.Array | None:
        distributions.append(underlying(site))
        if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
            return None
        transform = biject_to(site["fn"].support)  # an improper prior cannot be drawn from
        return transform(_first_value(site, transform))

    watched = handlers.substitute(model, substitute_fn=look)

    def run() -> None:
        handlers.seed(watched, 0)(corpus, num_tags)

    with TRACING, suppress(jax.errors.JAXTypeError):
        jax.eval_shape(run)
    return any(isinstance(distribution, HiddenMarkov) for distribution in distributions)


class SummedProgram:
    """Use it under `jax.enable_x64`: a line search needs more digits than a float32 has.

    A point is one vector of all the latent sites and params, unconstrained. The objective is the
    density on their own scales, without a Jacobian, so its maximum is the usual posterior mode.
    """

    def __init__(
        self, model: Callable, corpus: Corpus, num_tags: int, allowed: NDArray | None = None
    ) -> None:
        self.corpus, self._allowed = corpus, allowed
        self.model = _Restricted(partial(model, corpus, num_tags), allowed)
        origin = jax.jit(partial(self._discover, num_tags))()
        flat, self.unravel = ravel_pytree(origin)
        self.origin = np.asarray(flat)
        if not self.origin.size:
            raise _unsupported("the program has no latent site or param to fit")
        self.log_joint = jax.jit(jax.value_and_grad(self._log_joint))
        self.expected_log_joint = jax.jit(jax.value_and_grad(self._expected_log_joint))
        self.constrain, self._evaluate = jax.jit(self._constrain), jax.jit(self._log_tables)
        self.emission_weights = jax.jit(self._emission_weights)
        _, *log_tables = self._evaluate(self.origin)
        for name, table in zip(("transitions", "emissions"), log_tables, strict=True):
            require_normalized(name, table)

    def tables(self, point: NDArray) -> tuple[float, Tables]:
        """The log prior, and the model's tables."""
        log_prior, transitions, emissions = jax.device_get(self._evaluate(point))
        return float(log_prior), tables_of(transitions, emissions, self._allowed)

    def _emission_weights(self, point: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """Of log-linear emissions: the weights of each measure in the chain, and [tags] log Z."""
        emissions = cast(LogLinear, self._terms(point).words._emissions)
        return [m.weights for m in emissions.chain], jax.nn.logsumexp(emissions.scores, axis=-1)

    def _log_joint(self, point: jax.Array) -> jax.Array:
        """log p(words | w) + log p(w): equation 1 of Berg-Kirkpatrick et al. (2010)."""
        log_prior, words = self._terms(point)
        return log_prior + words.log_prob(self.corpus.words)

    def _expected_log_joint(self, point: jax.Array, counts: tuple[jax.Array, ...]) -> jax.Array:
        """sum e log theta(w) + log p(w): their equation 3. counts: shaped as the log tables."""
        log_prior, *log_tables = self._log_tables(point)
        return log_prior + sum(
            jnp.sum(count * jnp.where(count > 0, table, 0.0))
            for count, table in zip(counts, log_tables, strict=True)
        )

    def _log_tables(self, point: jax.Array) -> tuple[jax.Array, ...]:
        log_prior, words = self._terms(point)
        return log_prior, *words._logs

    def _terms(self, point: jax.Array) -> _Terms:
        trace = self._trace(self.unravel(point))
        words = trace.pop(self._words_site)["fn"]
        return _Terms(sum(log_densities(trace).values(), jnp.zeros(())), words)

    def _constrain(self, point: Any) -> Values:
        """The latent sites and params on their own scales, and the deterministic sites."""
        trace = self._trace(self.unravel(point))
        return {
            name: site["value"]
            for name, site in trace.items()
            if "unconstrained" in site or site["type"] == "deterministic"
        }

    def _trace(self, values: Values) -> Trace:
        """Run the program. A site that `values` lacks is at zero, and a param at its own start."""

        def fill(site: Site) -> jax.Array | None:
            check_any_site(site, _SUPPORTED)
            if site["type"] not in ("sample", "param", "mutable") or site["value"] is not None:
                return None
            transform, name = biject_to(_support(site)), site["name"]
            site["unconstrained"] = (
                values[name] if name in values else _first_value(site, transform)
            )
            return transform(site["unconstrained"])

        model = handlers.seed(handlers.substitute(self.model, substitute_fn=fill), 0)
        with TRACING:
            return handlers.trace(model).get_trace()

    def _discover(self, num_tags: int) -> Values:
        trace = self._trace({})
        words, *others = sites_of_kind(trace, HiddenMarkov, _SUPPORTED)
        if others:
            raise _unsupported(f"site '{others[0]['name']}' is a second HiddenMarkov")
        self._words_site, (transitions, emissions) = words["name"], words["fn"]._logs
        if (
            isinstance(words["value"], jax.core.Tracer)
            or not np.array_equal(words["value"], self.corpus.words)
            or not np.array_equal(words["fn"]._lengths, self.corpus.lengths)
            or emissions.shape[1] != len(self.corpus.vocabulary)
        ):
            raise _unsupported(f"site '{words['name']}' must emit the words of its corpus")
        if len(emissions) != num_tags:
            raise _unsupported(
                f"the program has {len(emissions)} tags, but was asked for {num_tags}"
            )
        self.transition_features = _features_of(words["fn"]._transitions)
        self.emission_features = _features_of(words["fn"]._emissions)
        outcomes = getattr(words["fn"]._emissions, "outcomes", ())
        self.reads_words = tuple(outcomes) == self.corpus.vocabulary
        self.reach = transitions.ndim - 1
        self.params = [n for n, s in trace.items() if s["type"] == "param" and "unconstrained" in s]
        return {name: s["unconstrained"] for name, s in trace.items() if "unconstrained" in s}


class _Restricted(handlers.Messenger):
    """Conditions on a dictionary: the sum is over the taggings that it allows."""

    def __init__(self, model: Callable, allowed: NDArray | None) -> None:
        self._allowed = allowed
        super().__init__(model)

    def process_message(self, site: Site) -> None:
        if self._allowed is not None and isinstance(site.get("fn"), HiddenMarkov):
            site["fn"] = copy.copy(site["fn"])
            site["fn"]._allowed = self._allowed


def _features_of(measure: object) -> dict[str, tuple[Features, ...]]:
    """By the name of the site that holds their weights."""
    return {m.site: m.blocks for m in measure.chain} if isinstance(measure, LogLinear) else {}


def _support(site: Site) -> constraints.Constraint:
    if site["type"] == "mutable":
        raise _unsupported(f"site '{site['name']}' is a mutable, which would never be updated")
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    if site["fn"].support.is_discrete:
        raise _unsupported(f"site '{site['name']}' is discrete and not observed")
    return site["fn"].support


def _first_value(site: Site, transform: Any) -> jax.Array:
    if site["type"] == "sample":
        return jnp.zeros(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))
    value = site["fn"](*site["args"], **site["kwargs"])
    if not isinstance(value, jax.Array | np.ndarray | float | int):
        raise _unsupported(f"site '{site['name']}' is a param that is not one array")
    return transform.inv(jnp.asarray(value, float))


def _unsupported(fault: str) -> InputError:
    return UnsupportedProgramError(f"{fault}. {_SUPPORTED}")
