"""A bigram HMM from n-gram counts alone, by the variational EM of Smith and Eisner (2012)."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.special import xlogy

from ppl_pos.corpus.ngrams.counted import automaton_of
from ppl_pos.estimators.arc_tags import ArcTags
from ppl_pos.estimators.baum_welch import first_counts
from ppl_pos.estimators.problem import Estimate, Problem, are_probabilities
from ppl_pos.hmm.tables import Tables

_TOLERANCE = 1e-6  # nats a token
_PSEUDO_COUNTS = (0.1, 1e-3)  # for each transition and each allowed emission


def ngram_hmm(problem: Problem) -> Estimate:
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
    return Estimate(tables, problem.has_settled(_TOLERANCE), sites=sites, statistics={"lp": lp})


def _shares(counts: NDArray, axis: int) -> NDArray:
    return counts / np.maximum(counts.sum(axis=axis, keepdims=True), 1e-300)
