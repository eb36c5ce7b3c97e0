"""The two sites of a hidden Markov model, with their random measures integrated out."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ppl_pos.measures.hierarchy import PitmanYor, require_random


class _Collapsed(Distribution):
    """One value for each token, drawn from a measure that is integrated out."""

    measure: PitmanYor

    def log_prob(self, value: jax.Array, intermediates: Any = None) -> jax.Array:
        """NaN, with a warning. An error would stop ArviZ's converter, which asks by default."""
        warnings.warn(
            f"{type(self).__name__}.log_prob is NaN: it is a sum over all seatings, with no closed "
            "form. Sample with a kernel of ppl_pos.inference, which reports `log_joint`, and pass "
            "log_likelihood=False to ArviZ.",
            stacklevel=2,
        )
        return jnp.full(jnp.shape(value)[:-1], jnp.nan)


class TagSequence(_Collapsed):
    """The tags of all tokens: [tokens], in corpus order."""

    def __init__(self, transitions: PitmanYor, lengths: ArrayLike) -> None:
        require_random(transitions, "tags", "TagSequence")
        self.measure, self.lengths = transitions, np.asarray(lengths)
        self.num_tags = transitions.uniform.size - 1
        super().__init__(event_shape=(int(self.lengths.sum()),))

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self.num_tags - 1), 1)


class Emission(_Collapsed):
    """The words of all tokens, each drawn from the measure of its tag: [tokens]."""

    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, emissions: PitmanYor, tags: jax.Array) -> None:
        require_random(emissions, "words", "Emission")
        self.measure, self.tags = emissions, tags
        super().__init__(event_shape=jnp.shape(tags)[-1:])
