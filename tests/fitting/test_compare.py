"""Predictive densities, the ranking of runs, and predictive checks."""

import itertools
import json
from copy import copy
from dataclasses import replace
from functools import partial

import arviz
import arviz_plots
import arviz_stats
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import GOLD_IDS, SENTENCES, fixed, in_matrix, toy_text
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import stats

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis.predictive_checks import frequency_curves
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.inference.collapsed.dense.sampler import DenseSampler
from ppl_pos.measures import (
    TAG,
    Emission,
    HiddenMarkov,
    TagSequence,
    pitman_yor,
    spelled_by,
    uniform_chars,
    uniform_tags,
)
from ppl_pos.models import dirichlet_hmm, feature_hmm, pyp_hmm

fit = partial(ppl_pos.fit, chains=1, progress=False)
HELD_OUT = toy_text(60, seed=1)[0]
SHORT = [["a"], ["b"], ["a", "b"], ["a"], ["b"], ["a"], ["b", "a"], ["a"]] * 20
PYP = fixed(partial(pyp_hmm, spelling=False, order=2), discount=0.7, concentration=3.0)


def test_the_density_of_one_class_has_its_closed_form():
    model = handlers.condition(dirichlet_hmm, {"alpha": 1.0, "beta": 2.0})
    run = fit([["a", "a", "b"], ["a"]], 1, model=model, order=2, sweeps=2)
    start, stay, end = (2 + 1) / (2 + 2), (2 + 1) / (4 + 2), (2 + 1) / (4 + 2)
    unseen = (1 + 0.5) / 4  # Good-Turing, which the base's 4 / 8 has to make room for
    a, b = (count / 8 + (4 / 8 - unseen) / 2 for count in (3, 1))
    expected = [start * a * end, start * b * stay * unseen * end]
    assert np.exp(run.log_predictive([["a"], ["b", "new"]])) == pytest.approx(expected)


@pytest.mark.matrix
def test_models_of_every_kind_are_distributions_over_the_same_sentences():
    runs = {
        "spells": fit(SHORT, 2, model=fixed(pyp_hmm), sweeps=10),
        "atoms": fit(SHORT, 2, model=PYP, kernel="token", sweeps=10),
        "tables": fit(SHORT, 2, model="baum-welch"),
    }
    every = [s for n in range(1, 8) for s in itertools.product(["a", "b", "ab"], repeat=n)]
    comparison = ppl_pos.compare({name: runs[name] for name in ("atoms", "tables")}, every)
    assert "one unknown word" in comparison.method
    # What is missing belongs to the empty sentence, and to those of over seven words.
    for name, total in np.exp(comparison.pointwise).sum().items():
        assert 0.95 < total < 1, name
        assert np.array_equal(comparison.pointwise[name], runs[name].log_predictive(every))

    spellings = [["".join(s)] for n in range(1, 13) for s in itertools.product("ab", repeat=n)]
    comparison = ppl_pos.compare(runs, spellings)
    assert "character bigrams without tags" in comparison.method
    for name in ("atoms", "tables"):  # all that they give the unknown word is shared out
        unknown, unseen = runs[name].log_predictive([["ab"]]), comparison.pointwise[name][2:]
        assert 0.99 < np.exp(unseen - unknown).sum() < 1


@pytest.mark.matrix
def test_spelling_earns_its_keep_on_unseen_words():
    rng = np.random.default_rng(0)

    def text(count):
        halves = [("the", "aeio"), ("to", "klmn")]
        return [[x, "".join(rng.choice([*own], 5))] for x, own in halves * count]

    training = text(100)
    programs = {
        x: fixed(partial(pyp_hmm, spelling=x == "spells", order=2)) for x in ("spells", "no")
    }
    runs = {name: fit(training, 4, model=own, sweeps=10) for name, own in programs.items()}
    assert "spells leads no" in repr(ppl_pos.compare(runs, text(20)))


def test_each_chain_has_its_score_and_accuracy_and_arviz_plots_the_table(toy_run):
    runs = {"sampled": toy_run, "tables": fit(toy_run.corpus, 2, model="exchange", chains=2)}
    comparison = ppl_pos.compare(runs, HELD_OUT)
    assert comparison.table["elpd"]["sampled"] == pytest.approx(
        toy_run.log_predictive(HELD_OUT).sum()
    )
    chains = comparison.chains
    assert chains.loc["sampled", "upos"].tolist() == [1, 1] and "Each chain" in repr(comparison)
    assert np.ptp(chains.loc["sampled", "elpd"]) == comparison.table["chain_range"]["sampled"]
    assert chains.loc["tables", "elpd"].count() == 1
    assert arviz.plot_compare(comparison.table) and arviz_plots.plot_compare(comparison.table)


def known(corpus, num_tags, discount=0.7, concentration=3.0):
    bigram = pitman_yor(
        "bigram", uniform_tags(num_tags), [TAG[-1]], discount=0.0, concentration=2.0
    )
    char = pitman_yor("char", uniform_chars(corpus), discount=0.0, concentration=1000.0)
    base = spelled_by(char)
    word = pitman_yor("word", base, [TAG[0]], discount=discount, concentration=concentration)
    tags = numpyro.sample("tags", TagSequence(bigram, corpus.lengths))
    numpyro.sample("words", Emission(word, tags), obs=corpus.words)


@pytest.fixture(scope="module")
def drawn():
    """Fits to a text from `known` with three tags: of that program, and of its rivals."""
    shape = Corpus.from_sentences([list("abcdefghi")] * 1000)
    words = Predictive(handlers.uncondition(known), num_samples=1)(jax.random.key(0), shape, 3)
    text, dp = (
        [[word or "-" for word in s] for s in shape.decode(words["words"][0])],
        partial(known, discount=0.0, concentration=dist.Exponential(0.01)),
    )
    programs = {"one tag": (known, 1), "dp": (dp, 3), "true": (known, 3)}
    return {name: fit(text, k, model=model, sweeps=60) for name, (model, k) in programs.items()}


def test_the_program_that_drew_the_text_ranks_first(drawn):
    comparison = ppl_pos.compare(drawn)
    table = comparison.table
    assert table.index[0] == "true" and (table["elpd_diff"] < -2 * table["dse"]).iloc[1:].all()
    assert "One sentence in 10" in comparison.method and len(comparison.pointwise) == 100
    assert "true leads" in repr(comparison)
    largest = np.bincount(drawn["true"].classes).max() / 9000
    assert comparison.agreement.loc["true", "one tag"] == pytest.approx(largest)


@pytest.mark.matrix
def test_pitman_yor_replicates_the_growth_of_the_vocabulary_and_dp_does_not(drawn):
    """Under the true model, a replica has as many types as the text, in expectation.

    It loses about 5% here, since a tenth of this model's new words are the empty one.
    """
    ratios = {}
    for name in ("true", "dp"):
        check = drawn[name].predictive_check()
        replicas, observed = check["replicated_vocabulary"].mean("draw"), check["vocabulary"]
        assert observed[-1] == len(drawn[name].corpus.vocabulary)
        ratios[name] = (replicas / observed).to_numpy()[len(observed) // 2 :]
    assert ratios["true"] == pytest.approx(1, abs=0.1) and ratios["dp"][-1] < 0.85


def test_frequency_curves_by_hand():
    curves = frequency_curves(np.array([5, 5, 2, 5]), [np.array([0, 1, 1, 2])], np.array([4]))
    assert curves["frequency"].to_numpy().tolist() == [3, 1, 0]
    assert curves["vocabulary"].to_numpy().tolist() == [1, 1, 2, 2]
    assert curves["replicated_frequency"].to_numpy().tolist() == [[2, 1, 1]]
    assert curves["replicated_vocabulary"].to_numpy().tolist() == [[1, 2, 2, 3]]
    curves = frequency_curves(np.array([0, 1, 2, 0, 1, 0, 1]), [], np.array([2, 4, 1]))
    assert curves["hapaxes"].to_numpy().tolist() == [0, 0, 1, 1, 1, 1, 1]
    assert curves["repeated_bigrams"].to_numpy().tolist() == [0, 0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("held_out", [HELD_OUT, None], ids=["held out", "set aside"])
def test_the_number_of_tags_is_found_without_gold(held_out):
    runs = [fit(SENTENCES, k, model="exchange") for k in (2, 3, 4, 12)]
    assert ppl_pos.compare(runs, held_out).table.index[0] == "exchange, 4 classes"


@pytest.mark.parametrize("model", ["dp-1hmm", in_matrix("pyp-1hmm-ending"), in_matrix("dp-hmm")])
@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.matrix
def test_refitting_is_scoring_a_fit_that_never_saw_the_sentences(model, saved, tmp_path):
    quick = partial(fit, num_tags=6, model=model, order=2, sweeps=4)
    run = quick(SENTENCES, out=tmp_path)
    training = [words for number, words in enumerate(SENTENCES) if number % 10 != 9]
    comparison = ppl_pos.compare([tmp_path if saved else run], refit=True)
    expected = quick(training).log_predictive(SENTENCES[9::10])
    assert np.array_equal(comparison.pointwise.to_numpy().ravel(), expected)


@pytest.mark.matrix
def test_a_run_from_its_kernels_own_start_is_refitted_from_that(tmp_path):
    quick = partial(fit, num_tags=6, model="dp-hmm", order=2, sweeps=4)
    quick(SENTENCES, init="random", out=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["settings"]["init"] = None  # as releases saved that start
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    run = ppl_pos.load(tmp_path)
    training = [words for number, words in enumerate(SENTENCES) if number % 10 != 9]
    expected = quick(training, init="random").log_predictive(SENTENCES[9::10])
    assert np.array_equal(ppl_pos.compare([run], refit=True).pointwise.to_numpy().ravel(), expected)


def by_length(corpus, num_tags, rng):
    return np.array([len(word) % num_tags for word in corpus.vocabulary])[corpus.words]


class Stuck(TokenGibbs):
    def sample(self, state, model_args, model_kwargs):
        return state


def summed(corpus, num_tags):
    feature_hmm(corpus, num_tags)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "exchange", "init": by_length},
        {"model": "baum-welch", "init": "a run", "dictionary": {"no": "X", "the": "D"}},
        in_matrix({"model": PYP, "kernel": Stuck, "init": by_length}),
        in_matrix({"model": summed, "kernel": "em", "init": by_length}),
    ],
    ids=["start", "run", "kernel", "summed"],
)
@pytest.mark.filterwarnings("ignore:1 of the dictionary")
def test_refitting_takes_the_users_code(options, tmp_path):
    def fitted(text):
        start = {"init": fit(text, 3, model="exchange")} if options["init"] == "a run" else {}
        return fit(text, 3, sweeps=2, **options | start)

    run, training = fitted(SENTENCES), [s for number, s in enumerate(SENTENCES) if number % 10 != 9]
    found = ppl_pos.compare([run], refit=True).pointwise.to_numpy().ravel()
    assert np.array_equal(found, fitted(training).log_predictive(SENTENCES[9::10]))
    run.save(tmp_path)
    with pytest.raises(InputError, match="a saved run does not store the code of its"):
        ppl_pos.compare([tmp_path], refit=True)


def test_a_start_that_fits_only_the_whole_text_is_explained():
    run = fit(SENTENCES, 4, model="exchange", init=lambda *_: GOLD_IDS)
    with pytest.raises(InputError, match=r"could not be fitted again.*data for the whole text"):
        ppl_pos.compare([run], refit=True)


@pytest.mark.matrix
def test_going_on_uses_the_users_kernel_or_says_that_it_cannot(tmp_path):
    """A kernel that never moves keeps one class, whose density has a closed form."""
    model = handlers.condition(dirichlet_hmm, {"alpha": 1.0, "beta": 2.0})
    options = {"kernel": Stuck, "init": lambda corpus, *_: 0 * corpus.words, "order": 2}
    run = fit([["a", "a", "b", "b"]] * 20, 2, model=model, sweeps=2, **options)
    words, after_0, other = (41 + 1) / 84, np.array([61, 1, 21]) / 83, 1 / 3
    expected = 21 / 23 * words * after_0[2] + 1 / 23 * 0.5 * other
    assert np.exp(run.log_predictive([["a"]])) == pytest.approx(expected, rel=0.02)
    run.save(tmp_path)
    with pytest.warns(UserWarning, match="its own kernel, Stuck, because a saved run"):
        ppl_pos.load(tmp_path).log_predictive([["a"]])


@pytest.mark.parametrize(
    "options",
    [{"approximate": True}, in_matrix({"kernel": partial(TypeGibbs, approximate=True)})],
    ids=["named", "built"],
)
def test_an_approximate_run_goes_on_approximately(options, toy_run, monkeypatch):
    if "kernel" in options:
        run = fit(SENTENCES, 4, model=PYP, sweeps=2, **options)
    else:  # as a saved one, which has only its settings
        run = copy(toy_run)
        run._spec = replace(toy_run._spec, **options)
    sweeps, sweep = [], DenseSampler.sweep
    monkeypatch.setattr(
        DenseSampler, "sweep", lambda *args: sweeps.append(args[0].config) or sweep(*args)
    )
    run.log_predictive(HELD_OUT[:1])
    assert {(config.approximate, config.one_tag_per_word) for config in sweeps} == {(True, True)}


@pytest.mark.parametrize(
    ("name", "inner", "by_word"),
    [("token_counter.py", "TypeGibbs", True), in_matrix("mine.py", "TokenGibbs", False)],
)
def test_a_saved_run_goes_on_at_the_level_of_its_kernel(
    name, inner, by_word, tmp_path, monkeypatch
):
    """Words of one token each have one tag under any kernel, so the classes cannot tell."""
    source = f"from ppl_pos.inference import {inner}\ndef kernel(model): return {inner}(model)"
    (tmp_path / name).write_text(source)
    text = [["a", "b"], ["c"]]
    fit(text, 2, model=PYP, kernel=str(tmp_path / name), sweeps=2, out=tmp_path / "run")
    levels, sweep = set(), DenseSampler.sweep
    monkeypatch.setattr(
        DenseSampler,
        "sweep",
        lambda *args: levels.add(args[0].config.one_tag_per_word) or sweep(*args),
    )
    with pytest.warns(UserWarning, match="built-in sweeps"):
        ppl_pos.load(tmp_path / "run").log_predictive(text)
    assert levels == {by_word}


def test_a_loaded_run_predicts_as_it_did(toy_run, toy_folder):
    loaded = ppl_pos.load(toy_folder).log_predictive(HELD_OUT)
    assert np.array_equal(loaded, toy_run.log_predictive(HELD_OUT)) and loaded.shape == (60,)
    assert np.isfinite(toy_run.log_predictive([["語" * 5000] + ["the", "cats"] * 3000]))


def unigrams(corpus, num_tags, scale=3.0):
    weights = numpyro.sample("weights", dist.Normal(0, scale).expand([2]).to_event(1))
    emission = jax.nn.log_softmax(weights)[None]
    hmm = HiddenMarkov(np.log(np.full((2, 2), 0.5)), emission, corpus.lengths)
    numpyro.sample("words", hmm, obs=corpus.words)


def test_load_takes_a_program_that_it_does_not_need(tmp_path):
    run = fit(SHORT, 1, model=unigrams, kernel="lbfgs", sweeps=3, out=tmp_path)
    loaded = ppl_pos.load(tmp_path, model=unigrams)
    assert loaded.log_predictive(SHORT) == pytest.approx(run.log_predictive(SHORT))


@pytest.mark.matrix
def test_runs_of_nuts_are_compared_by_arviz(tmp_path):
    runs = {
        name: fit(SHORT, 1, model=partial(unigrams, scale=scale), kernel="nuts", sweeps=400)
        for name, scale in (("wide", 3.0), ("narrow", 0.05))
    }
    comparison = ppl_pos.compare(runs)
    theirs = arviz_stats.compare({name: run.posterior for name, run in runs.items()})
    table = comparison.table
    assert list(table.index) == list(theirs.index) and "Pareto" in comparison.method
    for column in ("elpd", "se", "dse"):  # which ArviZ 1 rounds
        assert table[column].tolist() == pytest.approx(theirs[column].tolist(), rel=0.05, abs=0.06)
    assert (table["max_pareto_k"] < 0.7).all() and "max_pareto_k" in repr(comparison)
    weights, priors = (runs["wide"].posterior[x]["weights"] for x in ("posterior", "log_prior"))
    assert np.allclose(priors, stats.norm(0, 3).logpdf(weights).sum(axis=-1), atol=1e-4)
    assert len(arviz_stats.psense_summary(runs["wide"].posterior)) == 2
    other = fit(SHORT, 1, model="exchange")
    assert "fitted again" in ppl_pos.compare({"wide": runs["wide"], "other": other}).method
    runs["wide"].save(tmp_path)
    with pytest.raises(InputError, match=r"wide would have to be fitted again.*--held-out"):
        ppl_pos.compare({"wide": tmp_path, "other": other})


def test_what_does_not_compare_is_refused_with_the_reason():
    text = [[sentence[0].title(), *sentence[1:]] for sentence in SENTENCES]
    quick = partial(fit, num_tags=4, model="exchange")
    run = quick(text)
    with pytest.raises(InputError, match=r"--case auto.*--case keep"):
        ppl_pos.compare([run, quick(text, case="keep")])
    with pytest.raises(InputError, match="different texts"):
        ppl_pos.compare([run, quick(text[1:])])
    with pytest.raises(InputError, match="100% of the held-out text is in the training text"):
        ppl_pos.compare([run, run], text)
    with pytest.raises(InputError, match="too few sentences"):
        ppl_pos.compare([quick(text[:9])])
