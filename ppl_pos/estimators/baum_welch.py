"""Maximum likelihood for a bigram HMM, by expectation-maximization (Baum et al. 1970)."""

import numpy as np

from ppl_pos.estimators.problem import EstimatedHMM, Problem, are_probabilities
from ppl_pos.hmm.forward_backward import expect
from ppl_pos.hmm.tables import Tables, all_stored, count_events, with_values

_TOLERANCE = 1e-6  # nats a token
_START_SMOOTHING = 0.1  # of the start's counts, spread over all tags: EM cannot leave a zero
_SMALLEST_COUNT = 1e-60  # keeps products clear of subnormal numbers, which are slow


def baum_welch(problem: Problem) -> EstimatedHMM:
    corpus, tables = problem.corpus, first_counts(problem).normalized()
    if saved := problem.resume(
        lambda: [tables.transitions, tables.emissions.data], are_probabilities
    ):
        tables = Tables(saved[0], with_values(tables.emissions, saved[1]))
    for _ in problem.remaining(_TOLERANCE):
        log_likelihood, counts = expect(tables, corpus.words, corpus.lengths)
        for array in (counts.transitions, counts.emissions.data):
            np.maximum(array, _SMALLEST_COUNT, out=array)
        tables = counts.normalized()
        problem.report(log_likelihood)
    return EstimatedHMM(tables, problem.has_settled(_TOLERANCE))


def first_counts(problem: Problem) -> Tables:
    """Return the counts that EM starts from: near uniform, or near those of the start's tags."""
    corpus, num_tags, allowed = problem.corpus, problem.num_tags, problem.allowed_tags()
    transitions = 1 + problem.rng.random((num_tags + 1, num_tags + 1))
    shares = (1 + problem.rng.random(allowed.shape)) * allowed
    emissions = shares * (corpus.frequencies / shares.sum(axis=1))[:, None]
    if problem.start is not None:
        counts = count_events(corpus, problem.start, num_tags)
        transitions = counts.transitions + _START_SMOOTHING * transitions
        emissions = counts.emissions.toarray() * allowed + _START_SMOOTHING * emissions
    stored = all_stored(emissions)
    stored.eliminate_zeros()
    return Tables(transitions, stored)
