"""Slice sampling of a program's continuous sites, given the seating."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from ppl_pos.inference.collapsed.layout import Layout
from ppl_pos.inference.collapsed.program import Evaluation, Program
from ppl_pos.inference.collapsed.seating import log_likelihood_ratio
from ppl_pos.inference.traces import Values
from ppl_pos.runtime.bridge import call_host

WIDTH = 4.0
"""Of the first interval, on the unconstrained scale. It bounds a step, and biases nothing."""

MAX_TRIALS = 48
"""By then the interval is narrower than a float32 can tell, and the site keeps its value."""


class _Search(NamedTuple):
    trials: jax.Array
    low: jax.Array
    high: jax.Array
    found: jax.Array
    point: jax.Array  # [coordinates]
    evaluation: Evaluation


def resample_continuous(
    key: jax.Array,
    program: Program,
    layout: Layout,
    values: Values,
    evaluation: Evaluation,
    tallies: jax.Array,
) -> tuple[Values, Evaluation]:
    """Update each coordinate in turn, by shrinking an interval (Neal 2003, section 4.2).

    The target is the program's own density times p(seating | hyperparameters).
    """
    start, unravel = ravel_pytree(values)
    uniforms = jax.random.uniform(key, (start.size, MAX_TRIALS + 2))

    def log_ratio(new: Evaluation, old: Evaluation) -> jax.Array:
        # Only a difference of log likelihoods, taken in float64, is small enough for a float32.
        likelihood = call_host(
            lambda out, *operands: out.fill(log_likelihood_ratio(layout, *operands)),
            jax.ShapeDtypeStruct((), start.dtype),
            tallies,
            new.hyperparameters,
            old.hyperparameters,
        )
        return likelihood + (new.log_prior - old.log_prior) + (new.log_jacobian - old.log_jacobian)

    def update(index: int, current: tuple[jax.Array, Evaluation]) -> tuple[jax.Array, Evaluation]:
        point, here = current
        log_height = jnp.log1p(-uniforms[index, -1])

        def shrink(search: _Search) -> _Search:
            x = search.low + uniforms[index, search.trials] * (search.high - search.low)
            trial = point.at[index].set(x)
            there = program.evaluate(unravel(trial))
            return _Search(
                search.trials + 1,
                jnp.where(x < point[index], x, search.low),
                jnp.where(x < point[index], search.high, x),
                log_ratio(there, here) >= log_height,
                trial,
                there,
            )

        low = point[index] - WIDTH * uniforms[index, -2]
        search = lax.while_loop(
            lambda search: ~search.found & (search.trials < MAX_TRIALS),
            shrink,
            _Search(jnp.array(0), low, low + WIDTH, jnp.array(False), point, here),
        )
        found = (search.point, search.evaluation)
        return jax.tree.map(lambda new, old: jnp.where(search.found, new, old), found, current)

    point, evaluation = lax.fori_loop(0, start.size, update, (start, evaluation))
    return unravel(point), evaluation
