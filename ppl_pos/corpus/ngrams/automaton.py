"""A back-off language model as an automaton with failure arcs (Allauzen et al. 2003).

A state is a context, and an arc is an n-gram. A state's failure arc leads to its context less the
first word, and is taken only for a word that has no arc of its own. State 0 is the empty context.
An arc that ends a sentence leads back to the start.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.ngrams.grams import Grams, find
from ppl_pos.errors import InputError

_NO_ROOM = 1e-9  # with less probability left over, a state does not back off
_LEAST_SHARE = 1e-6  # of its count that an arc keeps, so that no state is a dead end
_TOLERANCE = 1e-12  # the total change at which the relaxation has converged
_UNREACHED = 1e-100  # the guess decays there, and 1 / weight would in the end overflow
_MOST_SWEEPS = 20_000
_STEP = 0.8  # damps the relaxation, which would circle for ever where all sentences have one length


@dataclass(frozen=True, eq=False, repr=False)
class Automaton:
    """A back-off model's arcs, sorted by source, and states, sorted by length of context."""

    words: NDArray[np.int32]  # [arcs] the last is the boundary: arc w reads word w from state 0
    sources: NDArray[np.int64]  # [arcs]
    targets: NDArray[np.int64]  # [arcs]
    parents: NDArray[np.int64]  # [arcs] that of the same word where its source fails to, or -1
    failures: NDArray[np.int64]  # [states] or -1 for state 0
    first_of_length: NDArray[np.int64]  # [order + 1] the first state with so many words
    probabilities: NDArray[np.float64]  # [arcs] c(word | context)
    backoffs: NDArray[np.float64]  # [states] the weight of the failure arc
    guess: NDArray  # [states] how often each is reached, to start the relaxation

    @classmethod
    def from_counts(cls, orders: Sequence[Grams]) -> "Automaton":
        """Estimate an automaton from n-gram counts.

        orders: counts from unigrams up, each at least the sum of those that extend it.

        A token is put down to the longest n-gram that ends in it, so a shorter one is left with
        the tokens that no longer one explains. What a context's n-grams do not cover backs off.
        """
        shape, context_arcs = _connect(orders)
        counts = np.concatenate([grams.values for grams in orders]).astype(float)
        longer = shape.parents >= 0
        explained = np.bincount(shape.parents[longer], counts[longer], len(counts))
        unexplained = np.maximum(counts - explained, _LEAST_SHARE * counts)
        uncovered = np.maximum(counts[context_arcs] - shape._by_state(counts), 0)
        uncovered[0] = 0
        probabilities = unexplained / (shape._by_state(unexplained) + uncovered)[shape.sources]
        guess = np.bincount(shape.targets, unexplained, len(uncovered))
        return replace(shape, guess=guess)._normalized(probabilities)

    @classmethod
    def from_probabilities(cls, orders: Sequence[Grams]) -> "Automaton":
        """Build an automaton whose failure arcs make each state's probabilities sum to 1."""
        shape, _ = _connect(orders)
        return shape._normalized(np.concatenate([grams.values for grams in orders]))

    @cached_property
    def boundary(self) -> int:
        return int(self.words.max())

    @property
    def start(self) -> int:
        return int(self.targets[self.boundary])

    @cached_property
    def flows(self) -> NDArray[np.float64]:
        """How often a sentence takes each of the [arcs], on average.

        The automaton has cycles, so the forward weights are found by relaxation (Smith and Eisner
        2012, footnote 10). Sentences start as often as they end, so no weight is lost on the way.
        """
        arrivals, change = self.guess / self.guess.sum(), np.inf
        for _ in range(_MOST_SWEEPS):
            arrivals[arrivals < _UNREACHED] = 0
            flows = self._leave(arrivals)
            step = np.bincount(self.targets, flows, len(arrivals)) / flows.sum() - arrivals
            if (change := np.abs(step).sum()) < _TOLERANCE:
                break
            arrivals += _STEP * step
        ends = flows[self.words == self.boundary].sum()
        if change > 1e-6 or ends < 1e-9:
            raise InputError("under these n-grams, sentences all but never come to an end")
        return flows / ends

    def _leave(self, arrivals: NDArray) -> NDArray[np.float64]:
        """Return the flow on the [arcs], given the weight that word arcs bring to each state.

        All of a state's weight fails, and is then taken back from the words that it has itself.
        """
        present, edges = arrivals.copy(), self.first_of_length
        for first, end in zip(edges[-2:0:-1], edges[:1:-1], strict=True):
            failing = present[first:end] * self.backoffs[first:end]
            present += np.bincount(self.failures[first:end], failing, len(present))
        longer = slice(self.boundary + 1, None)
        failed = (present * self.backoffs)[self.sources[longer]]
        barred = np.bincount(self.parents[longer], failed, len(self.words))
        return self.probabilities * np.maximum(present[self.sources] - barred, 0)

    def _by_state(self, values: NDArray) -> NDArray:
        return np.bincount(self.sources, values, len(self.failures))

    def _normalized(self, probabilities: NDArray) -> "Automaton":
        """Return the automaton with these probabilities, and back-off weights to match.

        backoff = (1 - sum_w c(w | h)) / (1 - sum_w c(w | h')), over the words that h has.
        """
        probabilities, backoffs = probabilities.copy(), np.zeros(len(self.failures))
        for first, end in pairwise(self.first_of_length):
            arcs = slice(*np.searchsorted(self.sources, [first, end]))
            states = self.sources[arcs] - first
            taken = np.bincount(states, probabilities[arcs])
            below = probabilities[self.parents[arcs]] if first else np.ones(len(states))
            room = 1 - np.bincount(states, below)
            fails = (room > _NO_ROOM) & (1 - taken > _NO_ROOM)
            np.divide(1 - taken, room, out=backoffs[first:end], where=fails)
            probabilities[arcs] /= np.where(fails, 1, taken)[states]
        return replace(self, probabilities=probabilities, backoffs=backoffs)


def _connect(orders: Sequence[Grams]) -> tuple[Automaton, NDArray[np.int64]]:
    """Build an automaton without weights, and list the n-gram that is each state's context.

    Every n-gram's prefix and suffix must be there, and every word must be a unigram.
    """
    offsets = np.cumsum([0, *(len(grams.rows) for grams in orders)])
    prefixes, suffixes = [np.full(offsets[1], -1)], [np.full(offsets[1], -1)]
    for shorter, (rows, _), offset in zip(orders, orders[1:], offsets, strict=False):
        prefixes.append(offset + find(shorter.rows, rows[:, :-1]))
        suffixes.append(offset + find(shorter.rows, rows[:, 1:]))
    parents = np.concatenate(suffixes)
    context_arcs, sources = np.unique(np.concatenate(prefixes), return_inverse=True)

    targets = np.zeros(offsets[-1], np.int64)
    targets[context_arcs[1:]] = np.arange(1, len(context_arcs))
    for first, end in pairwise(offsets[1:]):
        of_order = targets[first:end]  # an n-gram that is no context leads where its suffix does
        of_order[of_order == 0] = targets[parents[first:end]][of_order == 0]
    failures = np.where(parents[context_arcs] < 0, 0, targets[parents[context_arcs]])
    failures[0] = -1
    first_of_length = np.unique([0, *np.searchsorted(context_arcs, offsets)])
    words = np.concatenate([grams.rows[:, -1] for grams in orders])
    nothing, guess = np.empty(0), np.ones(len(failures))
    shape = Automaton(
        words, sources, targets, parents, failures, first_of_length, nothing, nothing, guess
    )
    return shape, context_arcs
