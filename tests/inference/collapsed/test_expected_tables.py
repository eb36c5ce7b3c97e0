"""The paper's sampler, and its Figure 3: approximate against simulated table counts."""

import brute_force
import numpy as np
import pytest
import table_counts
from helpers import TOKEN_CASE, TYPE_CASE, fixed, run_mcmc

from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.models import pyp_hmm


def expected_tables(customers, discount):
    """The exact mean, from the distribution of the number of tables after each customer."""
    tables = np.arange(1, customers + 1)
    chance = (tables == 1).astype(float)
    for seated in range(1, customers):
        fresh = (discount * tables + table_counts.CONCENTRATION) * table_counts.BASE
        opens = chance * fresh / (np.maximum(seated - discount * tables, 0) + fresh)
        chance += np.roll(opens, 1) - opens
    return chance @ tables


@pytest.mark.parametrize("discount", [0.1, 0.5, 0.9])
@pytest.mark.matrix
def test_simulated_counts_have_the_exact_mean(discount):
    simulated = table_counts.simulated(100, discount, runs=20_000)
    assert simulated == pytest.approx(expected_tables(100, discount), rel=0.02)


@pytest.mark.parametrize(("customers", "discount"), [(2, 0.9), (100, 0.0)])
def test_the_approximation_is_exact_where_it_is_linear(customers, discount):
    assert table_counts.approximated(customers, discount) == pytest.approx(
        expected_tables(customers, discount)
    )


def test_the_approximation_is_close_for_small_discounts_and_too_low_for_large_ones():
    ratio = {a: table_counts.approximated(100, a) / expected_tables(100, a) for a in (0.1, 0.9)}
    assert ratio[0.1] == pytest.approx(1, abs=0.01) and ratio[0.9] < 0.97


@pytest.mark.parametrize(
    ("kernel", "sentences"),
    [(TypeGibbs, TYPE_CASE), (TokenGibbs, TOKEN_CASE)],
    ids=["type", "token"],
)
@pytest.mark.matrix
def test_the_sampler_is_near_the_posterior(kernel, sentences):
    mcmc = run_mcmc(kernel(fixed(pyp_hmm), approximate=True), sentences, 20_000, num_tags=2)
    reference = brute_force.paper_model(spelling=True)
    exact, _ = brute_force.posterior(reference, sentences, 2, kernel is TypeGibbs)
    assert brute_force.total_variation(mcmc.get_samples()["tags"], exact) < 0.04
    assert mcmc.get_extra_fields()["accept_prob"].min() == 1
