"""The estimators as models and as initializers, from `fit` to a saved run."""

import csv
from itertools import islice, pairwise

import arviz
import jax
import numpy as np
import pytest
from helpers import GOLD, LEXICON, SENTENCES, as_conllu, best_fit, fixed, run_python
from numpyro.infer import MCMC, Predictive

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import check_assumptions, score
from ppl_pos.catalogue import INITIALIZERS, MODELS
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.inference.starts.named import named_start
from ppl_pos.models import dp_hmm

ESTIMATORS = [name for name, model in MODELS.items() if not model.is_program]
CORPUS = Corpus.from_sentences(SENTENCES)
PROTOTYPES = {words[-1]: name for name, words in LEXICON.items()}


def fit(model, num_tags=4, text=SENTENCES, **options):
    return ppl_pos.fit(text, num_tags, model=model, progress=False, **options)


def highest_log_likelihood():
    """Return the toy text's log likelihood with its gold tags, by relative frequencies."""
    tags, edge = iter(GOLD), [None]
    padded = [[*edge, *islice(tags, len(words)), *edge] for words in SENTENCES]
    transitions = [pair for sentence in padded for pair in pairwise(sentence)]
    return sum(
        map(best_fit, (transitions, list(zip(GOLD, np.concatenate(SENTENCES), strict=True))))
    )


@pytest.mark.parametrize("model", ESTIMATORS)
def test_each_model_finds_the_classes_and_is_saved_whole(model, tmp_path):
    run = fit(model, out=tmp_path, chains=5 if "chains" in MODELS[model].options else None)
    loaded, new = ppl_pos.load(tmp_path), [["The", "blick", "liked", "a", "zorful", "cats"], []]
    assert score(run.classes, GOLD).one_to_one == 1
    assert np.array_equal(np.concatenate(loaded.tag(SENTENCES)), run.classes)
    assert (loaded.anchors, loaded.paths, loaded.settings) == (run.anchors, run.paths, run.settings)
    like = run.tag([["the", "dogs", "liked", "a", "useful", "cats"], []])
    assert loaded.tag(new, viterbi=True) == loaded.tag(new) == like
    assert sorted(set(like[0])) == [0, 1, 2, 3]
    # Moments fall a little short of the best, and ngram-hmm fits a blurred copy of the text.
    log_likelihood = arviz.from_netcdf(tmp_path / "posterior.nc").sample_stats["lp"].max()
    shortfall = {"anchor": 0.01, "anchor-features": 0.01, "ngram-hmm": 0.15}.get(model, 1e-4)
    assert 1 - 1e-9 < log_likelihood / highest_log_likelihood() < 1 + shortfall

    with (tmp_path / "classes.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    anchored = [row.get("anchor") in row["top_words"].split() for row in rows]
    assert anchored == ["anchor" in model] * 4
    assert [row["path"] for row in rows if "path" in row] == [f"'{path}" for path in run.paths]
    assert bool(run.paths) == (model == "brown")


def test_a_sentence_with_unseen_transitions_is_tagged_and_text_is_generated():
    run = fit("exchange")
    class_of = dict(zip(np.concatenate(SENTENCES), run.classes.tolist(), strict=True))
    assert run.tag([["liked", "the", "the"]]) == [[class_of[w] for w in ("liked", "the", "the")]]
    words = Predictive(run.program, num_samples=3)(jax.random.key(0), [2])["words"]
    for first, second in (run.corpus.decode(draw, [2])[0] for draw in words):
        assert first in LEXICON["DET"] and second in LEXICON["NOUN"]


@pytest.mark.parametrize("model", ["anchor", "baum-welch", "exchange"])
def test_a_dictionary_names_the_classes(model):
    run = fit(model, None, dictionary=PROTOTYPES)
    assert np.array(run.class_names)[run.classes].tolist() == GOLD
    assert run.anchors == (tuple(PROTOTYPES) if model == "anchor" else ())
    contrary = fit(model, 4, dictionary={"the": "X", "cats": "X", "dogs": "Y"})
    assert contrary.tag([["the", "cats", "liked", "the", "dogs"]])[0][::4] == [0, 1]
    assert contrary.tag([["the", "cats"]]) == [[0, 0]]


@pytest.mark.parametrize("name", INITIALIZERS[2:])
def test_each_initializer_starts_from_its_models_classes(name):
    dictionary = {word: [tag] for tag, word in enumerate(PROTOTYPES)}
    tags = named_start(name, dictionary)(CORPUS, 4, np.random.default_rng(0))
    assert np.array(list(LEXICON))[tags].tolist() == GOLD


@pytest.mark.parametrize("kernel", [TypeGibbs, TokenGibbs])
def test_a_kernel_takes_an_initializer_by_name(kernel):
    sampler = kernel(fixed(dp_hmm), init_strategy="anchor", anneal=False)
    mcmc = MCMC(sampler, num_warmup=0, num_samples=1, num_chains=2, chain_method="vectorized")
    mcmc.run(jax.random.key(0), CORPUS, 4)
    assert all(score(tags, GOLD).one_to_one > 0.97 for tags in mcmc.get_samples()["tags"])
    with pytest.raises(InputError, match="unknown initializer 'best'"):
        kernel(dp_hmm, init_strategy="best")


@pytest.mark.parametrize("model", ["baum-welch", "exchange", "dp-1hmm"])
def test_a_start_and_its_options_reach_the_model(model):
    anchors = ["called", "The", "owls", "joyful"]
    quick = {"anneal": model == "baum-welch", "sweeps": 1, "chains": 1}
    run = fit(model, init="anchor", anchors=anchors, case="lower", **quick)
    assert np.array(["VERB", "DET", "NOUN", "ADJ"])[run.classes].tolist() == GOLD


@pytest.mark.parametrize("model", [*ESTIMATORS, "feature-hmm"])
def test_the_tiniest_texts(model):
    assert fit(model, 1, [["a"]], chains=1).tag([["a", "b"], []]) == [[0, 0], []]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("brown", {"init": "random"}, "brown takes no initializer"),
        ("brown", {"dictionary": PROTOTYPES}, "brown takes no dictionary"),
        ("exchange", {"kernel": "type"}, "exchange takes no kernel"),
        ("exchange", {"approximate": True}, "takes no approximate sampler"),
        ("exchange", {"hull": "cca"}, "only an anchor model or initializer takes hull"),
        ("exchange", {"init": lambda corpus, k, rng: corpus.words}, "initial tags must be"),
        ("baum-welch", {"order": 0}, "its order cannot be 0"),
        ("baum-welch", {"order": 3}, "its order cannot be 3"),
        ("anchor", {"hull": "svd"}, "hull must be one of"),
        ("anchor", {"anchors": ["unicorns"]}, "'unicorns' is not in the text"),
        ("anchor", {"anchors": "the"}, "takes a list of words"),
        ("anchor", {"anchors": ["the", "the"]}, "'the' are a mix"),
        ("anchor", {"anchors": LEXICON["NOUN"]}, "8 anchors, but only 4 tags"),
        ("anchor", {"anchors": ["owls"], "dictionary": PROTOTYPES}, "the dictionary denies"),
    ],
)
def test_an_option_without_effect_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        fit(model, **options)


def test_chains_and_sweeps_that_change_nothing_are_reported():
    with pytest.warns(UserWarning) as caught:
        run = fit("brown", chains=3, sweeps=7)
    assert ["one chain" in str(w.message) for w in caught] == [True, False]
    assert run.settings["chains"] == 1


@pytest.mark.system
def test_an_estimator_runs_without_jax(toy_file, tmp_path):
    script = f"""
import sys, ppl_pos
ppl_pos.fit({str(toy_file)!r}, 4, model="brown", out="run")
ppl_pos.load("run").tag([["a", "new", "word"]])
print("jax" in sys.modules)
"""
    assert run_python("-c", script, cwd=tmp_path) == "False\n"


def test_the_check_of_assumptions(tmp_path):
    words, tags = list("aaabbcdde"), list("XXYXXXYZ_")
    (tmp_path / "gold.conllu").write_text(as_conllu([words], tags))
    anchors = {"X": ("b", 2), "Y": None, "Z": None}
    assert check_assumptions(tmp_path / "gold.conllu") == {"upos": (1 / 3, 2 / 4, 6 / 8, anchors)}
