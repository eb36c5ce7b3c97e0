"""Which tier a plain site gets, and that a table is what evaluating the program would give."""

from itertools import product

import numpy as np
import pytest
from either import array, hmm, library, program_class, xp
from helpers import in_matrix
from tiny import CORPUS

from ppl_pos.inference.collapsed.bound_program import Terms
from ppl_pos.measures import dist, sample

RNG = np.random.default_rng(0)
SCORES, POINTS, MEANS = RNG.normal(size=(5, 3)), RNG.normal(size=(5, 2)), RNG.normal(size=(3, 2))
TOKENS, SEEN = np.arange(5), np.array([0, 1, 1, 0, 1])


def factor(function):
    return lambda tags: library().factor("site", 1.0 * function(tags))


def observe(distribution, values=POINTS):
    return lambda tags: sample("site", distribution(tags), obs=array(values))


def own(tags):
    return array(SCORES)[array(TOKENS), tags]


def weight():
    return sample("weight", dist.LogNormal(0.0, 1.0))


def in_a_plate(tags):
    means = sample("means", dist.Normal(array(MEANS), 1.0).to_event(2))
    scale = weight()
    with library().plate("tokens", 5):
        sample("site", dist.Normal(means[tags], scale).to_event(1), obs=array(POINTS))


def a_plate_that_lies(tags):
    with library().plate("tokens", 5):
        sample("site", dist.Normal(1.0 * tags + xp.roll(tags, 1), 1.0), obs=array(POINTS[:, 0]))


def one_hot(tags):
    return 1.0 * (tags[:, None] == xp.arange(3))


TABULATED = {
    "lookup": factor(own),
    "sum": factor(lambda tags: own(tags).sum()),
    "linear": factor(
        lambda t: 2 - weight() * (own(t).mean() - (t == 0).sum() / 3) + xp.exp(own(t))
    ),
    "one token": factor(lambda tags: array(MEANS)[tags[3], 0]),
    "shifted": factor(lambda tags: array(SCORES)[array(TOKENS), xp.roll(tags, 1)][1:].sum()),
    "some tokens twice": factor(lambda tags: (tags[array([0, 0, 4])] == 1).sum()),
    "where": factor(lambda tags: xp.where(array(SEEN) == 1, own(tags), 0.0).sum()),
    "one-hot": factor(lambda tags: (one_hot(tags) * array(SCORES)).sum(0).sum()),
    "product": observe(lambda tags: dist.Normal(one_hot(tags) @ array(MEANS), 1.0)),
    "plate": in_a_plate,
    "one event": observe(lambda tags: dist.Normal(array(MEANS)[tags], weight()).to_event(2)),
    "masked": observe(
        lambda tags: dist.Normal(array(MEANS)[tags], 1.0).to_event(1).mask(array(SEEN) == 1)
    ),
    "categorical": observe(lambda tags: dist.Categorical(logits=array(MEANS)[tags]), SEEN),
    "observed tags": lambda t: sample("site", dist.Categorical(logits=array(SCORES)), obs=t),
    "bernoulli": observe(lambda tags: dist.Bernoulli(logits=own(tags)), 1.0 * SEEN),
    "poisson": observe(lambda tags: dist.Poisson(xp.exp(array(MEANS))[tags, 1]), 1.0 * SEEN),
    "gamma": observe(lambda tags: dist.Gamma(1.0 + tags, 2.0), 1.0 + SEEN),
    "full covariance": observe(
        lambda t: dist.MultivariateNormal(array(MEANS)[t], scale_tril=array([[1.0, 0], [0.5, 2]]))
    ),
    "prior": lambda tags: sample("site", dist.Normal(array(MEANS)[tags], 1.0)),
}
GENERAL = {
    "neighbours": factor(lambda tags: (tags[1:] == tags[:-1]).sum()),
    "square": factor(lambda tags: (tags == 0).sum() ** 2),
    "all": factor(lambda tags: (tags == 2).all()),  # which a probe would hardly ever see
    "counts": factor(lambda tags: xp.log(1.0 + one_hot(tags).sum(0)).sum()),
    "pair": factor(lambda tags: array(SCORES)[tags[0], tags[1]]),
    "running": factor(lambda tags: xp.sqrt(xp.cumsum(1.0 * tags, 0)).sum()),
    "or": factor(lambda tags: ((tags == 0) + (xp.roll(tags, 1) == 0)).sum()),
    "quotient": factor(lambda tags: own(tags).sum() / (1.0 + tags[0])),
    "inverse": factor(lambda tags: weight() / (1.0 + tags.sum())),
    "rounded": factor(lambda tags: tags.sum() // 2),
    "pointer": factor(lambda tags: tags[tags].sum()),
    "gram": factor(lambda tags: (one_hot(tags) @ one_hot(tags).T).sum()),
    "plate": a_plate_that_lies,
}


QUICK = ("linear", "shifted", "plate", "categorical")


def bound(site, name):
    return program_class(name)(lambda *problem: site(hmm(*problem)), (CORPUS, 3), {})


@pytest.mark.parametrize("name", ["numpyro", "pyro"])
@pytest.mark.parametrize("case", [c if c in QUICK else in_matrix(c) for c in TABULATED])
def test_a_sum_over_tokens_is_tabulated_exactly(case, name):
    program = bound(TABULATED[case], name)
    assert (list(program.tabulated), program.general) == (["site"], [])
    point, state = program.any_point(np.random.default_rng(0)), program.any_discrete()
    table = program.tabulate_now(point, state, TOKENS).tags
    gaps = [
        program.evaluate_now(point, state._replace(tags=np.array(tags)), Terms.ALL).total()
        - table[TOKENS, tags].sum()
        for tags in list(product(range(3), repeat=5))[::7]
    ]
    assert np.ptp(gaps) < 1e-3 < np.ptp(table)


@pytest.mark.parametrize("name", ["numpyro", "pyro"])
@pytest.mark.parametrize("case", GENERAL)
def test_a_coupling_is_found(case, name):
    program = bound(GENERAL[case], name)
    assert (program.tabulated, program.general) == ({}, ["site"])
