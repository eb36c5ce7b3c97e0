"""Each mechanism for plain sites against enumeration, under both kernels and libraries."""

from itertools import product

import jax
import numpy as np
import pytest
from brute_force import Level, draws_probability, partition, spelling, uniform
from either import FIXED, array, hmm, library, xp
from helpers import in_matrix
from numpyro import handlers
from numpyro.infer import MCMC
from scipy import stats
from tiny import CORPUS, TOLERANCE, TYPES, WORDS, distance, draws_of, level, posterior

from ppl_pos import Corpus, InputError
from ppl_pos import measures as m
from ppl_pos.inference import TokenGibbs
from ppl_pos.measures import TAG, dist, sample

SEEN = np.array([1.5, -1.0, 0.5, 2.0, -1.5])
GRID = np.linspace(-4, 4, 81)


def gaussian(corpus, num_tags):
    tags, mean = hmm(corpus, num_tags), sample("mean", dist.Normal(1.0, 1.0))
    sample("seen", dist.Normal(mean * (2 * tags - 1), 1.0), obs=array(SEEN))


def gaussian_joint(j):
    signs = 2 * np.array(j.tags)[:, None] - 1
    return stats.norm.pdf(SEEN[:, None], GRID * signs).prod(axis=0) * stats.norm.pdf(GRID, 1)


def potts(corpus, num_tags):
    """General, with a continuous parent, beside a tabulated site."""
    tags, mean = hmm(corpus, num_tags), sample("mean", dist.Normal(-1.0, 1.0))
    library().factor("alike", 0.5 * mean * (tags[1:] == tags[:-1]).sum())
    library().factor("first", 1.5 * tags[0])


def potts_joint(j):
    alike = np.sum(np.diff(j.tags) == 0)
    return np.exp(0.5 * GRID * alike + 1.5 * j.tags[0]) * stats.norm.pdf(GRID, -1)


def forbidden(corpus, num_tags):
    tags = hmm(corpus, num_tags)
    library().factor("either", xp.where(tags[1] + tags[3] > 0, 0.0, -np.inf))
    library().factor("label", xp.where(tags[4] == 1, 0.0, -np.inf))


def switch(corpus, num_tags):
    tags, coin = hmm(corpus, num_tags), sample("mean", dist.Bernoulli(0.3))
    library().factor("bonus", coin * (1.0 * tags - 0.4))


def switch_joint(j):
    return np.array([0.7, 0.3 * np.exp(sum(j.tags) - 2)])


ENDS = Corpus.from_sentences([["b", "ab"], ["B", "b"], ["b", "b"]])  # two for each word


def spelled_choice(corpus, num_tags):
    """A choice between spelled values, whose prior depends on the tag."""
    tags = hmm(corpus, num_tags)[array([0, 1, 3])]
    cuts = sample("mean", dist.Categorical(array([[0.7, 0.3], [0.3, 0.7]])[tags]))
    characters = m.pitman_yor("char", m.uniform_chars(ENDS), [TAG[0]], **FIXED)
    ends = m.pitman_yor("end", m.spelled_by(characters), [TAG[0]], **FIXED)
    sample("ends", m.Emission(ends, tags), obs=array(ENDS.words).reshape(3, 2)[xp.arange(3), cuts])


def spelled_choice_joint(j):
    result, base = [], spelling([level("t0", of="chars")], TYPES, j.known)
    for cuts in product(range(2), repeat=3):
        ends = [pair[cut] for pair, cut in zip(ENDS.decode(ENDS.words), cuts, strict=True)]
        prior = np.array([[0.7, 0.3], [0.3, 0.7]])[j.by_word, cuts].prod()
        result.append(prior * j.draws(ends, [level("t0", of="ends")], base, t0=j.by_word))
    return np.array(result)


def further_contexts(corpus, num_tags):
    """A feature given the previous tag and an array, with a concentration for each previous tag."""
    tags, sizes = hmm(corpus, num_tags), corpus.map(len)
    given, spread = [TAG[-1], np.array(list("pqpqq"))], array([0.05, 20.0, 1.0])
    size = m.pitman_yor("size", m.uniform_words(sizes), given, discount=0.0, concentration=spread)
    sample("sizes", m.Emission(size, tags), obs=sizes.words)


BY_PREVIOUS = Level(("t1", "c"), {0: 0, 1: 0, "#": 0}, {0: 0.05, 1: 20.0, "#": 1.0}, per="t1")

# A program, its further factors, and the values of its site "mean" that those are listed by.
CASES = {
    "gaussian": (gaussian, gaussian_joint, GRID),
    "potts": (potts, potts_joint, GRID),
    "forbidden": (forbidden, lambda j: j.tags[1] + j.tags[3] > 0 and j.tags[4] == 1, None),
    "switch": (switch, switch_joint, np.arange(2)),
    "choice": (spelled_choice, spelled_choice_joint, np.array(list(product(range(2), repeat=3)))),
    "contexts": (
        further_contexts,
        lambda j: j.draws(list(map(len, WORDS)), [BY_PREVIOUS], t1=j.previous, c="qpqpp"),
        None,
    ),
}
QUICK = [("gaussian", "numpyro", "TypeGibbs")]
ALL = [  # the libraries share the sampler, so each takes one kernel
    (case, name, kernel)
    for case, name, kernel in product(CASES, ["numpyro", "pyro"], ["TypeGibbs", "TokenGibbs"])
    if ((name == "numpyro") == (kernel == "TypeGibbs")) == (case in ("gaussian", "potts"))
]


@pytest.mark.parametrize(
    ("case", "name", "kernel"), [c if c in QUICK else in_matrix(*c) for c in ALL]
)
def test_a_mechanism_is_exact(case, name, kernel):
    model, further, values = CASES[case]
    exact = posterior(lambda j: j.sequence(2) * j.words() * further(j), kernel == "TypeGibbs")
    # Their means hold the tags in place.
    is_slow = (case, kernel) in (("gaussian", "TokenGibbs"), ("potts", "TypeGibbs"))
    draws = draws_of(model, name, kernel, 16_000 if is_slow else 8000)
    key = partition if case == "choice" else tuple  # its choices make the tags slow to trade places
    assert distance(draws, exact, key) < TOLERANCE * (1.25 if case == "potts" else 1)
    without = posterior(lambda j: j.sequence(2) * j.words(), kernel == "TypeGibbs")
    assert distance(draws, without) > 1.5 * TOLERANCE
    if values is not None:
        gap = draws["mean"].mean(axis=0) - sum(exact.values()) @ values
        assert np.all(abs(gap) < (0.2 if case == "potts" else 0.08))  # there, it moves by 1.25


@pytest.mark.matrix
def test_no_measure_at_all():
    """A mixture in plain NumPyro, with one tag for each word."""

    def mixture(corpus, num_tags):
        word_tags = sample("word_tags", dist.Categorical(array([0.3, 0.7])).expand([3]))
        sample("seen", dist.Normal(word_tags[corpus.words], 2.0), obs=array(SEEN))

    odds = 7 / 3 * np.exp(np.bincount(CORPUS.words, (SEEN - 0.5) / 4))
    draws = draws_of(mixture, "numpyro", "TokenGibbs", 3000)
    assert np.array_equal(draws["word_tags"][:, CORPUS.words], draws["tags"])
    assert draws["word_tags"].mean(axis=0) == pytest.approx(odds / (1 + odds), abs=0.03)


@pytest.mark.matrix
@pytest.mark.parametrize("name", ["numpyro", "pyro"])
def test_nuts_follows_the_seating(name):
    """Fourteen discounts, each of which has a sentence of its own, by quadrature."""
    kinds = ["aaaaaaaa", "abcdefgh"]
    text = Corpus.from_sentences(map(list, kinds * 7))

    def model(*_):
        sentence = np.repeat(np.arange(14), 8)
        discounts = dist.Beta(1.0, 1.0).expand([14])
        words = m.pitman_yor(
            "e", m.uniform_words(text), [sentence], discount=discounts, concentration=0.3
        )
        tags = m.TagSequence(m.pitman_yor("t", m.uniform_tags(1), **FIXED), text.lengths)
        sample("words", m.Emission(words, sample("tags", tags)), obs=text.words)

    grid = (np.arange(200) + 0.5) / 200
    weights = [draws_probability(kind, [Level((), grid, 0.3)], uniform(8), {}) for kind in kinds]
    draws = draws_of(model, name, "TokenGibbs", 2000)["e_discount"].reshape(-1, 2)
    for own, weight in zip(draws.T, weights, strict=True):
        sampled = np.searchsorted(np.sort(own), grid) / len(own)
        assert (
            abs(sampled - weight.cumsum() / weight.sum()).max()
            < 0.04
            < abs(sampled - grid).max() / 3
        )


def labelled(labels):
    def model(corpus, num_tags):
        known, tags = np.array(labels), hmm(corpus, num_tags)
        library().factor("labels", xp.where((known < 0) | (tags == known), 0.0, -np.inf))

    return model


@pytest.mark.matrix
def test_labels_that_split_a_word_need_the_token_kernel():
    model = labelled([0, -1, 1, -1, -1])
    with pytest.raises(
        InputError, match=r"no tag is possible for 'ab' in sentence 1.*kernel token"
    ):
        draws_of(model, "numpyro", "TypeGibbs", 1)
    tags = draws_of(model, "numpyro", "TokenGibbs", 300, 20, type_sweeps=10)["tags"]
    assert np.all(tags[:, [0, 2]] == [0, 1]) and set(tags[:, 4]) == {0, 1}
    with pytest.raises(InputError, match="no tag is possible for 'ab'"):
        draws_of(model, "numpyro", "TokenGibbs", 1, dictionary={"ab": [1]})


@pytest.mark.matrix
def test_a_general_site_says_so_and_runs_in_vectorized_chains_under_a_scope():
    kernel = TokenGibbs(handlers.scope(potts, "my"))
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=20, num_samples=1000, **options)
    with pytest.warns(UserWarning, match="site 'my/alike' .* slow"):
        mcmc.run(jax.random.key(0), CORPUS, 2)
    exact = posterior(lambda j: j.sequence(2) * j.words() * potts_joint(j), False)
    assert distance({"tags": mcmc.get_samples()["my/tags"]}, exact) < 2.5 * TOLERANCE
    with pytest.raises(InputError, match="approximate sampler cannot take the site 'alike'"):
        draws_of(potts, "numpyro", "TypeGibbs", 1, approximate=True)


@pytest.mark.matrix
def test_a_table_follows_a_parent_that_another_kernel_has_changed():
    kernel, arguments = TokenGibbs(gaussian), ((CORPUS, 2), {})
    state = kernel.init(jax.random.key(0), 0, {"mean": 30.0}, *arguments)
    state = state._replace(z=state.z | {"mean": -state.z["mean"]})
    assert np.array_equal(kernel.sample(state, *arguments).z["tags"], SEEN < 0)


def test_a_density_that_is_not_a_number_is_refused():
    def model(corpus, num_tags):
        library().factor("odd", xp.log(hmm(corpus, num_tags) - 0.5))

    with pytest.raises(InputError, match="site 'odd' has the log density NaN for tag 0"):
        draws_of(model, "numpyro", "TokenGibbs", 1)
