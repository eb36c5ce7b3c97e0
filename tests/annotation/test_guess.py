"""The guess of UPOS tags: what it knows, where it is used, and how answers overrule it."""

import shutil
import warnings

import numpy as np
import pytest
from annotating import TAGS, TEXT, annotator_of, answered, rows_of
from scipy import sparse
from scipy.special import softmax

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.annotation.regression import Regression
from ppl_pos.corpus.document import UPOS
from ppl_pos.grammar import Parser
from ppl_pos.runs.guess import network

SHORT = pytest.mark.filterwarnings("ignore:a guess needs", "ignore:the tags are a guess")
ENGLISH = {
    "the": "DET", "of": "ADP", "in": "ADP", "and": "CCONJ", "is": "AUX", "object": "NOUN",
    "function": "NOUN", "called": "VERB", ".": "PUNCT", ",": "PUNCT",
}  # fmt: skip


@pytest.fixture(scope="module")
def english():
    return ppl_pos.fit(ppl_pos.read("demo").sentences[:1200], 20, model="brown", progress=False)


def test_the_weights_are_small_and_hold_only_numbers():
    assert network.WEIGHTS.stat().st_size < 1_000_000
    with np.load(network.WEIGHTS, allow_pickle=False) as arrays:
        assert {array.dtype.kind for array in arrays.values()} == {"f"}


def test_the_guess_knows_behaviour_and_no_words(english):
    corpus, classes = english.corpus, english._words_by_class.argmax(axis=1)
    logs = network.guess(corpus, classes)
    tags = np.array(network.TAGS)[logs.argmax(axis=1)]
    assert sum(np.mean(tags[corpus.words == corpus._ids[w]] == t) for w, t in ENGLISH.items()) > 7.5
    latin = "abcdefghijklmnopqrstuvwxyz"
    other = latin[7:] + latin[:7]
    cipher = str.maketrans(latin + latin.upper(), other + other.upper())
    hidden = Corpus(
        tuple(w.translate(cipher) for w in corpus.vocabulary), corpus.words, corpus.lengths
    )
    assert np.allclose(network.guess(hidden, classes.max() - classes), logs, atol=1e-3)


def test_a_class_has_a_likely_tag_if_the_text_is_long_enough(english, toy_run):
    the = english.classes[np.argmax(english.corpus.words == english.corpus._ids["the"])]
    assert english._likely_tags[the][0] == "DET" and toy_run._likely_tags == []


@pytest.mark.parametrize("text", [[["a"]], [["."], ["."]], [["a", "b"] * 3], [["\u0301", "1"]]])
def test_any_text_has_a_guess(text):
    corpus = Corpus.from_sentences(text)
    assert np.isfinite(network.guess(corpus, np.arange(len(corpus.vocabulary)))).all()


def test_the_regression_is_at_the_mode_with_offsets_and_soft_targets():
    rng = np.random.default_rng(0)
    rows, offsets = rng.normal(size=(40, 6)).astype("f4"), rng.normal(size=(40, 3)).astype("f4")
    targets = rng.dirichlet(np.ones(3), 40)
    weights = Regression(sparse.csr_array(rows), targets, offsets).weights()
    assert np.allclose(weights, rows.T @ (targets - softmax(rows @ weights + offsets, 1)), atol=0.2)
    assert abs(rows.T @ (targets - softmax(offsets, 1))).max() > 2


@SHORT
def test_questions_have_suggestions_but_a_guess_is_kept_only_if_asked_for(unlabelled):
    annotator = annotator_of(unlabelled)
    assert {question.suggestion for question in annotator.ask(5)} <= UPOS
    assert annotator.learn() is None and not (unlabelled / "tagger.npz").exists()
    estimate = annotator.guess()
    assert estimate.answers == 0 and "a guess" in str(estimate)
    annotator_of(unlabelled).ask(5)
    with pytest.warns(UserWarning) as caught:
        assert ppl_pos.load(unlabelled).label([["a", "zorb", "."]])[0][-1] == "PUNCT"
    assert ["the tags are a guess" in str(warning.message) for warning in caught] == [True]


@SHORT
def test_answers_overrule_the_guess(unlabelled):
    annotator_of(unlabelled).guess()
    annotator = answered(unlabelled, 30)
    annotator.answer(1, len(TEXT[0]), "SYM")
    assert annotator.guess().answers in (30, 31)
    with warnings.catch_warnings(action="error"):
        first, *others = ppl_pos.load(unlabelled).label(TEXT[:40])
    assert first[-1] == "SYM"
    assert np.mean(np.concatenate(others) == np.concatenate(TAGS[1:40])) > 0.9


@SHORT
def test_only_listed_universal_tags_are_guessed(unlabelled):
    annotator_of(unlabelled, tags=["NOUN", "VERB", ".", "Ideophone"]).guess()
    tags = ppl_pos.load(unlabelled).label(TEXT)
    assert set(np.concatenate(tags)) <= {"NOUN", "VERB", "."} and tags[0][-1] == "."
    custom = annotator_of(unlabelled, tags=["N", "V"])
    with pytest.raises(InputError, match="only UPOS tags can be guessed"):
        custom.guess()
    with pytest.warns(UserWarning, match="no longer has a guess"):
        assert custom.ask(1)[0].suggestion == "" and not (unlabelled / "tagger.npz").exists()


@SHORT
def test_tags_that_are_not_listed_lower_the_confidence(unlabelled):
    whole = annotator_of(unlabelled).guess()
    assert annotator_of(unlabelled, tags=["NOUN", "VERB"]).guess().accuracy < whole.accuracy - 0.1


@SHORT
def test_a_class_that_is_named_keeps_its_name(unlabelled):
    annotator_of(unlabelled).guess()
    rows, the = rows_of(unlabelled, "classes.tsv"), ppl_pos.load(unlabelled).tag([["the"]])[0][0]
    lines = [f"{row['class']}\t{'INTJ' * (row['class'] == str(the))}\n" for row in rows]
    (unlabelled / "classes.tsv").write_text("".join(["class\tname\n", *lines]))
    annotator_of(unlabelled).guess()
    assert ppl_pos.load(unlabelled).label([["the", "cats", "."]])[0][::2] == ["INTJ", "PUNCT"]


def test_a_name_from_a_fits_dictionary_is_guessed_only_for_its_entries(tmp_path):
    text = ppl_pos.read("demo").sentences[:600]
    options = {"model": "exchange", "out": tmp_path / "run", "progress": False}
    run = ppl_pos.fit(text, 15, dictionary={"the": "INTJ"}, **options)
    with pytest.warns(match="the tags are a guess"):
        annotator_of(tmp_path / "run").guess()
        tags = np.concatenate(ppl_pos.load(tmp_path / "run").label(text))
    is_entry = run.corpus.words == run.corpus._ids["the"]
    others = tags[(run.classes == 0) & ~is_entry]
    assert np.mean(tags[is_entry] == "INTJ") > 0.9
    assert len(others) > 100 and np.mean(others == "INTJ") < 0.5


def test_a_refused_guess_changes_nothing(unlabelled, ppl):
    assert "only UPOS" in ppl("annotate", unlabelled, "--guess", "--tags", "N,V")[0]
    assert not (unlabelled / "tags.txt").exists()


@SHORT
def test_a_damaged_guess_is_made_again(unlabelled):
    first = annotator_of(unlabelled).guess()
    (unlabelled / "guess.npz").write_bytes(b"PK")
    assert annotator_of(unlabelled).guess() == first


@pytest.mark.matrix
@pytest.mark.filterwarnings("always")
def test_the_commands_use_the_guess_and_say_so(english, ppl, tmp_path):
    english.save(tmp_path / "run")
    before = shutil.copytree(tmp_path / "run", tmp_path / "before")
    status, out, _ = ppl("annotate", "run", "--guess")
    assert status == 0 and "a guess from other languages" in out
    assert (before / "arrays.npz").read_bytes() == (tmp_path / "run/arrays.npz").read_bytes()
    (tmp_path / "new.txt").write_text("The/DET frobnicator/NOUN of/ADP the/DET object/NOUN ./PUNCT")
    with pytest.warns(UserWarning, match="the tags are a guess"):
        tagged = ppl("tag", "run", "new.txt", "--replace-upos")[1]
        assert "accuracy 100.0%" in ppl("eval", "run", "new.txt")[1]
        assert "the\tDET\n" in ppl("export", "run", "--format", "dictionary")[1]
        parsed = ppl("parse", "new.txt", "--classes", "run", "--sweeps", 3, "--out", "parser")[1]
    assert "\tADP\t" in tagged and "Confidence=0." in tagged and "Confidence=0." in parsed
    assert Parser.load(tmp_path / "parser").settings["tags"] == "upos"
    ppl("report", "run")
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert "Guessed tags" in page and "<span>likely " in page
