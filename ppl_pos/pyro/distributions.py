"""What the classes of `ppl_pos.measures` become while a program runs under Pyro.

Two handlers change what a `HiddenMarkov` sums over: fewer sentences, or fewer taggings.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from pyro.distributions import TorchDistribution, constraints
from pyro.ops.provenance import extract_provenance
from pyro.poutine.messenger import Messenger
from scipy import sparse
from torch.autograd.function import once_differentiable

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Features, Template, extract, feature_matrix
from ppl_pos.errors import InputError
from ppl_pos.hmm import forward_backward
from ppl_pos.hmm.tables import Tables
from ppl_pos.measures import multinomials
from ppl_pos.measures.distributions import NoDensity
from ppl_pos.measures.hierarchy import PitmanYor
from ppl_pos.measures.library import register_for_pyro
from ppl_pos.measures.token_sites import (
    MarginalizedSite,
    SampleCall,
    TagsSite,
    WordsSite,
    WordTagsSite,
    draw_last,
    not_a_table,
    require_normalized,
    tables_of,
)
from ppl_pos.pyro.networks import Neural
from ppl_pos.pyro.tensors import as_array, as_ids, new_generator, new_seed

_extract = lru_cache(64)(extract)  # Pyro runs a program anew at every step


def stacked_hyperparameters(measures: Iterable[PitmanYor]) -> torch.Tensor:
    """Return [groups, 2] the discounts and concentrations of the measures, one after another."""
    dtype, rows = torch.get_default_dtype(), [torch.zeros(0, 2)]
    for measure in measures:
        pair = [torch.as_tensor(x, dtype=dtype) for x in (measure.discount, measure.concentration)]
        rows.append(torch.stack(torch.broadcast_tensors(*pair) if measure.per else pair, -1))
    return torch.vstack(rows)


@extract_provenance.register
def _provenance_of(density: NoDensity) -> tuple[NoDensity, frozenset]:
    """Tell Pyro which sites a collapsed density depends on, so that it can draw the graph."""
    inputs, provenance = extract_provenance(density.inputs)
    return NoDensity(density.distribution, inputs), provenance


class _OverTokens(TorchDistribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, event_shape: tuple[int, ...]) -> None:
        super().__init__(event_shape=torch.Size(event_shape), validate_args=False)


class _Collapsed(_OverTokens):
    """A collapsed site under Pyro. It can be simulated, but only the kernels know its density."""

    measure: PitmanYor
    _calls_so_far: Callable
    _observed: Any = None  # as `sample` was given it: Pyro's graph forgets where that came from

    def log_prob(self, value: ArrayLike) -> NoDensity:
        # Not through `as_tensor`, which would forget where a tensor came from.
        parts = [x for m in self.measure.hierarchy for x in (m.discount, m.concentration)]
        parts += [value, getattr(self, "tags", None), self._observed]
        parts += [context.ids for context in self.measure.computed]
        sums = (part.sum() for part in parts if isinstance(part, torch.Tensor))
        return NoDensity(type(self).__name__, sum(sums, torch.zeros(np.shape(value)[:-1])))

    def sample(self, sample_shape: Sequence[int] = ()) -> torch.Tensor:
        hyperparameters = as_array(stacked_hyperparameters(self.measure.hierarchy))
        computed = [as_ids(context.ids) for context in self.measure.computed]
        tags = [as_ids(self.tags)] if isinstance(self, WordsSite) else []
        calls = self._calls_so_far(SampleCall(new_seed(), hyperparameters, computed, tags))
        sites, made = zip(*calls, strict=True)
        draws = draw_last(sites, made, int(np.prod(sample_shape)))
        return torch.as_tensor(np.array(draws, np.int64)).reshape(self.shape(tuple(sample_shape)))


@register_for_pyro
class TagSequence(TagsSite, _Collapsed):
    def __init__(self, transitions: PitmanYor, lengths: ArrayLike) -> None:
        super().__init__(self._declare(transitions, lengths))


@register_for_pyro
class WordTags(WordTagsSite, _Collapsed):
    def __init__(self, prior: PitmanYor, corpus: Corpus) -> None:
        super().__init__(self._declare(prior, corpus))


@register_for_pyro
class Emission(WordsSite, _Collapsed):
    def __init__(self, emissions: PitmanYor, tags: torch.Tensor) -> None:
        super().__init__(self._declare(emissions, tags))


@register_for_pyro
class LogLinear(multinomials.LogLinear):
    @staticmethod
    def _blocks_of(outcomes: Sequence[Any], templates: Sequence[Template]) -> tuple[Features, ...]:
        try:
            hash((outcomes := tuple(outcomes), *templates))
        except TypeError:
            return tuple(extract(outcomes, template) for template in templates)
        return tuple(_extract(outcomes, template) for template in templates)

    @cached_property
    def scores(self) -> torch.Tensor:
        scores = SparseProduct.apply(feature_matrix(self.blocks), self.weights).movedim(0, -1)
        scores = scores if self.offset is None else scores + torch.as_tensor(self.offset).to(scores)
        return scores + self.base.scores if self.base else scores

    @cached_property
    def log_probs(self) -> torch.Tensor:
        if self.groups is None:
            return self.scores.log_softmax(-1)
        groups = torch.as_tensor(self.groups, device=self.scores.device).expand_as(self.scores)
        empty = self.scores.new_zeros(*groups.shape[:-1], self.groups.max() + 1)
        highest = empty.scatter_reduce(-1, groups, self.scores.detach(), "amax", include_self=False)
        scores = self.scores - highest.gather(-1, groups)
        return scores - empty.scatter_add(-1, groups, scores.exp()).log().gather(-1, groups)


@register_for_pyro
class HiddenMarkov(MarginalizedSite, _OverTokens):
    """`ppl_pos.measures.HiddenMarkov` under Pyro.

    The tables can be on any device. The sum over taggings runs on the CPU.
    """

    def __init__(self, transitions: Any, emissions: Any, lengths: ArrayLike) -> None:
        super().__init__(self._declare(transitions, emissions, lengths))

    def log_prob(self, value: ArrayLike) -> torch.Tensor:
        words = as_ids(value)
        if words.ndim > 1:
            return torch.stack([self.log_prob(row) for row in words])
        present, words = np.unique(words, return_inverse=True)  # a minibatch has few of them
        if not 0 <= present[0] <= present[-1] < self._logs[1].shape[1]:
            raise forward_backward.bad_word_ids(self._lengths, self._logs[1].shape[1])
        allowed = None if self._allowed is None else self._allowed[present]
        logs = self._logs[0], self._logs[1][:, present]
        return _LogLikelihood.apply(*logs, allowed, words, self._lengths)

    def marginals(self, words: ArrayLike) -> torch.Tensor:
        marginals = forward_backward.marginals(self._tables(), as_ids(words), self._lengths)
        return torch.as_tensor(marginals).to(self._logs[1])

    def decode(self, words: ArrayLike, *, viterbi: bool = False) -> torch.Tensor:
        tags = forward_backward.decode(self._tables(), as_ids(words), self._lengths, viterbi)
        return torch.as_tensor(tags, device=self._logs[1].device).long()

    def sample(self, sample_shape: Sequence[int] = ()) -> torch.Tensor:
        words = np.empty(self.shape(torch.Size(sample_shape)), np.int64)
        self._draw(self._tables(), new_generator(), words)
        return torch.as_tensor(words, device=self._logs[1].device)

    def _tables(self) -> Tables:
        return tables_of(as_array(self._logs[0]), as_array(self._logs[1]), self._allowed)

    def _log_table(self, name: str, measure: Any) -> torch.Tensor:
        if isinstance(measure, LogLinear | Neural):
            return measure.log_probs
        if not isinstance(measure, torch.Tensor | np.ndarray | list):
            raise not_a_table(name, measure)
        table = torch.as_tensor(measure)
        if not table.requires_grad:
            require_normalized(name, as_array(table))
        return table


class SparseProduct(torch.autograd.Function):
    """The product of a SciPy sparse matrix and a tensor's first axis, with a gradient."""

    @staticmethod
    def forward(context: Any, matrix: sparse.sparray, dense: torch.Tensor) -> torch.Tensor:
        context.matrix = matrix
        product = matrix @ as_array(dense).reshape(len(dense), -1)
        return torch.as_tensor(product).to(dense).reshape(-1, *dense.shape[1:])

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, SparseProduct.apply(context.matrix.T, cotangent)


class _LogLikelihood(torch.autograd.Function):
    """log p(words, ends of sentences). Its gradient in a log table is the expected count."""

    @staticmethod
    def forward(
        context: Any,
        transitions: torch.Tensor,
        emissions: torch.Tensor,
        allowed: NDArray | None,
        words: NDArray,
        lengths: NDArray,
    ) -> torch.Tensor:
        with np.errstate(all="ignore"):  # a sampler's wild proposal is its own to reject
            tables = tables_of(as_array(transitions), as_array(emissions), allowed)
            total, counts = forward_backward.expect(tables, words, lengths)
        context.save_for_backward(
            torch.as_tensor(counts.transitions).to(transitions),
            torch.as_tensor(counts.emissions.data.reshape(emissions.shape[::-1]).T).to(emissions),
        )
        # Made from both tables, so that Pyro's graph of the program has an edge from each.
        return emissions.new_tensor(total) + transitions.new_zeros(()).to(emissions)

    @staticmethod
    @once_differentiable
    def backward(context: Any, scale: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return *(scale * counts for counts in context.saved_tensors), None, None, None


def minibatch(model: Callable, tokens: int = 10_000) -> Callable:
    """Wrap a model so that each call observes only a random sample of the sentences.

    The site is scaled up, so the log density and its gradient are unbiased.

    Args:
        model: A Pyro program with a `HiddenMarkov` site.
        tokens: Roughly how many tokens to observe in each call.

    Examples:
        >>> import pyro
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import feature_hmm
        >>> from ppl_pos.pyro import minibatch
        >>> corpus = Corpus.from_sentences([["the", "dog"]] * 50)
        >>> trace = pyro.poutine.trace(minibatch(feature_hmm, tokens=10)).get_trace(corpus, 2)
        >>> len(trace.nodes["words"]["value"])
        10
    """
    if tokens < 1:
        raise InputError(f"a minibatch needs at least one token, not {tokens}")
    return _Minibatch(tokens)(model)


class _Minibatch(Messenger):
    def __init__(self, tokens: int) -> None:
        self._tokens = tokens

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        if not (isinstance(site["fn"], HiddenMarkov) and site["is_observed"]):
            return
        lengths = site["fn"]._lengths
        count = max(1, round(self._tokens / lengths.mean()))
        if count < len(lengths):
            chosen = np.zeros(len(lengths), bool)
            chosen[new_generator().choice(len(lengths), count, replace=False)] = True
            site["value"] = torch.from_numpy(as_ids(site["value"])[np.repeat(chosen, lengths)])
            site["fn"] = batch = copy.copy(site["fn"])
            batch._lengths, batch._event_shape = lengths[chosen], site["value"].shape
            site["scale"] = site["scale"] * len(lengths) / count


class Restricted(Messenger):
    """A handler that sums only over the taggings which a dictionary allows."""

    def __init__(self, allowed: NDArray | None) -> None:
        self._allowed = allowed

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        if isinstance(site["fn"], HiddenMarkov):
            site["fn"] = copy.copy(site["fn"])
            site["fn"]._allowed = self._allowed
            if isinstance(site["value"], np.ndarray):  # which Pyro's NUTS cannot observe
                site["value"] = torch.from_numpy(site["value"])
