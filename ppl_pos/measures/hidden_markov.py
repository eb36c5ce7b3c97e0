"""The words of a text under a hidden Markov model, with the tags summed out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from numpyro.distributions import Distribution, constraints
from scipy.special import logsumexp

from ppl_pos.bridge import call_host
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.hmm import paths
from ppl_pos.hmm.tables import Tables, all_stored
from ppl_pos.measures.forward_tags import draw_from_table
from ppl_pos.measures.multinomials import LogLinear


class HiddenMarkov(Distribution):
    """The words of all tokens: [tokens], in corpus order. `log_prob` has a gradient.

    Args:
        transitions: a `log_linear` measure, or log probabilities: [K + 1] on each of two or more
            axes, the earliest tag first and the next tag last. Tag K is the sentence boundary.
        emissions: a `log_linear` measure, or log probabilities: [K, word types].
        lengths: [sentences] how many tokens each has.
    """

    def __init__(
        self,
        transitions: LogLinear | ArrayLike,
        emissions: LogLinear | ArrayLike,
        lengths: ArrayLike,
    ) -> None:
        self._transitions, self._emissions = transitions, emissions
        self._logs = (_log_table("transitions", transitions), _log_table("emissions", emissions))
        self._lengths = np.asarray(lengths)
        self._allowed: NDArray[np.bool_] | None = None  # [word types, K] the taggings to sum over
        ngrams, words = (table.shape for table in self._logs)
        if len(words) != 2 or len(ngrams) < 2 or set(ngrams) != {words[0] + 1}:
            raise UnsupportedProgramError(
                "HiddenMarkov takes transitions of shape [K + 1, K + 1], or with more such axes, "
                f"and emissions of shape [K, word types], not {list(ngrams)} and {list(words)}"
            )
        super().__init__(event_shape=(int(self._lengths.sum()),))

    @property
    def support(self) -> constraints.Constraint:
        last_word = self._logs[1].shape[1] - 1
        return constraints.independent(constraints.integer_interval(0, last_word), 1)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        """log p(words, ends of sentences). Its gradient in a log table is the expected count."""
        if np.ndim(value) > 1:
            return jax.lax.map(self.log_prob, jnp.asarray(value))

        def forward(logs: tuple, words: jax.Array) -> tuple[jax.Array, tuple]:
            shapes = ((), logs[0].shape, logs[1].shape[::-1])
            outputs = tuple(jax.ShapeDtypeStruct(shape, logs[0].dtype) for shape in shapes)
            total, transitions, emissions = self._on_host(self._expect, outputs, logs, words)
            return total, (transitions, emissions.T)

        summed = jax.custom_vjp(lambda logs, words: forward(logs, words)[0])
        summed.defvjp(forward, lambda counts, scale: ((scale * counts[0], scale * counts[1]), None))
        return summed(self._logs, jnp.asarray(value))

    def marginals(self, words: ArrayLike) -> jax.Array:
        """[tokens, K] p(tag | sentence)."""

        def fill(out: NDArray, tables: Tables, words: NDArray) -> None:
            out[...] = paths.marginals(tables, words, self._lengths)

        shape = jax.ShapeDtypeStruct((*self.event_shape, len(self._logs[1])), self._logs[1].dtype)
        return self._on_host(fill, shape, jax.lax.stop_gradient(self._logs), words)

    def decode(self, words: ArrayLike, *, viterbi: bool = False) -> jax.Array:
        """[tokens] each token's most probable tag, or the most probable sequence if `viterbi`."""

        def fill(out: NDArray, tables: Tables, words: NDArray) -> None:
            out[...] = paths.decode(tables, words, self._lengths, viterbi)

        shape = jax.ShapeDtypeStruct(self.event_shape, jnp.int32)
        return self._on_host(fill, shape, jax.lax.stop_gradient(self._logs), words)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Word ids for sentences of the given lengths."""

        def fill(out: NDArray, tables: Tables, seed: NDArray) -> None:
            rng, emissions = np.random.default_rng(seed), tables.normalized().emissions.toarray()
            for words in out.reshape(-1, *self.event_shape):
                tags = draw_from_table(tables.transitions, rng, self._lengths)
                for tag in np.unique(tags):
                    count = np.sum(tags == tag)
                    words[tags == tag] = rng.choice(len(emissions), count, p=emissions[:, tag])

        shape = jax.ShapeDtypeStruct(self.shape(sample_shape), jnp.int32)
        return self._on_host(fill, shape, self._logs, jax.random.key_data(key))

    def _expect(self, outputs: tuple, tables: Tables, words: NDArray) -> None:
        total, transitions, emissions = outputs
        total[...], counts = paths.expect(tables, words, self._lengths)
        transitions[...] = counts.transitions
        emissions[...] = counts.emissions.data.reshape(emissions.shape)

    def _on_host(self, fill: Callable, outputs: Any, logs: tuple, operand: ArrayLike) -> Any:
        """Call `fill(outputs, tables, operand)` on NumPy arrays."""

        def callback(
            outputs: Any, transitions: NDArray, emissions: NDArray, value: NDArray
        ) -> None:
            with np.errstate(all="ignore"):  # a sampler's wild proposal is its own to reject
                fill(outputs, tables_of(transitions, emissions.T, self._allowed), value)

        return call_host(callback, outputs, logs[0], logs[1].T, jnp.asarray(operand))


def tables_of(log_transitions: NDArray, log_emissions: NDArray, allowed: NDArray | None) -> Tables:
    """In float64, with every tag stored for every word."""
    emissions = np.exp(log_emissions.T, dtype=np.float64, order="C")
    emissions = emissions if allowed is None else emissions * allowed
    return Tables(np.exp(log_transitions, dtype=np.float64), all_stored(emissions))


def require_normalized(name: str, log_table: ArrayLike) -> None:
    with np.errstate(all="ignore"):
        totals = np.exp(logsumexp(np.asarray(log_table, np.float64), axis=-1))
    if np.any(abs(totals - 1) > 1e-3):
        raise UnsupportedProgramError(
            f"HiddenMarkov takes the {name} as log probabilities that sum to 1 along the last "
            f"axis, but one row sums to {totals.flat[np.nanargmax(abs(totals - 1))]:g}"
        )


def _log_table(name: str, measure: Any) -> jax.Array:
    if isinstance(measure, LogLinear):
        return measure.log_probs
    if not isinstance(measure, jax.Array | np.ndarray | list):
        raise UnsupportedProgramError(
            f"HiddenMarkov takes {name} from log_linear, or an array of log probabilities, not a "
            f"{type(measure).__name__}"
        )
    if not isinstance(measure, jax.core.Tracer):
        require_normalized(name, measure)
    return jnp.asarray(measure, float)
