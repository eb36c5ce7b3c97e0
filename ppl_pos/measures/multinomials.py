"""A multinomial as a small logistic regression (Berg-Kirkpatrick et al. 2010, section 2.2)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.corpus.templates import Features, Template, extract, feature_matrix
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.features import identity
from ppl_pos.measures.library import dist, in_pyro, pyro_twin, sample
from ppl_pos.runtime.bridge import call_host

_MEMORY: ContextVar[dict] = ContextVar("features")


@contextmanager
def remembering_features(memory: dict) -> Iterator[None]:
    """Cache the templates' features in this dict, since applying them can take seconds.

    A fit traces its program several times.
    """
    token = _MEMORY.set(memory)
    try:
        yield
    finally:
        _MEMORY.reset(token)


@dataclass(frozen=True, eq=False, repr=False)
class LogLinear:
    """p(outcome | context) = exp(score) / Z, with score = sum_f value(outcome, f) w[f, context]."""

    site: str
    outcomes: Sequence[Any]
    blocks: tuple[Features, ...]
    weights: Any  # [features, *contexts]
    base: "LogLinear | None"
    groups: NDArray[np.int64] | None  # [outcomes] numbered from 0
    offset: NDArray[np.float64] | None = None  # [outcomes]

    @staticmethod
    def _blocks_of(outcomes: Sequence[Any], templates: Sequence[Template]) -> tuple[Features, ...]:
        memory = _MEMORY.get({})
        for template in templates:
            if (id(outcomes), id(template)) not in memory:  # holding both keeps their ids theirs
                memory[id(outcomes), id(template)] = outcomes, extract(outcomes, template)
        return tuple(memory[id(outcomes), id(template)][1] for template in templates)

    @property
    def chain(self) -> tuple["LogLinear", ...]:
        """This measure and those whose scores it adds to."""
        return (self, *self.base.chain) if self.base else (self,)

    @cached_property
    def scores(self) -> jax.Array:
        """[*contexts, outcomes] the unnormalized log probabilities, with the base's added."""
        scores = jnp.moveaxis(_multiply(feature_matrix(self.blocks), self.weights), 0, -1)
        scores = scores if self.offset is None else scores + self.offset
        return scores + self.base.scores if self.base else scores

    @cached_property
    def log_probs(self) -> jax.Array:
        """[*contexts, outcomes] the log probabilities, normalized within each group."""
        if self.groups is None:
            return jax.nn.log_softmax(self.scores)
        scores, count = jnp.moveaxis(self.scores, -1, 0), int(self.groups.max()) + 1
        highest = jax.ops.segment_max(jax.lax.stop_gradient(scores), self.groups, count)
        scores -= highest[self.groups]
        totals = jax.ops.segment_sum(jnp.exp(scores), self.groups, count)
        return jnp.moveaxis(scores - jnp.log(totals)[self.groups], 0, -1)


def log_linear(
    name: str,
    outcomes: Sequence[Any],
    contexts: int | tuple[int, ...] = (),
    *,
    features: Sequence[Template] = (identity,),
    base: LogLinear | None = None,
    groups: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    prior: Any = None,
) -> LogLinear:
    """Declare a log-linear distribution over `outcomes` for each context.

    Args:
        name: The measure's name. Its weights are the site `<name>_weights`, with the shape
            `(features, *contexts)`.
        outcomes: Words, tags, or whatever else the templates take.
        contexts: The shape of what is conditioned on. Each feature has a weight in each context.
        features: Templates, which are functions of an outcome like those in `ppl_pos.features`.
        base: A measure over the same outcomes, whose scores are added. If it has fewer contexts, it
            matches the last axes, and its weights are shared along the others.
        groups: A label for each outcome, if the outcomes are several distributions laid end to end.
            With pairs (context, choice) grouped by context, a feature can then look at both.
        offset: A fixed number for each outcome that is added to its score, such as a log frequency.
        prior: The prior of each weight. By default Normal(0, 1), which is the penalty of
            Berg-Kirkpatrick et al. (2010) at kappa = 0.5.

    Returns:
        A measure whose `log_probs` has the shape `(*contexts, outcomes)`.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos.features import suffixes
        >>> from ppl_pos.measures import log_linear
        >>> with handlers.seed(rng_seed=0):
        ...     emission = log_linear("emission", ["dogs", "cats", "ran"], 2, features=[suffixes])
        >>> emission.log_probs.shape
        (2, 3)
    """
    shape = tuple(np.atleast_1d(contexts).tolist())
    if not isinstance(features, Sequence) or not features or not all(map(callable, features)):
        raise _refused(name, f"features must be a list of one or more functions, not {features!r}")
    if base is not None and (
        not isinstance(base, LogLinear)
        or list(base.outcomes) != list(outcomes)
        or (0, *shape)[len(shape) + 2 - base.weights.ndim :] != base.weights.shape[1:]
    ):
        raise _refused(name, "its base needs the same outcomes, and the last of its contexts")
    numbered = None if groups is None else np.unique(groups, return_inverse=True)[1]
    if numbered is not None and numbered.shape != (len(outcomes),):
        raise _refused(name, "groups needs one label for each outcome")
    fixed = None if offset is None else np.asarray(offset, float)
    if fixed is not None and fixed.shape != (len(outcomes),):
        raise _refused(name, "offset needs one number for each outcome")

    kind = pyro_twin("LogLinear") if in_pyro() else LogLinear
    blocks = kind._blocks_of(outcomes, features)
    shape = (sum(len(block.categories) for block in blocks), *shape)
    prior = dist.Normal(0.0, 1.0) if prior is None else prior
    weights = sample(f"{name}_weights", prior.expand(shape).to_event())
    return kind(f"{name}_weights", outcomes, blocks, weights, base, numbered, fixed)


def _refused(name: str, fault: str) -> UnsupportedProgramError:
    return UnsupportedProgramError(f"measure '{name}': {fault}")


def _multiply(matrix: sparse.csr_array, weights: jax.Array) -> jax.Array:
    """Return matrix @ weights over the first axis. SciPy is many times faster at it than XLA."""

    def product(matrix: sparse.sparray, dense: jax.Array) -> jax.Array:
        def fill(out: NDArray, dense: NDArray) -> None:
            out[...] = (matrix @ dense.reshape(len(dense), -1)).reshape(out.shape)

        shape = (matrix.shape[0], *dense.shape[1:])
        return call_host(fill, jax.ShapeDtypeStruct(shape, dense.dtype), dense)

    multiply = jax.custom_vjp(partial(product, matrix))
    multiply.defvjp(
        lambda dense: (product(matrix, dense), None),
        lambda _, cotangent: (product(matrix.T, cotangent),),
    )
    return multiply(jnp.asarray(weights, float))
