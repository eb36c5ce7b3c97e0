"""The kernels as blocks of `numpyro.infer.Gibbs`, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import tiny
from either import FIXED, hmm
from helpers import in_matrix
from numpyro.infer import MCMC, NUTS, CustomGibbs, DiscreteGibbs, Gibbs
from scipy import stats
from tiny import CORPUS, TOLERANCE, WORDS, Level, distance, posterior, uniform

import ppl_pos
from ppl_pos import InputError
from ppl_pos import measures as m
from ppl_pos.inference import TokenGibbs, TypeGibbs

KEY, HEIGHTS = jax.random.key(0), np.array([1.5, -1.0, 1.0, 0.0, 2.0])
QUANTILES = (np.arange(40) + 0.5) / 40


def run(blocks, draws=8000, warmup=200, options=(), **arguments):
    options = {"progress_bar": False, **dict(options)}
    mcmc = MCMC(Gibbs(blocks), num_warmup=warmup, num_samples=draws, **options)
    mcmc.run(KEY, CORPUS, 2, **arguments)
    return mcmc


def words_under(joint, discount, concentration):
    levels = [Level(("t0",), discount, concentration)]
    return tiny.draws_probability(WORDS, levels, uniform(3), {}, t0=joint.tags)


def mean_of(values, exact):
    return float(np.sum(values * sum(exact.values())))


def assert_has_mean(draws, values, exact):
    """Within four standard errors, from the means of ten batches."""
    batches = np.asarray(draws, float).reshape(10, -1).mean(axis=1)
    assert abs(batches.mean() - mean_of(values, exact)) < 4 * stats.sem(batches) < np.std(draws)


def with_both(corpus, num_tags):
    """A parameter of a plain site, and a hyperparameter on which the text has much to say."""
    concentration = numpyro.sample("concentration", dist.LogNormal(0.0, 3.0))
    tags = hmm(corpus, num_tags, discount=0.0, concentration=concentration)
    shift = numpyro.sample("shift", dist.Normal(0.0, 1.0))
    numpyro.sample("heights", dist.Normal(shift * tags, 1.0).to_event(1), obs=HEIGHTS)


@pytest.mark.parametrize(
    ("kernel", "own", "nuts_first", "count"),
    [
        (TypeGibbs, ["tags"], False, 800),
        in_matrix(TokenGibbs, ["tags"], True, 8000),
        in_matrix(TypeGibbs, ["tags", "concentration"], False, 4000),
        in_matrix(TokenGibbs, ["tags", "shift"], True, 8000),
    ],
)
@pytest.mark.matrix
def test_beside_nuts(kernel, own, nuts_first, count):
    logs, shifts = stats.norm(0, 3).ppf(QUANTILES)[:, None], stats.norm.ppf(QUANTILES)

    def joint(j):
        heights = stats.norm(shifts[:, None] * j.tags).pdf(HEIGHTS).prod(axis=1)
        return j.sequence(2) * words_under(j, 0.0, np.exp(logs)) * heights

    exact = posterior(joint, kernel is TypeGibbs)
    blocks = [(kernel(with_both), own), (NUTS(with_both, max_tree_depth=3), None)]
    draws = run(blocks[:: -1 if nuts_first else 1], count).get_samples()
    assert distance(draws, exact) < 7 / count**0.5  # the tags and the shift pull on each other
    assert abs(mean_of(logs, exact)) > 1  # far from the prior's mean
    assert_has_mean(np.log(draws["concentration"]), logs, exact)
    assert_has_mean(draws["shift"], shifts, exact)


@pytest.mark.matrix
def test_a_discrete_block_and_nuts_share_a_measure():
    def model(corpus, num_tags):
        high = numpyro.sample("high", dist.Bernoulli(0.5))
        discount = numpyro.sample("discount", dist.Uniform(0.0, 1.0))
        hmm(corpus, num_tags, discount=discount, concentration=jnp.where(high, 5.0, 0.01))

    discounts, high = QUANTILES[:, None], np.array([0, 1])
    concentrations = np.where(high, 5.0, 0.01)
    exact = posterior(lambda j: j.sequence(2) * words_under(j, discounts, concentrations), True)
    blocks = [(DiscreteGibbs(model), ["high"]), (TypeGibbs(model), ["tags"]), (NUTS(model), None)]
    draws = run(blocks, 20_000).get_samples()
    assert distance(draws, exact) < TOLERANCE
    assert_has_mean(draws["high"], high, exact)
    assert_has_mean(draws["discount"], discounts, exact)


def lexicon(corpus, num_tags):
    concentration = numpyro.sample("concentration", dist.LogNormal(0.0, 3.0))
    prior = m.pitman_yor(
        "prior", m.uniform_tags(num_tags), discount=0.0, concentration=concentration
    )
    word_tags = numpyro.sample("word_tags", m.WordTags(prior, corpus))
    words = m.pitman_yor("emission", m.uniform_words(corpus), [m.TAG[0]], **FIXED)
    numpyro.sample("words", m.Emission(words, word_tags[corpus.words]), obs=corpus.words)


@pytest.mark.matrix
def test_tags_of_words_in_several_chains_become_a_run(capsys):
    def joint(j):
        levels = [Level((), 0.0, np.exp(stats.norm(0, 3).ppf(QUANTILES)))]
        return tiny.draws_probability(j.by_word, levels, uniform(2), {}) * j.words()

    blocks = [(NUTS(lexicon), None), (TypeGibbs(lexicon), ["word_tags"])]
    fields = ("block_states.1.log_joint", "block_states.1.accept_prob")
    options = {"num_chains": 2, "chain_method": jax.vmap}
    mcmc = run(blocks, 6000, options=options, extra_fields=fields)
    tags = mcmc.get_samples()["word_tags"][:, CORPUS.words]
    assert distance({"tags": tags}, posterior(joint, True)) < TOLERANCE
    mcmc.print_summary()
    assert "word_tags[" not in capsys.readouterr().out
    made = ppl_pos.from_mcmc(mcmc)
    assert made.settings["kernel"] == "type" and made.chain_classes.shape == (2, 5)
    with pytest.raises(InputError, match=r"pass extra_fields=\('block_states.1.log_joint'"):
        ppl_pos.from_mcmc(run(blocks, 1, 1))


@pytest.mark.matrix
def test_a_block_starts_as_the_kernel_does_unless_it_is_given_values():
    def start(**given):
        kernel = TokenGibbs(with_both, init_strategy=lambda corpus, *_: corpus.words % 2)
        gibbs = Gibbs([(kernel, ["tags", "concentration"]), (NUTS(with_both), None)])
        return gibbs.init(KEY, 0, given, (CORPUS, 2), {}).z

    assert np.array_equal(start()["tags"], CORPUS.words % 2)
    given = start(tags=np.ones(5, int), concentration=np.e)
    assert given["tags"].all() and float(given["concentration"]) == pytest.approx(1)


@pytest.mark.matrix
def test_what_would_not_be_exact_is_refused():
    def bounded(corpus, num_tags):
        most = numpyro.sample("most", dist.Beta(1.0, 1.0))
        hmm(corpus, num_tags, discount=numpyro.sample("discount", dist.Uniform(0.0, most)))

    keep = CustomGibbs(lambda rng_key, gibbs_sites, hmc_sites: gibbs_sites)
    cases = {
        "support of 'discount' depends on 'most'": [
            (TypeGibbs(bounded), ["tags", "discount"]),
            (NUTS(bounded), None),
        ],
        "'tags' is part of the seating": [(keep, ["tags"]), (TypeGibbs(with_both), None)],
        "has no closed form": [(keep, ["tags"]), (NUTS(with_both), None)],
    }
    for message, blocks in cases.items():
        with pytest.raises(InputError, match=message):
            run(blocks, 1, 1)
