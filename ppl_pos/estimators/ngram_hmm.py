"""A bigram HMM from n-gram counts alone, by the variational EM of Smith and Eisner (2012).

Each arc a of the counts' automaton has a distribution q_a over tags. With f_a the flow along it,
and F_ab how often arc b comes straight after it, the bound on a sentence's expected log
likelihood is (their equation 5)

    sum_a f_a sum_t q_a(t) (log O(w_a | t) - log q_a(t))
      + sum_ab F_ab sum_st q_a(s) log T_st q_b(t).

The tags do not change which arcs are taken, so f is found once. The pairs of arcs are never
listed: their sum is that over states of what comes in times what goes out. The boundary is tag
K.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import linalg, sparse
from scipy.special import xlogy

from ppl_pos.corpus.ngrams.automaton import Automaton
from ppl_pos.corpus.ngrams.counted import automaton_of
from ppl_pos.estimators.baum_welch import first_counts
from ppl_pos.estimators.problem import EstimatedHMM, Problem, are_probabilities
from ppl_pos.hmm.tables import Tables
from ppl_pos.runtime.jit import entry_point, inlined

_NEGLIGIBLE = -25.0  # log odds. A float32 product of smaller ones would be subnormal, and slow


class _Arcs(NamedTuple):
    words: NDArray
    sources: NDArray
    targets: NDArray
    parents: NDArray
    probabilities: NDArray
    flows: NDArray
    failures: NDArray  # [states]
    backoffs: NDArray  # [states]
    first_child: NDArray  # [arcs + 1] into the next
    barring_states: NDArray  # the sources of the arcs that have an arc as their parent


class _Sums(NamedTuple):
    incoming: NDArray  # [states, K + 1] the flow that word arcs bring, by their tag
    outgoing: NDArray  # [states, K + 1] p(the next tag), after any failures
    emitted: NDArray  # [V + 1, K + 1] the flow of each word, by its tag


class ArcTags:
    """The variational distribution q over the tags of each arc, with its expected counts.

    Tables are [K + 1, K + 1] log T and [V + 1, K + 1] log O, and counts are for one sentence.
    """

    def __init__(self, automaton: Automaton, of_words: NDArray, dtype: DTypeLike = np.float32):
        """of_words: [V + 1, K + 1] the q that the arcs of each word start with."""
        longer = np.flatnonzero(automaton.parents >= 0)
        children = np.bincount(automaton.parents[longer], minlength=len(automaton.words))
        self._arcs = _Arcs(
            **{name: getattr(automaton, name) for name in _Arcs._fields[:-2]},
            first_child=np.append(0, np.cumsum(children)),
            barring_states=automaton.sources[longer[np.argsort(automaton.parents[longer])]],
        )
        self.q = of_words.astype(dtype)[automaton.words]  # [arcs, K + 1]
        states = (len(automaton.failures), of_words.shape[1])
        self._sums = _Sums(np.empty(states), np.empty(states), np.empty(of_words.shape))
        self.recount()

    def recount(self) -> None:
        """Recompute the sums from `q`. Call it after changing `q` directly."""
        _add_up(self._arcs, self.q, self._sums)

    def counts(self) -> tuple[NDArray, NDArray]:
        """Return the expected transition and emission counts, which are the bound's gradient."""
        return np.maximum(self._sums.incoming.T @ self._sums.outgoing, 0), self._sums.emitted

    def update(self, log_transitions: NDArray, log_emissions: NDArray) -> float:
        """Make the parallel E-step of section 3.5: give each arc its best q, given the old ones.

        That is q_a = softmax(d bound / d q_a / f_a + log q_a). Returns the entropy of the new ones.
        """
        before = self._sums.incoming @ log_transitions
        after = self._sums.outgoing @ log_transitions.T
        _follow_failures(self._arcs, before)
        scores = np.empty(self.q.shape[1])
        entropy = _best_responses(self._arcs, before, after, log_emissions, self.q, scores)
        self.recount()
        return entropy


@inlined
def _add(total: NDArray, factor: float, row: NDArray) -> None:
    for tag in range(len(total)):
        total[tag] += factor * row[tag]


@entry_point
def _add_up(arcs: _Arcs, q: NDArray, sums: _Sums) -> None:
    """Fill the sums. A state continues as its failure state does, except for its own arcs."""
    sums.incoming[:], sums.outgoing[:], sums.emitted[:] = 0.0, 0.0, 0.0
    for arc in range(len(q)):
        state, parent = arcs.sources[arc], arcs.parents[arc]
        _add(sums.incoming[arcs.targets[arc]], arcs.flows[arc], q[arc])
        _add(sums.emitted[arcs.words[arc]], arcs.flows[arc], q[arc])
        _add(sums.outgoing[state], arcs.probabilities[arc], q[arc])
        if arcs.backoffs[state] > 0:
            _add(
                sums.outgoing[state], -arcs.backoffs[state] * arcs.probabilities[parent], q[parent]
            )
    for state in range(1, len(arcs.failures)):
        _add(sums.outgoing[state], arcs.backoffs[state], sums.outgoing[arcs.failures[state]])


@entry_point
def _follow_failures(arcs: _Arcs, by_state: NDArray) -> None:
    """Add each state's row to that of its failure state, weighted by its back-off."""
    for state in range(len(arcs.failures) - 1, 0, -1):
        _add(by_state[arcs.failures[state]], arcs.backoffs[state], by_state[state])


@entry_point
def _best_responses(
    arcs: _Arcs, before: NDArray, after: NDArray, emissions: NDArray, q: NDArray, scores: NDArray
) -> float:
    """Set each arc's q to its optimum. Returns the entropy, weighted by the flows.

    before: [states, K + 1] incoming @ log T, with failures. after: outgoing @ log T'.
    """
    entropy = 0.0
    for arc in range(len(q)):
        if arcs.flows[arc] == 0:
            continue
        share = arcs.probabilities[arc] / arcs.flows[arc]
        for tag in range(len(scores)):
            scores[tag] = emissions[arcs.words[arc], tag] + after[arcs.targets[arc], tag]
        _add(scores, share, before[arcs.sources[arc]])
        for state in arcs.barring_states[arcs.first_child[arc] : arcs.first_child[arc + 1]]:
            _add(scores, -share * arcs.backoffs[state], before[state])
        entropy += arcs.flows[arc] * _softmax(scores, q[arc])
    return entropy


@inlined
def _softmax(scores: NDArray, out: NDArray) -> float:
    """Write the softmax of the scores to `out`. Returns its entropy."""
    highest, total, weighted = -np.inf, 0.0, 0.0
    for score in scores:
        highest = max(highest, score)
    for tag in range(len(scores)):
        odds = scores[tag] - highest
        scores[tag] = np.exp(odds) if odds > _NEGLIGIBLE else 0.0
        total += scores[tag]
        weighted += scores[tag] * max(odds, _NEGLIGIBLE)
    for tag in range(len(scores)):
        out[tag] = scores[tag] / total
    return np.log(total) - weighted / total


_TOLERANCE = 1e-6  # nats a token
_PSEUDO_COUNTS = (0.1, 1e-3)  # for each transition and each allowed emission


def ngram_hmm(problem: Problem) -> EstimatedHMM:
    """Maximize the bound plus the log prior, for as many sentences as were counted."""
    start, sentences = first_counts(problem).normalized(), problem.corpus._num_sentences
    transitions = start.transitions
    emissions = linalg.block_diag(start.emissions.toarray(), [[1.0]])
    allowed = linalg.block_diag(problem.allowed_tags(), [[True]])
    tags = ArcTags(automaton_of(problem.corpus), _shares(emissions, axis=1))
    priors = (_PSEUDO_COUNTS[0], _PSEUDO_COUNTS[1] * allowed)
    if saved := problem.resume(lambda: [transitions, emissions, tags.q], are_probabilities):
        transitions, emissions, tags.q = saved
        tags.recount()
    for _ in problem.remaining(_TOLERANCE):
        with np.errstate(divide="ignore"):
            entropy = tags.update(np.log(transitions), np.log(emissions))
        counts = [sentences * n + prior for n, prior in zip(tags.counts(), priors, strict=True)]
        transitions, emissions = _shares(counts[0], axis=1), _shares(counts[1], axis=0)
        fit = xlogy(counts[0], transitions).sum() + xlogy(counts[1], emissions).sum()
        problem.report(float(fit + sentences * entropy))
    tables = Tables(transitions, sparse.csr_array(emissions[:-1, :-1]))
    sites, lp = {"transitions": transitions[None]}, np.array(problem.objectives[-1:])
    return EstimatedHMM(tables, problem.has_settled(_TOLERANCE), sites=sites, statistics={"lp": lp})


def _shares(counts: NDArray, axis: int) -> NDArray:
    return counts / np.maximum(counts.sum(axis=axis, keepdims=True), 1e-300)
