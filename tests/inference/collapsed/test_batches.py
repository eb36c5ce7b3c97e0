"""Chains on counts: many customers at once are seated as they would be one by one."""

from collections import Counter

import brute_force
import numba
import numpy as np
import pytest
from brute_force import paper_model, total_variation
from helpers import counted_of, fixed
from scipy import stats

from ppl_pos import InputError
from ppl_pos.corpus.ngrams.counted import WeightedText
from ppl_pos.inference.collapsed.core import batches, rng
from ppl_pos.inference.collapsed.dense.sampler import DenseSampler
from ppl_pos.inference.collapsed.dense.verifying import verify_seating
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo
from ppl_pos.inference.collapsed.seating import empty_seating, log_likelihood
from ppl_pos.models import dirichlet_hmm, pyp_ending_hmm, pyp_hmm

pytestmark = pytest.mark.matrix  # the sampler is compiled once more for counts

REPEATED = [["a", "b", "a"], ["a", "ab"], ["a", "b", "a"], ["ab"]]


@numba.njit
def draws_of(function, *arguments):
    state = np.ones(1, np.uint64)
    return np.array([function(state, *arguments) for _ in range(20_000)])


def fits(draws, distribution):
    """By a chi-squared test on twenty quantiles."""
    edges = np.unique(np.quantile(draws[:2000], np.linspace(0.05, 0.95, 19), method="lower"))
    edges = edges[distribution.cdf(edges) < 1 - 1e-9]
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * len(draws[2000:])
    found = np.bincount(np.searchsorted(edges, draws[2000:]), minlength=len(expected))
    return stats.chisquare(found, expected).pvalue > 1e-3


@pytest.mark.parametrize("arguments", [(5, 0.3, 0.2), (900, 0.01, 0.5), (5000, 700.0, 90.0)])
def test_beta_binomial_draws(arguments):
    assert fits(draws_of(rng.beta_binomial, *arguments), stats.betabinom(*arguments))


@pytest.mark.parametrize(
    ("marked", "total", "draws"), [(1, 7, 3), (9, 12, 8), (9000, 10_000, 9500)]
)
def test_hypergeometric_draws(marked, total, draws):
    found = draws_of(rng.hypergeometric, marked, total, draws)
    assert fits(found, stats.hypergeom(total, marked, draws))


def test_hypergeometric_draws_of_billions():
    found = draws_of(rng.hypergeometric, 4 * 10**9, 10**10, 5 * 10**9)
    assert fits(found, stats.norm(2e9, np.sqrt(5e9 * 0.4 * 0.6 * 0.5)))


class Chain:
    def __init__(self, model, text, num_tags, **options):
        program = Program(model, (text, num_tags), options)
        self.sampler = DenseSampler(program.structure, KernelConfig(one_tag_per_word=True))
        self.hyperparameters = program.first_hyperparameters.astype(float)
        self.seating, self.text = empty_seating(self.sampler.layout), text

    def start(self, word_tags, seed):
        self.sampler.start(
            self.seating, np.asarray(word_tags)[self.text.words], self.hyperparameters, seed
        )

    def sweep(self, number, reseat=False):
        return self.sampler.sweep(
            self.seating, self.hyperparameters, number, SweepInfo(number, 0, reseat)
        )

    def word_tags(self):
        return self.sampler.token_tags(self.seating)[: len(self.text.vocabulary)]


@pytest.mark.parametrize(
    ("singly", "spelling", "order"), [(0, True, 3), (0, False, 2), (2, True, 2)]
)
def test_a_chain_on_counts_has_the_posterior_of_their_text(singly, spelling, order, monkeypatch):
    """It never reseats, so that nothing but the moves of words can mend the tables.

    So it mixes slowly: the Monte Carlo error is about 0.03 in 30,000 draws, and 0.01 in these.
    """
    monkeypatch.setattr(batches, "SINGLY", singly)
    values, counted = {"discount": 0.6, "concentration": 0.7}, counted_of(REPEATED)
    options = {"spelling": spelling, "order": order}
    chain = Chain(fixed(pyp_hmm, **values), WeightedText.of(counted), 3, **options)
    chain.start([0, 1, 2], seed=0)
    draws = np.array([(chain.sweep(n), chain.word_tags())[1] for n in range(200_000)])
    exact, _ = brute_force.posterior(paper_model(**options, **values), REPEATED, 3, True)
    assert max(exact.values()) < 0.9
    assert total_variation(draws[:, counted._ids_of(np.concatenate(REPEATED))], exact) < 0.02


def test_batches_give_the_seatings_and_the_acceptance_of_single_customers(monkeypatch):
    counted = counted_of(REPEATED, times=40)
    chain = Chain(fixed(pyp_hmm, discount=0.5, concentration=3.0), WeightedText.of(counted), 2)
    chain.sampler.config = chain.sampler.config._replace(anneal=True)  # which frees frequent words
    found = {0: [], 10**9: []}
    for singly, rows in found.items():
        monkeypatch.setattr(batches, "SINGLY", singly)
        for seed in range(singly, singly + 2000):
            chain.start([0, 0, 0], seed)
            first = log_likelihood(chain.sampler.layout, chain.seating, chain.hyperparameters)
            chain.sampler.sweep(
                chain.seating, chain.hyperparameters, seed + 5000, SweepInfo(0, 2, False)
            )
            last = log_likelihood(chain.sampler.layout, chain.seating, chain.hyperparameters)
            rows.append([first, last, chain.seating.dishes[:, 2].sum()])
    for ours, theirs in zip(*(np.transpose(rows) for rows in found.values()), strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    assert np.mean([first != last for first, last, _ in found[0]]) > 0.5


@pytest.mark.parametrize("model", [pyp_ending_hmm, dirichlet_hmm])
def test_counts_past_32_bits_stay_consistent(model):
    counted = counted_of([*REPEATED, ["b", ","]], times=2**29)
    chain = Chain(fixed(model, discount=0.2), WeightedText.of(counted), 3)
    chain.start([0, 0, 0, 0], seed=0)
    for number in range(3):
        chain.sweep(number, reseat=True)
        verify_seating(chain.sampler.layout, chain.seating, moves_words=True)
    assert len(Counter(chain.word_tags())) > 1
    assert chain.sampler.counts(chain.seating)[0].customers.sum() == 16 * 2**29


@pytest.mark.parametrize("limit", ["dense.layout._MOST_CHANGES", "seating._FEWEST_BINS"])
def test_running_out_of_room_is_an_error(limit, monkeypatch):
    monkeypatch.setattr(f"ppl_pos.inference.collapsed.{limit}", 20)
    text = WeightedText.of(counted_of([["a"]], times=10**6))
    chain = Chain(fixed(pyp_hmm, discount=0.5, concentration=1e4), text, 1, spelling=False, order=2)
    with pytest.raises(InputError, match="more tables than a sampler has room for"):
        chain.start([0], seed=0)
