"""The estimated start of the hyperparameters, against exact sums and the exact move."""

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp, softmax

import ppl_pos
from ppl_pos.inference import TypeGibbs
from ppl_pos.inference.collapsed.hyperparameters import _TableSums, resample_tables
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.host import HostAlgorithm
from ppl_pos.models import pyp_hmm


@pytest.mark.parametrize(("n", "error"), [(1, 1e-9), (7, 0.01), (64, 0.01), (1500, 0.15)])
@pytest.mark.parametrize(("a", "x"), [(0.8, 30.0), (0.5, 1e-12), (0.2, 0.7)])
def test_the_sums_over_tables_are_those_of_the_stirling_numbers(n, error, a, x):
    logs = np.zeros(1)  # of S(m, t) for t from 1
    for m in range(1, n):
        joined = logs + np.log(m - a * np.arange(1, m + 1))
        logs = np.logaddexp(np.append(joined, -np.inf), np.append(-np.inf, logs))
    logs += np.arange(1, n + 1) * np.log(x) - gammaln(n + 1)
    total, mean, _ = _TableSums(np.array([n]), a)(np.log([x]))
    assert total[0] == pytest.approx(logsumexp(logs), abs=error, rel=error / 5)
    assert mean[0] == pytest.approx(softmax(logs) @ np.arange(1, n + 1), rel=error / 5)


def test_a_large_text_starts_where_the_exact_move_ends(monkeypatch):
    corpus = ppl_pos.Corpus.from_sentences(ppl_pos.read("demo").sentences[:600])
    program = Program(pyp_hmm, (corpus, 12), {})
    algorithm = HostAlgorithm(program, TypeGibbs(pyp_hmm, init_strategy="merging"), 0, 1)
    sampler, state, first = (
        algorithm.sampler,
        algorithm.init(0, None),
        program.first_hyperparameters,
    )
    tags, franchise = sampler.token_tags(state.seating), sampler.chain(state.seating, first, 0)[0]
    draws = []
    for _ in range(40):
        resample_tables(sampler.layout, franchise, program.plain_priors, 6)
        draws.append(franchise.hyper_groups["discount"].copy())
    mean, deviation = np.mean(draws[10:], axis=0), np.std(draws[10:], axis=0)

    monkeypatch.setattr("ppl_pos.inference.collapsed.schedule._TOKENS_PER_HASTE", 1)
    found = algorithm.step(algorithm.init(0, tags))[2]["levels"]["hyperparameters"][:, 0]
    own = [not arena.level.name.startswith("emission") for arena in sampler.layout.hyper_groups]
    assert np.all(abs(found - mean)[own] < 0.03 + 2 * deviation[own])
    assert not np.all(abs(first[:, 0] - mean)[own] < 0.1 + 2 * deviation[own])
