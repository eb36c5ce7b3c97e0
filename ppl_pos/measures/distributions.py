"""The NumPyro distributions of tags and words, with their random measures integrated out."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.gibbs_hooks import attached_density, starting_gibbs
from ppl_pos.measures.hierarchy import PitmanYor
from ppl_pos.measures.library import NUMPYRO_HANDLERS, HasPyroTwin
from ppl_pos.measures.token_sites import SampleCall, TagsSite, WordsSite, WordTagsSite, draw_last
from ppl_pos.runtime.no_likelihood import USE_COMPARE, NoNumber, no_likelihoods


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class NoDensity(NoNumber):
    """What `log_prob` gives for a collapsed site, whose density has no closed form.

    NumPyro, Pyro and ArviZ ask for it even if they will not compute with it: to draw a program's
    graph, or to convert its draws. So asking works, and computing fails with the reason.
    """

    distribution: str
    inputs: Any  # an array in the density's shape, computed from all that the density depends on

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.inputs.shape)

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedProgramError(repr(self))

    __jax_array__ = __getitem__ = detach = expand = item = mean = reshape = sum = refuse

    @classmethod
    def __torch_function__(cls, *args: Any, **kwargs: Any) -> NoReturn:
        cls("a collapsed site", None).refuse()

    def __array__(self, *args: Any, **kwargs: Any) -> NDArray[np.object_]:
        """Warn, and give ArviZ's converters a placeholder. That of ArviZ 0.23 asks by default."""
        warnings.warn(
            f"{USE_COMPARE}. To convert without it, pass log_likelihood=False", stacklevel=2
        )
        return no_likelihoods(self.shape)

    def __iter__(self) -> Iterator[str]:
        """Yield the names of the sites behind it, which NumPyro puts here to draw a graph."""
        return iter(self.inputs) if isinstance(self.inputs, frozenset) else self.refuse()

    def __repr__(self) -> str:
        return (
            f"The log_prob of {self.distribution} has no closed form: it is a sum over all "
            "seatings. Sample with TypeGibbs or TokenGibbs, which report `log_joint`; NUTS can run "
            "beside them in numpyro.infer.Gibbs. To compare models, use ppl_pos.compare"
        )

    def tree_flatten(self) -> tuple[tuple[Any], str]:
        return (self.inputs,), self.distribution

    @classmethod
    def tree_unflatten(cls, distribution: str, leaves: tuple[Any]) -> "NoDensity":
        return cls(distribution, *leaves)


def stacked_hyperparameters(measures: Iterable[PitmanYor]) -> jax.Array:
    """Return [hyper groups, 2] the discounts and concentrations of the measures, in order."""
    pairs = (jnp.broadcast_arrays(m.discount, m.concentration) for m in measures)
    return jnp.vstack([jnp.zeros((0, 2)), *(jnp.stack(pair, -1) for pair in pairs)])


def _earlier_word_tags() -> jax.Array | None:
    """Return the value of a `WordTags` site that the running program has drawn, if any.

    A program that has one must observe its `TagSequence` at those tags.
    """
    traces = (handler.trace for handler in NUMPYRO_HANDLERS if isinstance(handler, handlers.trace))
    sites = (site for trace in traces for site in trace.values())
    return next((site["value"] for site in sites if isinstance(site.get("fn"), WordTagsSite)), None)


class _Collapsed(HasPyroTwin, Distribution):
    """Many draws from a measure that is integrated out."""

    measure: PitmanYor
    _calls_so_far: Callable

    def __init__(self, event_shape: tuple[int, ...]) -> None:
        self._given_seating = attached_density()
        # To draw a graph, NumPyro replaces an observed value, and so loses what it was made from.
        self._observed = _earlier_word_tags() if isinstance(self, TagsSite) else None
        super().__init__(event_shape=event_shape)

    def log_prob(self, value: jax.Array, intermediates: Any = None) -> Any:
        """Return a placeholder that raises an error if it is computed with.

        Beside a collapsed kernel in `Gibbs`, it is the density given that kernel's seating.
        """
        if self._given_seating:
            return self._given_seating(self.measure)
        if starting_gibbs():  # there is no seating yet, and Gibbs refreshes its blocks afterwards
            return jnp.zeros(())
        inputs = stacked_hyperparameters(self.measure.hierarchy).sum() + jnp.sum(value, -1)
        computed = (covariate.ids for covariate in self.measure.computed)
        for other in (getattr(self, "tags", None), self._observed, *computed):
            inputs += 0 if other is None else jnp.sum(other)
        return NoDensity(type(self).__name__, inputs)

    def _on_host(self, key: jax.Array, sample_shape: tuple[int, ...], *tags: Any) -> jax.Array:
        """Draw with NumPy, on concrete values."""
        hyperparameters, shape = (
            stacked_hyperparameters(self.measure.hierarchy),
            self.shape(sample_shape),
        )
        computed = [covariate.ids for covariate in self.measure.computed]
        call = SampleCall(jax.random.key_data(key), hyperparameters, computed, list(tags))
        sites, calls = zip(*self._calls_so_far(call), strict=True)

        def callback(*calls: SampleCall) -> np.ndarray:
            draws = draw_last(sites, calls, int(np.prod(sample_shape)))
            return np.array(draws, np.int32).reshape(shape)

        result = jax.ShapeDtypeStruct(shape, jnp.int32)
        return jax.pure_callback(callback, result, *calls, vmap_method="sequential")


class _OverTags(_Collapsed):
    num_tags: int

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self.num_tags - 1), 1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw the measure, and then the tags from it."""
        return self._on_host(key, sample_shape)


class TagSequence(TagsSite, _OverTags):
    """The distribution of the tags of all tokens, as one array in corpus order.

    To give each word one tag, observe it at the words' own tags: `obs=word_tags[corpus.words]`.

    Args:
        transitions: A `pitman_yor` measure over tags.
        lengths: The number of tokens in each sentence.

    Examples:
        >>> import jax
        >>> from ppl_pos.measures import TAG, TagSequence, pitman_yor, uniform_tags
        >>> bigram = pitman_yor("bigram", uniform_tags(3), [TAG[-1]], discount=0.5, concentration=1)
        >>> TagSequence(bigram, lengths=[2, 3]).sample(jax.random.key(0)).shape
        (5,)
    """

    def __init__(self, transitions: PitmanYor, lengths: ArrayLike) -> None:
        super().__init__(event_shape=self._declare(transitions, lengths))


class WordTags(WordTagsSite, _OverTags):
    """The distribution of one tag for each word of a vocabulary, all drawn from one measure.

    Args:
        prior: A `pitman_yor` measure over tags, which can be given covariates with a value for
            each word. It never draws the boundary.
        corpus: The text whose words get tags. With `corpus.covariate("lemma")`, its lemmas do.

    Examples:
        >>> import jax
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.measures import WordTags, pitman_yor, uniform_tags
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> prior = pitman_yor("prior", uniform_tags(2), discount=0.0, concentration=1.0)
        >>> word_tags = WordTags(prior, corpus).sample(jax.random.key(0))
        >>> word_tags.shape, word_tags[corpus.words].shape
        ((3,), (4,))
    """

    def __init__(self, prior: PitmanYor, corpus: Corpus) -> None:
        super().__init__(event_shape=self._declare(prior, corpus))


class Emission(WordsSite, _Collapsed):
    """The distribution of words or their features, each drawn from the measure of its tag.

    Args:
        emissions: A `pitman_yor` measure over words.
        tags: The tag that emits each word: the value of a `TagSequence` or of `WordTags`, or an
            array that is computed from latent sites, as `word_tags[corpus.words]` or `tags // 2`.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos import Corpus, measures as m
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> transition = m.pitman_yor("t", m.uniform_tags(2), discount=0.0, concentration=1.0)
        >>> with handlers.seed(rng_seed=0):
        ...     emission = m.pitman_yor("emission", m.uniform_words(corpus), given=[m.TAG[0]])
        ...     tags = m.sample("tags", m.TagSequence(transition, corpus.lengths))
        ...     words = m.sample("words", m.Emission(emission, tags))
        >>> [len(sentence) for sentence in corpus.decode(words)]
        [2, 2]
    """

    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, emissions: PitmanYor, tags: jax.Array) -> None:
        super().__init__(event_shape=self._declare(emissions, tags))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw word ids, which `Corpus.decode` turns into text, new spellings included."""
        return self._on_host(key, sample_shape, self.tags)
