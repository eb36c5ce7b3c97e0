"""Distributions whose hidden structure a dynamic program sums out on the host.

`HiddenMarkov` sums out the tags of a text. `Marginalized` takes any other dynamic program.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from numpyro.distributions import Distribution, constraints

from ppl_pos.hmm import forward_backward
from ppl_pos.hmm.tables import Tables
from ppl_pos.measures.library import HasPyroTwin
from ppl_pos.measures.multinomials import LogLinear
from ppl_pos.measures.token_sites import (
    MarginalizedSite,
    not_a_table,
    require_normalized,
    tables_of,
)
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


class HiddenMarkov(MarginalizedSite, HasPyroTwin, Distribution):
    """The distribution of the words of all tokens under an HMM, with the tags summed out.

    Its value is one array of word ids in corpus order, and its `log_prob` has a gradient.

    Args:
        transitions: A `log_linear` measure, or an array of log probabilities. With K tags, it has
            two or more axes of size K + 1, the earliest tag first and the next tag last. Tag K is
            the sentence boundary.
        emissions: A `log_linear` or `neural` measure, or an array of log probabilities with a row
            for each tag and a column for each word.
        lengths: The number of tokens in each sentence.

    Examples:
        >>> import numpy as np
        >>> from ppl_pos.measures import HiddenMarkov
        >>> transitions = np.log(np.full((3, 3), 1 / 3))  # two tags and the boundary
        >>> emissions = np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> hmm = HiddenMarkov(transitions, emissions, lengths=[2])
        >>> round(float(np.exp(hmm.log_prob(np.array([0, 1])))), 3)  # 1 / 27
        0.037
    """

    def __init__(self, transitions: Any, emissions: Any, lengths: ArrayLike) -> None:
        super().__init__(event_shape=self._declare(transitions, emissions, lengths))

    @property
    def support(self) -> constraints.Constraint:
        last_word = self._logs[1].shape[1] - 1
        return constraints.independent(constraints.integer_interval(0, last_word), 1)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        """Return log p(words, ends of sentences).

        Its gradient in a log table is the expected count.
        """
        if np.ndim(value) > 1:
            return jax.lax.map(self.log_prob, jnp.asarray(value))

        return log_likelihood(self._expect, (self._logs[0], self._logs[1].T), value)

    def marginals(self, words: ArrayLike) -> jax.Array:
        """Return the probability of each tag (column) for each token (row), given its sentence.

        Args:
            words: A word id for each token.

        Examples:
            >>> import numpy as np
            >>> from ppl_pos.measures import HiddenMarkov
            >>> transitions = np.log(np.full((3, 3), 1 / 3))  # two tags and the boundary
            >>> emissions = np.log([[0.9, 0.1], [0.1, 0.9]])
            >>> hmm = HiddenMarkov(transitions, emissions, lengths=[2])
            >>> [round(p, 2) for p in hmm.marginals(np.array([1, 0]))[0].tolist()]
            [0.1, 0.9]
        """

        def fill(out: NDArray, tables: Tables, words: NDArray) -> None:
            out[...] = forward_backward.marginals(tables, words, self._lengths)

        shape = jax.ShapeDtypeStruct((*self.event_shape, len(self._logs[1])), self._logs[1].dtype)
        return self._on_host(fill, shape, jax.lax.stop_gradient(self._logs), words)

    def decode(self, words: ArrayLike, *, viterbi: bool = False) -> jax.Array:
        """Return the most probable tag of each token.

        Args:
            words: A word id for each token.
            viterbi: Whether to choose the most probable sequence of tags for each sentence instead.

        Examples:
            >>> import numpy as np
            >>> from ppl_pos.measures import HiddenMarkov
            >>> transitions = np.log(np.full((3, 3), 1 / 3))  # two tags and the boundary
            >>> emissions = np.log([[0.9, 0.1], [0.1, 0.9]])
            >>> hmm = HiddenMarkov(transitions, emissions, lengths=[2])
            >>> hmm.decode(np.array([1, 0])).tolist()
            [1, 0]
        """

        def fill(out: NDArray, tables: Tables, words: NDArray) -> None:
            out[...] = forward_backward.decode(tables, words, self._lengths, viterbi)

        shape = jax.ShapeDtypeStruct(self.event_shape, jnp.int32)
        return self._on_host(fill, shape, jax.lax.stop_gradient(self._logs), words)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw word ids for sentences of the given lengths."""

        def fill(out: NDArray, tables: Tables, seed: NDArray) -> None:
            self._draw(tables, np.random.default_rng(seed), out)

        shape = jax.ShapeDtypeStruct(self.shape(sample_shape), jnp.int32)
        return self._on_host(fill, shape, self._logs, jax.random.key_data(key))

    def _expect(self, logs: tuple[NDArray, ...], words: NDArray) -> tuple[float, tuple]:
        """Return the log likelihood and the expected counts.

        The emissions come as [word types, K], which is how the forward-backward reads them.
        """
        tables = tables_of(logs[0], logs[1].T, self._allowed)
        total, (transitions, emissions) = forward_backward.expect(tables, words, self._lengths)
        return total, (transitions, emissions.data.reshape(logs[1].shape))

    def _on_host(self, fill: Callable, outputs: Any, logs: tuple, operand: ArrayLike) -> Any:
        """Call `fill(outputs, tables, operand)` on NumPy arrays."""

        def callback(
            outputs: Any, transitions: NDArray, emissions: NDArray, value: NDArray
        ) -> None:
            with np.errstate(all="ignore"):
                fill(outputs, tables_of(transitions, emissions.T, self._allowed), value)

        return call_host(callback, outputs, logs[0], logs[1].T, jnp.asarray(operand))

    def _log_table(self, name: str, measure: Any) -> jax.Array:
        if isinstance(measure, LogLinear):
            return measure.log_probs
        if not isinstance(measure, jax.Array | np.ndarray | list):
            raise not_a_table(name, measure)
        if not isinstance(measure, jax.core.Tracer):
            require_normalized(name, measure)
        return jnp.asarray(measure, float)
