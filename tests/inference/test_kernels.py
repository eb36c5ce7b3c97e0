"""The kernels as NumPyro's MCMC and ArviZ use them."""

import pickle
import runpy
import warnings
from functools import partial

import arviz
import arviz_base
import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import GOLD, ROOT, SENTENCES, TYPE_CASE, fixed, in_matrix, run_mcmc, run_python
from numpyro import handlers
from numpyro.infer import (
    MCMC,
    init_to_mean,
    init_to_median,
    init_to_sample,
    init_to_uniform,
    init_to_value,
)
from numpyro.infer.inspect import get_model_relations
from scipy import stats

from ppl_pos import Corpus, InputError, from_mcmc
from ppl_pos import measures as m
from ppl_pos.analysis import score
from ppl_pos.corpus.type_tags import has_one_tag_per_word, most_common_tags
from ppl_pos.inference import TokenGibbs, TypeGibbs, init_by_frequency
from ppl_pos.inference.collapsed.schedule import (
    KernelConfig,
    Pace,
    SweepInfo,
    tokens_due,
    words_due,
)
from ppl_pos.models import pyp_hmm

CORPUS = Corpus.from_sentences(SENTENCES)
KEY = jax.random.key(0)
LEVELS = ["unigram", "bigram", "trigram", "emission", "char", "char_bigram"]
SITES = {f"{level}_{kind}" for level in LEVELS for kind in ("discount", "concentration")}


def run(kernel, num_tags=4, key=KEY, init_params=None, **options):
    mcmc = MCMC(kernel, **{"num_warmup": 10, "num_samples": 10, "progress_bar": False} | options)
    mcmc.run(key, CORPUS, num_tags=num_tags, init_params=init_params)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    options = {"num_chains": 2, "chain_method": "sequential", "thinning": 2}
    return run(TypeGibbs(pyp_hmm), num_warmup=60, num_samples=40, **options)


def test_draws(mcmc):
    draws = mcmc.get_samples(group_by_chain=True)
    assert set(draws) == SITES | {"tags"}
    assert draws["tags"].shape == (2, 20, len(GOLD))
    assert all(has_one_tag_per_word(CORPUS, tags) for tags in np.asarray(draws["tags"][0]))
    assert max(score(chain[-1], GOLD).one_to_one for chain in draws["tags"]) == 1
    for site in SITES:
        assert len(np.unique(draws[site])) > 8
        assert draws[site].min() > 0 and ("discount" not in site or draws[site].max() < 1)


@pytest.mark.parametrize("library", [arviz, arviz_base], ids=["arviz", "arviz_base"])
def test_arviz_converts_a_run(mcmc, library):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no pointwise log likelihood")
        data = library.from_numpyro(mcmc)
    assert data.posterior["trigram_discount"].shape == (2, 20)
    assert np.array_equal(data.sample_stats["log_joint"], mcmc.get_extra_fields(True)["log_joint"])
    assert data.sample_stats["acceptance_rate"].mean() > 0.5
    assert np.array_equal(data.observed_data["words"], CORPUS.words)


def test_a_collapsed_density_is_not_made_up():
    with pytest.raises(InputError, match="log_prob of TagSequence has no closed form"):
        numpyro.infer.util.log_density(handlers.seed(pyp_hmm, 0), (CORPUS, 2), {}, {})


def test_the_graph_runs_from_hyperparameters_through_tags_to_words():
    parents = get_model_relations(pyp_hmm, (CORPUS, 2))["sample_sample"]  # what render_model draws
    of_tags = {site for site in SITES if "gram" in site and "char" not in site}
    assert set(parents.pop("tags")) == of_tags
    assert set(parents.pop("words")) == SITES - of_tags | {"tags"}
    assert not any(parents.values())


@pytest.mark.parametrize(("sample", "is_collapsed"), [(m.sample, False), (numpyro.sample, True)])
def test_the_graph_ties_the_tags_to_those_of_the_words(sample, is_collapsed):
    def model(corpus):
        prior = m.pitman_yor("prior", m.uniform_tags(2), discount=0.0, concentration=1.0)
        plain = dist.Categorical(np.full((len(corpus.vocabulary), 2), 0.5))
        word_tags = sample("word_tags", m.WordTags(prior, corpus) if is_collapsed else plain)
        sample("tags", m.TagSequence(prior, corpus.lengths), obs=word_tags[corpus.words])

    assert get_model_relations(model, (CORPUS,))["sample_sample"]["tags"] == ["word_tags"]


@pytest.mark.parametrize("library", [arviz, in_matrix(arviz_base)], ids=["arviz", "arviz_base"])
def test_arviz_refuses_to_rank_and_says_what_to_use(mcmc, library, tmp_path):
    with pytest.warns(UserWarning, match=r"ppl_pos\.compare"):
        data = library.from_numpyro(mcmc, log_likelihood=True)
    data.to_netcdf(tmp_path / "saved.nc", engine="h5netcdf")
    ranking = arviz if library is arviz else arviz_stats
    for rank in (ranking.loo, lambda data: ranking.compare({"a": data, "b": data})):
        with pytest.raises(InputError, match=r"ppl_pos\.compare"):
            rank(data)


def test_the_posterior_of_a_run_refuses_too(toy_run):
    with pytest.raises(InputError, match=r"ppl_pos\.compare"):
        arviz_stats.loo(toy_run.posterior)


def test_the_summary_has_no_line_for_a_token(mcmc, capsys):
    mcmc.print_summary()
    *table, note = capsys.readouterr().out.strip().splitlines()[1:]
    means = {row.split()[0]: float(row.split()[1]) for row in table if row}
    assert set(means) == SITES | {"log_joint"} and "from_mcmc" in note
    assert means["log_joint"] == pytest.approx(
        float(mcmc.get_extra_fields()["log_joint"].mean()), abs=0.1
    )
    assert "tags" in mcmc.get_samples()


def test_it_becomes_a_run(mcmc):
    made, draws = from_mcmc(mcmc), mcmc.get_samples(group_by_chain=True)
    assert np.array_equal(made.posterior["posterior"]["char_discount"], draws["char_discount"])
    assert score(made.classes, GOLD).one_to_one == 1
    assert made.tag(SENTENCES[:1]) == [made.classes[: len(SENTENCES[0])].tolist()]


@pytest.mark.matrix
def test_extra_fields_are_given_or_refused():
    mcmc = MCMC(TypeGibbs(fixed(pyp_hmm)), num_warmup=1, num_samples=3, progress_bar=False)
    mcmc.run(KEY, CORPUS, 4, extra_fields=("potential_energy",))
    fields = mcmc.get_extra_fields()
    assert np.array_equal(fields["potential_energy"], -fields["log_joint"])
    for field in ("diverging", "adapt_state.step_size"):
        with pytest.raises(InputError, match=r"no extra field '(diverging|adapt_state)'"):
            mcmc.run(KEY, CORPUS, 4, extra_fields=(field,))


@pytest.mark.matrix
def test_an_init_strategy_of_numpyro_sets_the_other_sites():
    def start(strategy, **given):
        kernel = TypeGibbs(partial(pyp_hmm, spelling=False, order=2), init_strategy=strategy)
        state = kernel.init(KEY, 0, given, (CORPUS, 4), {})
        return kernel.postprocess_fn((CORPUS, 4), {})(state.z)

    values = {"bigram_discount": 0.9, "emission_discount": 0.8, "tags": CORPUS.words % 4}
    sites = start(init_to_value(values=values), emission_discount=jnp.zeros(()))
    assert sites["bigram_discount"] == pytest.approx(0.9) and sites["emission_discount"] == 0.5
    assert np.array_equal(sites["tags"], values["tags"])


@pytest.mark.matrix
@pytest.mark.parametrize(
    "strategy",
    [
        init_to_median,
        init_to_median(num_samples=999),
        init_to_mean,
        init_to_sample,
        init_to_uniform,
    ],
)
def test_each_init_strategy_of_numpyro_runs(strategy):
    kernel = TypeGibbs(partial(pyp_hmm, spelling=False, order=2), init_strategy=strategy)
    mcmc = run(kernel, num_warmup=0, num_samples=1, num_chains=2, chain_method="vectorized")
    assert np.isfinite(mcmc.get_extra_fields()["log_joint"]).all()
    state = kernel.init(jax.random.split(KEY), 0, None, (CORPUS,), {"num_tags": 4})
    first = np.exp(state.z["bigram_concentration"])
    if isinstance(strategy, partial):
        np.testing.assert_allclose(first, stats.gamma(10, scale=0.1).median(), atol=0.05)
    assert (first[0] == first[1]) == (strategy is init_to_mean)


@pytest.mark.matrix
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bigram_discount": 1.5}, "'bigram_discount' a value inside its support"),
        ({"bigram_discount": np.ones(2) / 2}, r"in the shape \(\)"),
        ({"discount": 0.5}, "'discount', which is not a latent site"),
        ({"tags": np.zeros(3, int)}, "one for each token"),
    ],
)
def test_a_bad_value_of_a_strategy_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        run(TypeGibbs(pyp_hmm, init_strategy=init_to_value(values=values)))


@pytest.mark.matrix
def test_traced_arguments_are_refused():
    with pytest.raises(InputError, match="leave out jit_model_args"):
        run(TypeGibbs(fixed(pyp_hmm)), jit_model_args=True)


def test_a_run_survives_pickling(mcmc):
    assert np.array_equal(
        pickle.loads(pickle.dumps(mcmc)).get_samples()["tags"], mcmc.get_samples()["tags"]
    )


def test_going_on_from_the_last_state_equals_one_longer_run():
    kernel = TokenGibbs(partial(pyp_hmm, spelling=False, order=2))
    whole, parts = run(kernel, num_samples=20).get_samples(), run(kernel)
    state = parts.post_warmup_state = parts.last_state
    for _ in range(2):  # the state must survive being sampled from
        parts.run(state.rng_key, CORPUS, num_tags=4)
        for site, draws in parts.get_samples().items():
            np.testing.assert_allclose(draws, whole[site][10:], rtol=1e-5)


@pytest.mark.matrix
def test_the_progress_bar_changes_no_draw(monkeypatch, capsys):
    for variable in ("CI", "PYTEST_XDIST_WORKER"):  # either makes NumPyro turn the bar off
        monkeypatch.delenv(variable, raising=False)
    kernel = TokenGibbs(fixed(pyp_hmm))
    shown = run(kernel, progress_bar=True).get_samples()["tags"]
    assert "log joint" in capsys.readouterr().err
    assert np.array_equal(shown, run(kernel).get_samples()["tags"])
    assert not np.array_equal(shown, run(kernel, key=jax.random.key(1)).get_samples()["tags"])


@pytest.mark.matrix
def test_vectorized_chains_equal_sequential_ones():
    kernel = TokenGibbs(fixed(pyp_hmm))
    first, second = (
        run(kernel, num_chains=2, chain_method=method).get_samples(True)["tags"]
        for method in ("vectorized", "sequential")
    )
    assert np.array_equal(first, second) and not np.array_equal(*first)


PARALLEL = """
import os, numpyro
os.environ.pop("CI", None), os.environ.pop("PYTEST_XDIST_WORKER", None)
numpyro.set_host_device_count(2)
import jax, numpy as np
from numpyro.infer import MCMC
from helpers import GOLD, SENTENCES, Corpus, toy_text
from ppl_pos.inference import TypeGibbs
from ppl_pos.models import pyp_hmm

corpus, draws = Corpus.from_sentences(toy_text(3000)[0]), []
for method in ("parallel", "sequential"):
    mcmc = MCMC(TypeGibbs(pyp_hmm), num_warmup=4, num_samples=4, num_chains=2, chain_method=method)
    mcmc.run(jax.random.key(0), corpus, num_tags=110)
    draws.append(mcmc.get_samples()["tags"])
    print(mcmc.chain_method)
print(mcmc.last_state.seating.dishes.nbytes > 50e6, np.array_equal(*draws))
"""


@pytest.mark.system
def test_parallel_chains_with_a_large_state_equal_sequential_ones():
    printed = run_python("-c", PARALLEL, timeout=200, PYTHONPATH=str(ROOT / "tests" / "support"))
    assert printed.split() == ["parallel", "sequential", "True", "True"]


@pytest.mark.matrix
def test_one_kernel_serves_another_corpus():
    mcmc = run(TypeGibbs(fixed(pyp_hmm)))
    mcmc.run(KEY, Corpus.from_sentences(TYPE_CASE), num_tags=2, spelling=False)
    assert mcmc.get_samples()["tags"].shape == (10, 7) and mcmc.get_samples()["tags"].max() == 1


@pytest.mark.parametrize("handler", [handlers.condition, in_matrix(handlers.substitute)])
@pytest.mark.matrix
def test_a_hyperparameter_can_be_held(handler):
    held = handler(pyp_hmm, data={"emission_discount": 0.25})
    assert set(run(TypeGibbs(held)).get_samples()) == SITES - {"emission_discount"} | {"tags"}


@pytest.mark.matrix
def test_other_sites_factors_and_deterministic_sites_all_count():
    def model(corpus, num_tags):
        with handlers.trace() as trace:
            fixed(pyp_hmm)(corpus, num_tags, spelling=False)
        numpyro.deterministic("first", trace["tags"]["value"][0])
        with numpyro.plate("pair", 2):
            x = numpyro.sample("x", dist.Normal(0.0, 1.0))
        numpyro.sample("y", dist.Normal(x[0], 1.0), obs=2.0)
        with handlers.scale(scale=2.0):
            numpyro.factor("tilt", -x[1])

    draws = run_mcmc(TypeGibbs(model), TYPE_CASE, 8000, num_tags=2).get_samples()
    assert np.array_equal(draws["first"], draws["tags"][:, 0])
    assert stats.kstest(draws["x"][::20, 0], stats.norm(1, 0.5**0.5).cdf).pvalue > 0.001
    assert stats.kstest(draws["x"][::20, 1], stats.norm(-2, 1).cdf).pvalue > 0.001


def test_token_sweeps_start_from_a_type_level_state(mcmc):
    start = jax.tree.map(lambda chains: chains[0], mcmc.last_state.z)
    state = TokenGibbs(pyp_hmm).init(KEY, 0, start, (CORPUS, 4), {})
    assert jax.tree.all(jax.tree.map(jnp.array_equal, state.z, start))


def test_type_sweeps_tie_the_tokens_and_then_free_them():
    kernel, tied = TokenGibbs(fixed(pyp_hmm), type_sweeps=3), []
    arguments = (Corpus.from_sentences([["a"], ["a"], ["a", "a"]]), 9)
    state = kernel.init(KEY, 3, None, arguments, {})
    for _ in range(60):
        state = kernel.sample(state, arguments, {})
        tied.append(len(np.unique(state.z["tags"])) == 1)
    assert all(tied[:3]) and not all(tied)
    with pytest.raises(InputError, match="must fit into num_warmup"):
        kernel.init(KEY, 2, None, arguments, {})


@pytest.mark.parametrize(
    ("options", "init_params", "message"),
    [
        ({}, {"tags": np.full(len(GOLD), 4)}, "from 0 to 3"),
        ({}, {"tags": np.zeros(3, int)}, "one for each token"),
        ({}, {"tag": np.zeros(3)}, "'tag', which is not a latent site"),
        ({"init_strategy": lambda corpus, tags, rng: -corpus.words}, None, "from 0 to 3"),
        ({"dictionary": {"the": [4]}}, None, "'the'.*from 0 to 3"),
        ({"dictionary": {"the": []}}, None, "'the' the tags none"),
    ],
)
def test_a_bad_start_is_refused(options, init_params, message):
    with pytest.raises(InputError, match=message):
        run(TypeGibbs(fixed(pyp_hmm), **options), init_params=init_params)


@pytest.mark.matrix
def test_the_example_kernel_goes_on_from_its_best_trial():
    example = runpy.run_path(str(ROOT / "inference" / "best_of_starts.py"))["BestOfStarts"]
    kernel, arguments, trials = example(fixed(pyp_hmm), starts=3, sweeps=2), (CORPUS, 8), []
    for key in jax.random.split(KEY, 3):
        state = kernel.inner.init(key, 2, None, arguments, {})
        trials.append(kernel.sample(kernel.sample(state, arguments, {}), arguments, {}).log_joint)
    assert kernel.init(KEY, 0, None, arguments, {}).log_joint == max(trials) > min(trials)
    assert score(run(kernel, 8).get_samples()["tags"][-1], GOLD).many_to_one == 1


@pytest.mark.matrix
def test_a_state_of_another_corpus_is_refused():
    kernel = TypeGibbs(fixed(pyp_hmm))
    state = kernel.init(KEY, 0, None, (CORPUS, 4), {})
    with pytest.raises(InputError, match="belongs to another corpus"):
        kernel.sample(state, (CORPUS, 5), {})
    with pytest.raises(jax.errors.JaxRuntimeError, match="belongs to another corpus"):
        same_sizes = Corpus.from_sentences(SENTENCES[::-1])
        jax.block_until_ready(kernel.sample(state, (same_sizes, 4), {}))


@pytest.mark.matrix
def test_double_precision():
    with jax.enable_x64():
        draws = run(TypeGibbs(pyp_hmm), key=jax.random.PRNGKey(0)).get_samples()
    assert draws["char_discount"].dtype == np.float64 and len(np.unique(draws["char_discount"])) > 1


def test_memory_follows_the_trigrams_that_occur():
    corpus = Corpus.from_sentences([["a", "b", "a"]])
    state = TypeGibbs(fixed(pyp_hmm)).init(jax.random.key(0), 0, None, (corpus, 5000), {})
    assert sum(array.nbytes for array in state.seating) < 20_000


def test_the_frequency_start_gives_the_most_frequent_words_a_tag_each():
    corpus = Corpus.from_sentences([list("dcbaabcaba")])
    tags = init_by_frequency(corpus, 3, np.random.default_rng(0))
    assert tags[1:].tolist() == [2, 1, 0, 0, 1, 2, 0, 1, 0]


def test_a_word_starts_with_its_most_common_tag():
    corpus = Corpus.from_sentences([list("aaaabbb")])
    tags = np.array([0, 2, 2, 1, 300, 0, 300])
    assert most_common_tags(corpus.words, tags, np.random.default_rng(0)).tolist() == [2, 300]


@pytest.mark.parametrize(
    "config", [KernelConfig(True, anneal=True), KernelConfig(False, 50, anneal=True)]
)
def test_annealing_ends_within_the_warm_up(config):
    damping = [config.damping(sweep, num_warmup=50) for sweep in range(100)]
    assert damping[0] > 0 and not any(damping[49:])


def test_every_word_is_visited_within_twelve_sweeps():
    frequencies = np.array([1, 2, 10, 1000, 10**6])
    visits = sum(words_due(sweep, frequencies).astype(int) for sweep in range(120, 132))
    assert visits.tolist() == [12, 12, 3, 1, 1]


@pytest.mark.parametrize(
    ("tokens", "sweeps", "most_visits"),
    [(249_999, 100, 50), (250_000, 84, 21), (400_000, 70, 12), (500_000, 54, 7), (10**10, 40, 4)],
)
def test_at_each_pace_every_word_is_visited_while_draws_are_kept(tokens, sweeps, most_visits):
    frequencies, pace = np.append(np.ones(1000, int), [100, tokens - 1100]), Pace.of(tokens)
    kept = range(sweeps // 2, sweeps)
    visits = sum(words_due(sweep, frequencies, pace).astype(int) for sweep in kept)
    assert pace.sweeps(100) == sweeps and visits.min() >= 1 and visits.max() == most_visits
    assert KernelConfig(True).pace(SweepInfo(kept[-1], kept[0], False), tokens) == pace


def test_only_a_short_chain_without_annealing_hurries():
    short, long, extended = (
        SweepInfo(39, 20, False),
        SweepInfo(39, 50, False),
        SweepInfo(40, 20, False),
    )
    assert [KernelConfig(True).pace(info, 10**6).haste for info in (short, long, extended)] == [
        5,
        1,
        1,
    ]
    assert (
        KernelConfig(True, anneal=True).pace(short, 10**6)
        == KernelConfig(False).pace(short, 10**6)
        == Pace(1)
    )


def test_whether_a_token_is_visited_depends_only_on_later_tokens_of_its_word():
    rng = np.random.default_rng(0)
    words, tags = np.repeat([0, 1, 2], [60, 3, 40]), (rng.random(103) < 0.1).astype(int)
    due = tokens_due(0, tags, words)
    for token in range(len(tags)):
        others = (np.arange(len(tags)) <= token) | (words != words[token])
        assert tokens_due(0, np.where(others, 7, tags), words)[token] == due[token]
    assert 0.3 < due.mean() < 0.8
    assert np.all(sum(tokens_due(sweep, tags, words) for sweep in range(6)) > 0)
