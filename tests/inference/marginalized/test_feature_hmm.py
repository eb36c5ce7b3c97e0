"""Log-linear measures, `HiddenMarkov`, and the four ways to fit them."""

from functools import partial

import arviz_base
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import ROOT, as_hmmlearn, in_matrix, random_tables, toy_text
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from scipy import sparse
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

import ppl_pos
from ppl_pos import Corpus, InputError, UnsupportedProgramError, features
from ppl_pos.corpus.templates import extract
from ppl_pos.hmm.tables import Tables
from ppl_pos.inference.marginalized.numpyro_program import NumPyroMarginalized, find_hidden_markov
from ppl_pos.measures import HiddenMarkov, log_linear
from ppl_pos.models import feature_hmm, pyp_hmm

SENTENCES, GOLD = toy_text(40)
CORPUS = Corpus.from_sentences(SENTENCES)
VARIANT = f"{ROOT}/models/suffix_features.py"


def fit(model, num_tags=4, text=SENTENCES, **options):
    return ppl_pos.fit(text, num_tags, model=model, **{"chains": 1, "progress": False} | options)


def with_weights(weights, *args, **kwargs):
    return handlers.substitute(log_linear, {"m_weights": weights})("m", *args, **kwargs)


def test_the_papers_templates():
    assert set(features.ngrams("abab")) == {"a", "b", "ab", "ba", "aba", "bab"}
    assert features.suffixes("is") == ["s", "is"] and features.suffixes("going")[-1] == "ing"
    tests = (features.has_digit, features.has_hyphen, features.is_capitalized)
    assert [[test(word) for test in tests] for word in ("B-52", "Éire", "猫")] == [
        [True, True, True],
        [False, False, True],
        [False, False, False],
    ]


def test_what_a_template_can_return():
    results = ["a", ["a", "b", "a"], None, 0.5, {"b": 2.0}, True, ("a", 1)]
    _, categories, values = extract(results, features.identity)
    assert [
        {name: value for name, value in zip(categories, row, strict=True) if value}
        for row in values.toarray()
    ] == [{"a": 1}, {"a": 1, "b": 1}, {}, {"": 0.5}, {"b": 2}, {"True": 1}, {"('a', 1)": 1}]
    with pytest.raises(InputError, match="template <lambda> gives nan for 'x'"):
        extract(["x"], lambda word: float("nan"))


def test_a_multinomial_over_pairs_is_a_logistic_regression():
    rng = np.random.default_rng(0)
    inputs, labels = rng.normal(size=(12, 2)), np.arange(12) % 3
    peer = LogisticRegression(fit_intercept=False).fit(inputs, labels)
    pairs = [(row, label) for label in range(3) for row in range(12)]

    def joint(pair):
        return {(pair[1], axis): inputs[pair[0], axis] for axis in range(2)}

    measure = with_weights(
        peer.coef_.ravel(), pairs, features=[joint], groups=[r for r, _ in pairs]
    )
    assert np.allclose(np.exp(measure.log_probs), peer.predict_proba(inputs).T.ravel(), atol=1e-5)


def test_a_base_shares_its_weights_along_the_first_contexts():
    below, above = np.random.default_rng(0).normal(size=(2, 3, 3, 3))
    measure = with_weights(above, "abc", (3, 3), base=with_weights(below[0], "abc", 3))
    expected = log_softmax(above + below[0][:, None], axis=0).transpose(1, 2, 0)
    assert np.allclose(measure.log_probs, expected, atol=1e-5)
    for fault in ({"contexts": 2}, {"contexts": ()}, {"outcomes": "abd"}):
        with pytest.raises(UnsupportedProgramError, match="its base needs"):
            log_linear("x", **{"outcomes": "abc", "contexts": (3, 3), "base": measure} | fault)


def test_the_log_joint_is_the_papers_objective():
    with jax.enable_x64():
        program = NumPyroMarginalized(feature_hmm, CORPUS, 3)
        point = np.random.default_rng(0).normal(0, 0.3, program.origin.shape)
        weights, value = program.constrain(point), program.log_joint(point)[0]
    names = [(b.template, c) for b in program.emission_features["emission_weights"] for c in b[1]]
    fires = [
        [c in word if t is features.ngrams else c == str(t(word)) for t, c in names]
        for word in CORPUS.vocabulary
    ]
    emissions = softmax(np.array(fires) @ np.asarray(weights["emission_weights"]), axis=0)
    tables = Tables(
        softmax(np.asarray(weights["bigram_weights"]), 0).T, sparse.csr_array(emissions)
    )
    symbols = np.insert(CORPUS.words, np.cumsum(CORPUS.lengths), len(emissions))[:, None]
    log_prior = -0.5 * point @ point - 0.5 * len(point) * np.log(2 * np.pi)
    assert float(value) == pytest.approx(
        as_hmmlearn(tables).score(symbols, CORPUS.lengths + 1) + log_prior, rel=1e-10
    )


@pytest.mark.parametrize(("order", "share_allowed"), [(2, 1.0), (3, 0.6)])
def test_gradients_agree_with_finite_differences(order, share_allowed):
    rng = np.random.default_rng(0)
    allowed = (rng.random((len(CORPUS.vocabulary), 3)) < share_allowed) | [True, False, False]
    with jax.enable_x64():
        program = NumPyroMarginalized(partial(feature_hmm, order=order), CORPUS, 3, allowed)
        point = rng.normal(0, 0.3, program.origin.shape)
        gradient = np.asarray(program.log_joint(point)[1])
        for step in 1e-6 * rng.normal(size=(8, len(point))):
            rise = program.log_joint(point + step)[0] - program.log_joint(point - step)[0]
            assert gradient @ step == pytest.approx(float(rise) / 2, rel=1e-5)


def test_drawing_and_decoding():
    tables = random_tables(np.random.default_rng(0), 3, 2)
    words = HiddenMarkov(np.log(tables.transitions), np.log(tables.emissions.toarray().T), [2])
    every = np.array([(first, second) for first in range(3) for second in range(3)])
    draws = np.asarray(words.sample(jax.random.key(0), (3000,)))
    assert np.bincount(draws @ [3, 1]) / 3000 == pytest.approx(
        softmax(words.log_prob(every)), abs=0.03
    )
    peer, symbols = as_hmmlearn(tables), [[2], [0], [3]]
    assert np.allclose(words.marginals([2, 0]), peer.predict_proba(symbols)[:2, :2], atol=1e-5)
    assert words.decode([2, 0], viterbi=True).tolist() == peer.predict(symbols)[:2].tolist()


def coin(corpus, num_tags):
    """One tag and two words, so that the posterior of `heads` is Beta(3 + 7, 2 + 3)."""
    heads = numpyro.sample("heads", dist.Beta(3.0, 2.0))
    words = HiddenMarkov(
        np.log(np.full((2, 2), 0.5)), jnp.log(jnp.array([[heads, 1 - heads]])), corpus.lengths
    )
    numpyro.sample("words", words, obs=corpus.words)


TOSSES = [list("hhthh"), list("thhth")]


@pytest.mark.parametrize("kernel", ["lbfgs", "em", "svi", "nuts"])
@pytest.mark.matrix
def test_each_kernel_finds_a_known_posterior(kernel):
    run = fit(coin, 1, TOSSES, kernel=kernel, sweeps=1000, chains=2)
    heads = run.posterior["posterior"]["heads"].to_numpy()
    if kernel in ("lbfgs", "em"):
        assert heads == pytest.approx(np.full((2, 1), 9 / 13), abs=1e-4)
    else:
        assert heads.mean() == pytest.approx(10 / 15, abs=0.03)
        assert heads.std() == pytest.approx((10 * 5 / 15**2 / 16) ** 0.5, abs=0.03)
    density = dist.Beta(3.0, 2.0).log_prob(heads) + 7 * np.log(heads) + 3 * np.log(1 - heads)
    assert np.allclose(run.posterior["sample_stats"]["lp"], density + 12 * np.log(0.5), atol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "sweeps"),
    [("lbfgs", 60), in_matrix("em", 8), in_matrix("svi", 200), in_matrix("nuts", 12)],
)
def test_the_same_program_gives_the_same_output_under_each_kernel(kernel, sweeps, tmp_path):
    fit("feature-hmm", kernel=kernel, sweeps=sweeps, init="brown", out=tmp_path)
    run = ppl_pos.load(tmp_path)
    assert run.evaluate() == {} and ppl_pos.analysis.score(run.classes, GOLD).one_to_one == 1
    weights = run.posterior["posterior"]["emission_weights"].mean(["chain", "draw"])
    adjective = run.tag([["the", "useful", "cats"]])[0][1]
    assert (
        weights.sel(emission_weights_feature="ngrams=ful").argmax(...)[weights.dims[1]] == adjective
    )
    # The context would make a noun of both.
    tagged = run.tag([["the", "cats", "liked", "the", word] for word in ("fulful", "bats")])
    assert tagged[0][4] == adjective != tagged[1][4]
    if kernel in ("lbfgs", "em"):
        assert np.all(np.diff(run.posterior["warmup_sample_stats"]["objective"]) >= 0)


@pytest.mark.matrix
def test_plain_numpyro_runs_the_program():
    mcmc = MCMC(NUTS(coin), num_warmup=100, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), Corpus.from_sentences(TOSSES), 1)
    data = arviz_base.from_numpyro(mcmc, log_likelihood=True)
    heads = data["posterior"]["heads"].to_numpy()
    assert heads.mean() == pytest.approx(10 / 15, abs=0.03)
    expected = 7 * np.log(heads) + 3 * np.log(1 - heads) + 12 * np.log(0.5)
    assert np.allclose(data["log_likelihood"]["words"], expected, atol=1e-3)


def test_a_users_templates_reach_unseen_words(tmp_path):
    def model(corpus, num_tags):
        shared = log_linear("shared", corpus.vocabulary, features=[len])
        endings = [lambda word: word[-2:], lambda word: word[-1]]
        emission = log_linear("own", corpus.vocabulary, num_tags, features=endings, base=shared)
        transition = log_linear("bigram", range(num_tags + 1), num_tags + 1)
        numpyro.sample(
            "words", HiddenMarkov(transition, emission, corpus.lengths), obs=corpus.words
        )

    def scores(run, word):
        return run._tagger.tables.unseen.log_probabilities([word])[0]

    run = fit(model, init="brown", sweeps=40, out=tmp_path)
    useful = run._model.tables.emissions.toarray()[run.corpus.vocabulary.index("useful")]
    assert np.allclose(scores(run, "zorful"), np.log(useful))  # the two have the same features
    assert np.allclose(scores(ppl_pos.load(tmp_path, model=model), "zorful"), np.log(useful))
    loaded = ppl_pos.load(tmp_path)
    with pytest.warns(UserWarning, match="without the features <lambda>, <lambda>, len.*--model"):
        assert np.array_equal(scores(loaded, "zorful"), scores(loaded, "bats"))
    with pytest.raises(InputError, match="does not have the features"):
        ppl_pos.load(tmp_path, model=VARIANT)


def test_the_variant_in_models_finds_the_classes():
    assert ppl_pos.analysis.score(fit(VARIANT, chains=3).classes, GOLD).one_to_one == 1


def test_params_are_fitted_and_a_dictionary_binds():
    def model(corpus, num_tags):
        transitions, emissions = (
            numpyro.param(name, jnp.full(shape, 1 / shape[1]), constraint=dist.constraints.simplex)
            for name, shape in (("transitions", (3, 3)), ("emissions", (2, 2)))
        )
        words = HiddenMarkov(jnp.log(transitions), jnp.log(emissions), corpus.lengths)
        numpyro.sample("words", words, obs=corpus.words)

    run = fit(model, 2, TOSSES, dictionary={"h": "H", "t": "T"})
    counts = np.array([[3, 2, 2], [3, 0, 0], [1, 1, 0]])
    expected = counts / counts.sum(axis=1, keepdims=True)
    assert np.allclose(run.posterior["posterior"]["transitions"][0, 0], expected, atol=1e-3)
    with pytest.raises(UnsupportedProgramError, match="is a param, which MCMC would never"):
        fit(model, 2, TOSSES, kernel="nuts")


@pytest.mark.parametrize("kernel", ["lbfgs", in_matrix("em"), in_matrix("svi")])
def test_a_nan_stops_the_fit_and_is_never_saved(kernel, tmp_path):
    def model(corpus, num_tags):
        coin(corpus, num_tags)
        pulled = numpyro.sample("pulled", dist.Normal(5.0, 1.0))
        numpyro.factor("trap", jnp.where(pulled > 0.7, jnp.nan, 0.0))

    with pytest.raises(InputError, match=r"is nan in iteration \d{1,2}, .*nothing was saved"):
        fit(model, 1, TOSSES, kernel=kernel, out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def _unnormalized(corpus, num_tags):
    table = jax.nn.softmax(numpyro.sample("w", dist.Normal().expand([2, 2])))
    numpyro.sample(
        "words", HiddenMarkov(table, jnp.log(table[:1]), corpus.lengths), obs=corpus.words
    )


def _also(extra):
    return lambda corpus, num_tags: (coin(corpus, num_tags), extra(corpus))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (_unnormalized, {}, "transitions as log probabilities that sum to 1"),
        (handlers.scale(coin, 2.0), {}, "'words' is masked, scaled"),
        (handlers.mask(coin, False), {}, "'words' is masked, scaled"),
        (handlers.uncondition(coin), {}, "'words' is discrete and not observed"),
        (handlers.condition(coin, {"heads": 0.5}), {}, "no latent site or param"),
        (_also(lambda c: handlers.scope(coin, "b", divider="_")(c, 1)), {}, "second HiddenMarkov"),
        (_also(lambda c: numpyro.sample("k", dist.Poisson(1.0))), {}, "'k' is discrete"),
        (coin, {"num_tags": 2}, "has 1 tags, but was asked for 2"),
        (coin, {"kernel": "type"}, "fit it with lbfgs, em, svi or nuts"),
        (coin, {"approximate": True}, "takes no approximate sampler"),
        (pyp_hmm, {"kernel": "svi"}, "svi fits a program with a HiddenMarkov site"),
    ],
)
def test_nothing_in_a_program_is_ignored(model, options, message):
    with pytest.raises(InputError, match=message):
        fit(model, text=TOSSES, **{"num_tags": 1} | options)


def test_an_improper_prior_does_not_hide_what_kind_of_program_it_is():
    def flat(model):
        def program(corpus, num_tags):
            numpyro.sample("free", dist.ImproperUniform(dist.constraints.positive, (), ()))
            model(corpus, num_tags)

        return program

    corpus = Corpus.from_sentences(TOSSES)
    found = [find_hidden_markov(flat(model), corpus, 1) for model in (coin, pyp_hmm)]
    assert found == [("lbfgs", 1), None]
