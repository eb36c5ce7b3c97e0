"""Which tier a plain site gets, and that a table is what evaluating the program would give."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from either import array, hmm, library, program_class, xp
from helpers import in_matrix
from tiny import CORPUS

from ppl_pos import UnsupportedProgramError
from ppl_pos.inference import TokenGibbs
from ppl_pos.inference.collapsed.programs import bound_program
from ppl_pos.inference.collapsed.programs.bound_program import Terms, check_tiers
from ppl_pos.measures import Emission, dist, pitman_yor, sample, uniform_words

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


def as_bytes(tags):
    return tags.astype("uint8") if hasattr(tags, "astype") else tags.byte()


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
    "unsigned": factor(lambda tags: as_bytes(tags[1:]) - as_bytes(tags[:-1])),
    "overflowing": factor(lambda tags: 100 * as_bytes(tags[1:]) + 100 * as_bytes(tags[:-1])),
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
    table = program.tabulate_now(point, state)[0]
    gaps = [
        program.evaluate_now(point, (np.array(tags),), Terms.ALL).total()
        - table[TOKENS, tags].sum()
        for tags in list(product(range(3), repeat=5))[::7]
    ]
    assert np.ptp(gaps) < 1e-3 < np.ptp(table)
    check_tiers(program, {0: TOKENS})


@pytest.mark.parametrize("name", ["numpyro", "pyro"])
@pytest.mark.parametrize("case", GENERAL)
def test_a_coupling_is_found(case, name):
    program = bound(GENERAL[case], name)
    assert (program.tabulated, program.general) == ([], ["site"])


def written(tags):
    memory = jax.new_ref(jnp.zeros(5))
    memory[...] = own(tags)
    return memory[...]


def written_in_a_call(tags):
    memory = jax.new_ref(jnp.zeros(()))
    jax.jit(lambda memory, tags: jax.ref.addupdate(memory, (), 1.0 * tags[0]))(memory, tags)
    return memory[...]


def written_in_a_loop(tags):
    memory = jax.new_ref(jnp.zeros(()))
    jax.lax.scan(lambda _, tag: (jax.ref.addupdate(memory, (), 1.0 * tag), None), None, tags)
    return jax.freeze(memory)


def looked_up_in_memory(tags):
    memory = jax.new_ref(jnp.zeros((5, 3)))
    memory[...] = array(SCORES).astype("float32")
    return memory[...][TOKENS, tags]


def cut_before_summing(tags):
    import torch

    return (0.4 * (tags + tags.roll(1))).sum(dtype=torch.long)


def as_bits(tags):
    import torch

    return (tags + tags.roll(1)).float().view(torch.int32)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (written, "numpyro"),
        (written_in_a_call, "numpyro"),
        (written_in_a_loop, "numpyro"),
        (looked_up_in_memory, "numpyro"),
        (cut_before_summing, "pyro"),
        (as_bits, "pyro"),
    ],
)
def test_what_the_proof_cannot_follow_is_general(function, name):
    program = bound(factor(function), name)
    assert (program.tabulated, program.general) == ([], ["site"])


def test_a_hyperparameter_that_was_written_to_memory_is_seen_to_depend_on_the_tags():
    def site(tags):
        measure = pitman_yor("late", uniform_words(CORPUS), concentration=1 + written(tags)[0] ** 2)
        sample("again", Emission(measure, tags), obs=CORPUS.words)

    with pytest.raises(UnsupportedProgramError, match="hyperparameter that depends on 'tags'"):
        bound(site, "numpyro")


def test_numbers_that_belie_the_proof_stop_a_fit_at_its_start():
    def model(*problem):
        tags = hmm(*problem)
        library().factor("hashed", 1e-9 * (1_000_000_007 * tags[1:] + 999_999_937 * tags[:-1]))

    with pytest.raises(UnsupportedProgramError, match=r"site 'hashed' .* can overflow"):
        TokenGibbs(model).init(jax.random.key(0), 0, None, (CORPUS, 3), {})


@pytest.mark.parametrize("name", ["numpyro", "pyro"])
@pytest.mark.parametrize("case", ["lookup", "neighbours"])
def test_a_site_that_the_proof_had_missed_would_be_noticed(case, name, monkeypatch):
    sort = bound_program.sort_into_tiers  # the site stays among those that read the tags
    missed = lambda *arguments: sort(*arguments)._replace(tabulated={0: {"site": []}}, general=[])  # noqa: E731
    monkeypatch.setattr(bound_program, "sort_into_tiers", missed)
    program = bound((TABULATED | GENERAL)[case], name)
    with pytest.raises(UnsupportedProgramError, match="does not show"):
        check_tiers(program, {0: TOKENS})
