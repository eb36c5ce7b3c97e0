"""A likelihood with a hidden structure summed out by a dynamic program on the host."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from numpyro.distributions import Distribution, constraints

from ppl_pos.measures.multinomials import LogLinear
from ppl_pos.runtime.bridge import call_host

Expect: TypeAlias = Callable[[tuple[NDArray, ...], NDArray], tuple[float, tuple[NDArray, ...]]]
"""From log tables and what is observed, the log likelihood and each table's expected counts."""


def log_likelihood(expect: Expect, logs: tuple[jax.Array, ...], value: ArrayLike) -> jax.Array:
    """Return the log likelihood that `expect` computes on the host, as JAX can differentiate it.

    Its gradient in a log table is the expected count (Berg-Kirkpatrick et al. 2010, eq. 4).
    """

    def fill(outputs: tuple, logs: tuple, value: NDArray) -> None:
        with np.errstate(all="ignore"):  # a sampler's wild proposal is its own to reject
            outputs[0][...], counts = expect(logs, value)
        for out, count in zip(outputs[1], counts, strict=True):
            out[...] = count

    def forward(logs: tuple, value: jax.Array) -> tuple[jax.Array, tuple]:
        return call_host(fill, (jax.ShapeDtypeStruct((), logs[0].dtype), logs), logs, value)

    summed = jax.custom_vjp(lambda logs, value: forward(logs, value)[0])
    summed.defvjp(forward, lambda counts, scale: (tuple(scale * n for n in counts), None))
    return summed(logs, jnp.asarray(value))


class Marginalized(Distribution):
    """The distribution of some ids, summed over all the ways that multinomials can make them."""

    support = constraints.integer_greater_than(-1)

    def __init__(self, expect: Expect, *measures: LogLinear) -> None:
        self.expect, self.measures = expect, measures
        self._logs = tuple(measure.log_probs for measure in measures)
        super().__init__(validate_args=False)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        return log_likelihood(self.expect, self._logs, value)
