"""What a release saved opens in every later one. The folders here were written by releases."""

import io
import json
import shutil
import warnings
from collections import Counter
from pathlib import Path

import format_3_program
import format_4_program
import numpy as np
import pytest
from encoders import with_vectors
from helpers import as_conllu, in_matrix, toy_text, treebank, trees
from stopping import iterations

import ppl_pos
from ppl_pos.alignment import Aligner
from ppl_pos.annotation import Annotator
from ppl_pos.fitting.comparing import _refitted
from ppl_pos.grammar import Parser
from ppl_pos.inference import TypeGibbs
from ppl_pos.models import dirichlet_hmm
from ppl_pos.segmentation import Segmenter

SAMPLES = Path(__file__).parent
TEXT, GOLD = toy_text(30)
FORMAT_3 = str(SAMPLES / "format_3_program.py")


def test_a_run_of_format_1():
    run = ppl_pos.load(SAMPLES / "format-1")
    assert run.class_names == ("DET", "", "", "") and run.evaluate()["upos"].one_to_one == 1
    assert run.posterior["posterior"]["trigram_discount"].shape == (2, 20)
    unseen, seen = run.tag(
        map(str.split, ["The zorful blicks gorped a x", "the useful cats liked a dogs"])
    )
    assert unseen == seen and len(set(seen)) == 4


def test_a_sampled_run_of_format_2():
    run = ppl_pos.load(SAMPLES / "format-2-sampled")
    assert run.evaluate()["upos"].one_to_one == 1 and run.chain_classes.shape == (2, len(GOLD))
    assert run.posterior["posterior"]["class_size"].shape == (2, 20, 4)
    assert np.array_equal(np.concatenate(run.tag(TEXT)), run.classes) and run.confidence.min() > 0.5
    likely, unlikely = run.log_predictive([TEXT[0], TEXT[0][::-1]])
    assert likely > unlikely + 5


def test_a_log_linear_run_of_format_2():
    run = ppl_pos.load(SAMPLES / "format-2")
    assert run.evaluate()["upos"].one_to_one == 1
    assert run.posterior["posterior"]["bigram_weights"].shape == (1, 1, 5, 5)
    unseen, seen = run.tag([["the", word, "liked"] for word in ("zorful", "useful")])
    assert unseen == seen and len(set(seen)) == 3


@pytest.mark.parametrize(
    "name", ["format-2-neural", "format-3-neural", "format-2-counts", "format-3-counts"]
)
def test_other_runs(name):
    tags = ppl_pos.load(SAMPLES / name).tag([["the", "zzs", "liked", "a", "cats"]])[0]
    assert tags[:2] == tags[3:] and len(set(tags)) == 3


def test_a_run_of_format_3():
    run = ppl_pos.load(SAMPLES / "format-3", model=FORMAT_3)
    assert run.posterior["posterior"]["means"].shape == (1, 4, 4, 4)
    assert np.array_equal(np.concatenate(run.tag(TEXT)), run.classes)
    unseen, seen = run.tag([["the", word, "liked", "a", "cats"] for word in ("zorks", "dogs")])
    assert unseen == seen and len(set(seen)) == 3
    likely, unlikely = run.log_predictive([TEXT[0], TEXT[0][::-1]])
    assert likely > unlikely + 5


def test_a_run_of_format_4():
    run = ppl_pos.load(SAMPLES / "format-4", model=format_4_program.model)
    assert run.posterior["posterior"]["kinds"].shape == (1, 4, 30)
    assert run.posterior["log_prior"]["shares"].shape == (1, 4)
    assert run._chains.draws.shape[:2] == (1, 4) and np.mean(run.consensus() == run.classes) > 0.95
    with warnings.catch_warnings(action="error"):
        unseen, seen = run.tag([["the", word, "liked", "a", "cats"] for word in ("zorks", "dogs")])
        likely, unlikely = run.log_predictive([TEXT[0], TEXT[0][::-1]])
    assert unseen == seen and len(set(seen)) == 3 and likely > unlikely + 5


def test_a_run_of_format_3_with_vectors_and_extra_text():
    run = ppl_pos.load(SAMPLES / "format-3-default")
    assert len(run.classes) == len(GOLD) and run.evaluate()["upos"].one_to_one == 1
    assert len(ppl_pos.read(SAMPLES / "format-3-default" / "tagged.conllu").sentences) == 10
    with warnings.catch_warnings(action="error"):
        unseen, seen = run.tag([["the", word, "liked", "a", "cats"] for word in ("oxen", "dogs")])
    assert unseen == seen and len(set(seen)) == 3


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("format-1", {"order": 3, "init": None, "backend": "numpyro"}),  # it has a dictionary
        ("checkpoint-1-pyro", {"init": "frequency", "anneal": True}),
        ("format-2-sampled", {"order": 2, "init": "merging", "anneal": False}),
        ("checkpoint-1-token", {"init": "random", "anneal": False}),
        ("format-2-neural", {"hull": "brown", "anneal": False}),
        ("format-3-default", {"init": "merging", "anneal": False}),
    ],
)
def test_earlier_settings_come_to_say_what_was_done(name, said, tmp_path):
    run = ppl_pos.load(SAMPLES / name)
    assert said.items() <= run.settings.items()
    run.save(tmp_path)
    assert ppl_pos.load(tmp_path).settings == run.settings


def test_runs_of_the_other_tasks():
    for name in ("format-2-segment", "format-4-segment"):
        assert Segmenter.load(SAMPLES / name).segment(["mopbadsun"]) == ["mop bad sun"]
    for name in ("format-2-align", "format-3-align"):
        assert Aligner.load(SAMPLES / name).align(["the cats ||| eht stac"]) == [[(0, 0), (1, 1)]]
    scores = Parser.load(SAMPLES / "format-2-parse").evaluate(io.StringIO(treebank(trees())))
    assert scores["accuracy"] == pytest.approx(0.516, abs=1e-3)
    scores = Parser.load(SAMPLES / "format-3-parse").evaluate(io.StringIO(treebank(trees())))
    assert scores["accuracy"] == 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("checkpoint-1", {"order": 2}),
        in_matrix("checkpoint-2", {"model": "dp-1hmm", "order": 2}),
        ("checkpoint-1-token", {"model": "dp-hmm", "order": 2}),
        ("checkpoint-1-pyro", {"model": "dp-1hmm", "order": 2, "backend": "pyro"}),
        in_matrix("format-3", {"model": format_3_program.model, "init": "brown", "anneal": False}),
        in_matrix("format-4", {"model": format_4_program.model}),
    ],
)
def test_a_chain_goes_on_from_its_checkpoint(name, options, tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLES / name, tmp_path / "run")
    saved = ppl_pos.load(folder).posterior["sample_stats"]["lp"].to_numpy()
    monkeypatch.setattr("ppl_pos.fitting.chain.ChainRunner._start", None)  # none starts again
    run = ppl_pos.fit(TEXT, 4, sweeps=12, chains=1, out=folder, resume=True, **options)
    log_joint = run.posterior["sample_stats"]["lp"].to_numpy()
    assert log_joint.shape == (1, 8) and np.array_equal(log_joint[:, :4], saved)
    assert np.isfinite(run.posterior["log_prior"].to_dataset().to_dataarray()).all()
    assert log_joint[0, 4] == pytest.approx(saved[0, -1], rel=0.1)


@pytest.mark.matrix
def test_a_chain_with_vectors_and_extra_text_goes_on(tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLES / "format-3-default", tmp_path / "run")
    monkeypatch.setattr("ppl_pos.fitting.chain.ChainRunner._start", None)
    options = {"extra": TEXT[10:], "vectors": folder / "words.vec", "order": 2, "sweeps": 12}
    run = ppl_pos.fit(TEXT[:10], 4, out=folder, resume=True, **options)
    assert run.posterior["sample_stats"]["lp"].shape == (1, 8)


@pytest.mark.matrix
@pytest.mark.parametrize("name", ["format-3-counts", "format-4-counts"])
def test_a_chain_on_counts_goes_on(name, tmp_path, monkeypatch):
    """The first was on a rebuilt text, and the second on the counts themselves."""
    folder = shutil.copytree(SAMPLES / name, tmp_path / "run")
    monkeypatch.setattr("ppl_pos.fitting.chain.ChainRunner._start", None)
    run = ppl_pos.fit(SAMPLES / "ngrams-1", 4, order=2, sweeps=12, out=folder, resume=True)
    assert run.posterior["sample_stats"]["lp"].shape == (1, 8)


@pytest.mark.matrix
def test_a_cut_off_fit_of_an_earlier_default_goes_on_when_its_command_is_repeated(tmp_path):
    shutil.copytree(SAMPLES / "checkpoint-1" / "checkpoint", tmp_path / "checkpoint")
    run = ppl_pos.fit(TEXT, 4, order=2, sweeps=8, chains=1, out=tmp_path)
    assert run.settings["model"] == "pyp-1hmm-shape"


@pytest.mark.matrix
@pytest.mark.parametrize(
    ("name", "options", "model"),
    [
        ("checkpoint-1-function", {"model": dirichlet_hmm}, "dirichlet_hmm"),
        ("checkpoint-1-class", {"kernel": TypeGibbs}, "pyp-1hmm-shape"),
    ],
)
def test_a_fit_keeps_the_defaults_that_it_began_with(name, options, model, tmp_path):
    """The samples are plans alone. Today each of these calls would get other defaults."""
    folder = shutil.copytree(SAMPLES / name, tmp_path / "run")
    settings = ppl_pos.fit(TEXT, 4, chains=1, out=folder, progress=False, **options).settings
    began = {"model": model, "kernel": "type", "init": "frequency", "anneal": True, "sweeps": 200}
    assert {key: settings[key] for key in began} == began


def test_an_estimators_finished_fit_is_known_by_its_checkpoint(tmp_path, capsys):
    folder = shutil.copytree(SAMPLES / "checkpoint-1-exchange", tmp_path / "run")
    ppl_pos.fit(TEXT, 4, model="exchange", init="brown", anneal=False, out=folder, resume=True)
    assert "is finished already" in capsys.readouterr().err


def test_an_estimators_fit_without_a_state_is_extended(tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint-1-exchange", tmp_path / "run")
    options = {"model": "exchange", "init": "brown", "anneal": False, "sweeps": 9}
    run = ppl_pos.fit(TEXT, 4, out=folder, resume=True, **options)
    assert run.settings["sweeps"] == 9
    assert np.array_equal(run.classes, ppl_pos.load(SAMPLES / "checkpoint-1-exchange").classes)


def test_an_estimator_goes_on_from_its_saved_state(tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint-1-baum-welch", tmp_path / "run")
    options = {"model": "baum-welch", "init": "random", "chains": 1, "sweeps": 5}
    with iterations() as rest:
        runs = [ppl_pos.fit(TEXT, 4, out=folder, **options)]
    runs.append(ppl_pos.fit(TEXT, 4, **options))
    resumed, unbroken = (run.posterior["warmup_sample_stats"]["objective"] for run in runs)
    assert rest == [3, 4] and np.allclose(resumed, unbroken, rtol=1e-9)


@pytest.mark.matrix
def test_the_earlier_neural_hmm_keeps_its_program(tmp_path):
    """The sample is the plan alone, since a state has half a megabyte of weights."""
    folder = shutil.copytree(SAMPLES / "checkpoint-1-neural", tmp_path / "run")
    run = ppl_pos.fit(TEXT, 4, model="neural-hmm", chains=1, sweeps=5, out=folder)
    objectives = run.posterior["warmup_sample_stats"]["objective"].to_numpy()[0]
    assert objectives == pytest.approx([-601.8, -603.0, -600.4, -599.6, -599.4], rel=0.01)
    loaded = ppl_pos.load(folder, model="neural-hmm")
    assert np.array_equal(loaded.log_predictive(TEXT), run.log_predictive(TEXT))
    again = _refitted(ppl_pos.load(folder), run.corpus, np.ones(len(TEXT), bool))
    assert np.array_equal(again.posterior["warmup_sample_stats"]["objective"][0], objectives)


def test_an_aligner_that_began_with_all_pairs_goes_on_with_them(tmp_path):
    sample = SAMPLES / "checkpoint-1-align"
    shutil.copytree(sample / "checkpoint", tmp_path / "checkpoint")
    with iterations() as rest:
        aligner = Aligner.fit(sample / "pairs.txt", out=tmp_path)
    assert rest == [2, 3, 4] and aligner.settings["objective"] == pytest.approx(-989.87, rel=0.02)


def test_a_folder_of_ngrams_of_format_1():
    run = ppl_pos.fit(SAMPLES / "ngrams-1", 4, model="brown", progress=False)
    tokens = Counter(["the", "New York", "</s>", "a\\b", *np.concatenate(TEXT).tolist()])
    assert run.words()["tokens"].to_dict() == tokens
    assert run.tag([["The", "cats"]]) == run.tag([["the", "cats"]])


def test_a_learned_tagger_of_format_1(tmp_path):
    """Its weights hold only for the features of its release, which the confidences pin down."""
    folder = shutil.copytree(SAMPLES / "tagger-1", tmp_path / "run")
    new = [["The", "zorful", "calls", "watches", "2", "blicks", "!"], ["wow", "!"]]
    assert ppl_pos.load(folder).tag_conllu(new) == (folder / "expected.conllu").read_text("utf-8")
    assert Annotator(folder, progress=False).learn().answers == 26


def test_a_learned_tagger_of_format_2():
    """It has a lexicon, and no answer for any number."""
    new = [["The", "zorful", "calls", "watches", "2", "blicks", "!"], ["gorp", "!"]]
    expected = (SAMPLES / "tagger-2" / "expected.conllu").read_text("utf-8")
    assert ppl_pos.load(SAMPLES / "tagger-2").tag_conllu(new) == expected


@pytest.mark.parametrize("name", ["learned", "measures", "features"])
def test_a_tagger_file_of_format_1(name):
    tagger = ppl_pos.load_tagger(SAMPLES / "tagger-file-1" / f"{name}.npz")
    sentences = tagger.tag_text(
        "The zorful calls watches 2 blicks! Wow, a useful cats liked the x."
    )
    found = " ".join(f"{t.tag}:{t.confidence:.2f}" for tokens in sentences for t in tokens)
    assert found == json.loads((SAMPLES / "tagger-file-1" / "expected.json").read_text())[name]


def test_viterbi_is_said_to_have_no_effect_on_learned_tags():
    def score(learned):
        text = io.StringIO(as_conllu(*toy_text(5)))
        return ppl_pos.load(SAMPLES / "tagger-1", learned=learned).evaluate(text, viterbi=True)

    with pytest.warns(UserWarning, match="viterbi has no effect .* --classes"):
        assert score(learned=True)["upos"].accuracy
    with warnings.catch_warnings(action="error"):
        assert score(learned=False)["upos"].many_to_one


@pytest.mark.matrix
def test_a_run_with_an_encoder_and_a_guess():
    """Its encoder was made up, with an axis for each gold tag."""
    run = ppl_pos.load(SAMPLES / "format-4-encoded")
    assert run.corpus.token_vectors.shape == (len(GOLD), 16)
    new = with_vectors(ppl_pos.Corpus.from_sentences([["the", "zzz"]]), [1, 2])
    with warnings.catch_warnings(action="error"):
        assert run.tag(new)[0][1] == run.classes[GOLD.index(sorted(set(GOLD))[2])]
    with pytest.warns(UserWarning, match="a guess"):
        tags = np.concatenate(run.label(TEXT)).tolist()
    assert tags == (SAMPLES / "format-4-encoded" / "expected.txt").read_text().split()
