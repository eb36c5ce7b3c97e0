"""Maximum likelihood for a bigram HMM, by expectation-maximization (Baum et al. 1970)."""

import numpy as np

from ppl_pos.estimators.problem import Estimate, Task
from ppl_pos.hmm.forward_backward import expect
from ppl_pos.hmm.tables import Tables, all_stored, count_events

_TOLERANCE = 1e-6  # nats a token
_DOUBT = 0.1  # the share of each start's count that is spread over all tags; EM cannot leave a zero
_SMALLEST_COUNT = 1e-60  # keeps products clear of subnormal numbers, which are slow


def baum_welch(task: Task) -> Estimate:
    corpus, tables = task.corpus, first_counts(task).normalized()
    for _ in range(task.iterations):
        log_likelihood, counts = expect(tables, corpus.words, corpus.lengths)
        task.report(log_likelihood)
        for array in (counts.transitions, counts.emissions.data):
            np.maximum(array, _SMALLEST_COUNT, out=array)
        tables = counts.normalized()
        if task.has_settled(_TOLERANCE):
            return Estimate(tables, settled=True)
    return Estimate(tables, settled=False)


def first_counts(task: Task) -> Tables:
    """Near uniform, or else near the start's tags."""
    corpus, num_tags, allowed = task.corpus, task.num_tags, task.allowed_tags()
    transitions = 1 + task.rng.random((num_tags + 1, num_tags + 1))
    shares = (1 + task.rng.random(allowed.shape)) * allowed
    emissions = shares * (corpus.frequencies / shares.sum(axis=1))[:, None]
    if task.start is not None:
        counts = count_events(corpus, task.start, num_tags)
        transitions = counts.transitions + _DOUBT * transitions
        emissions = counts.emissions.toarray() * allowed + _DOUBT * emissions
    stored = all_stored(emissions)
    stored.eliminate_zeros()
    return Tables(transitions, stored)
