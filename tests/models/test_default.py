"""The default model: what it observes and ties, and when another stands in for it."""

import warnings
from functools import partial

import brute_force
import numpy as np
import pytest
from brute_force import Level, draws_probability, partition, total_variation, uniform
from helpers import SENTENCES, fixed, run_mcmc

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.corpus.word_functions import pattern_of
from ppl_pos.inference import TypeGibbs
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.models import pyp_ending_hmm

# Brackets stand where no stop does, so only the tie gives them one class.
TEXT = [["(", *words[:2], ")", *words[2:], "."] for words in SENTENCES]
fit = partial(ppl_pos.fit, TEXT, 7, chains=1, sweeps=8, progress=False)


@pytest.mark.parametrize(
    ("word", "pattern"),
    [
        ("dog", "a"),
        ("Paris", "Aa"),
        ("NATO", "A"),
        ("McDonald", "AaA"),
        ("3,000.5", "9.9"),
        ("well-known", "a.a"),
        ("Москва", "Aa"),
        ("हिन्दी", "a"),  # its vowels are marks
        ("۱۹۹۰年", "9a"),
        ("?!", "."),
    ],
)
def test_patterns(word, pattern):
    assert pattern_of(word) == pattern


def test_it_is_exact():
    sentences = [["ab", "B", "."], ["bab", "!", "Bb"]]
    hmm, known, exact = brute_force.paper_model(spelling=True), {}, {}
    hmm.features = [(lambda word: word in ".!", [Level(("t0",), 0.0, 0.3)])]
    shown = [
        (["a", "A", ".", "a", "Aa"], [Level(("t0",), 0.0, 3.0), Level((), 0.0, 4.0)]),
        (["ab", "B", ".", "ab", "Bb"], [Level(("t0",), 0.0, 5000.0), Level((), 0.0, 4.0)]),
    ]
    for tags in brute_force.taggings(sentences, 2, one_tag_per_word=True):
        if tags[2] == tags[4]:
            units, weight = (
                tags[:4] + tags[5:],
                brute_force.joint_probability(hmm, sentences, tags, 2, known),
            )
            for values, levels in shown:
                weight *= draws_probability(values, levels, uniform(4), known, t0=units)
            exact[partition(tags)] = weight
    exact = {key: weight / sum(exact.values()) for key, weight in exact.items()}
    draws = run_mcmc(TypeGibbs(fixed(pyp_ending_hmm)), sentences, 12_000, num_tags=2).get_samples()
    units = Corpus.from_sentences(sentences).map(lambda word: word.replace("!", ".")).words
    assert total_variation(draws["word_tags"][:, units], exact) < 0.03


@pytest.mark.parametrize(("num_tags", "marks"), [(29, 1), (30, 3)])
def test_punctuation_shares_a_tag_unless_there_are_many(num_tags, marks):
    corpus = Corpus.from_sentences(TEXT)
    units = Program(pyp_ending_hmm, (corpus, num_tags), {}).structure.units
    assert len(set(units[np.isin(corpus.words, corpus._ids_of("()."))])) == marks
    assert units.max() + 1 == len(corpus.vocabulary) - 3 + marks


def test_a_saved_run_tags_unseen_words_and_marks_without_its_program(tmp_path):
    run, new = fit(out=tmp_path), [["[", "the", "zorks", "…", "liked", "a", "cats", "!"]]
    assert run.settings["model"] == "pyp-1hmm-ending"
    with warnings.catch_warnings(action="error"):
        [tags] = ppl_pos.load(tmp_path).tag(new)
    assert [tags] == run.tag(new) and tags[2] == tags[6]
    assert tags[0] == tags[3] == tags[7] == run.words()["class"]["."]


@pytest.mark.parametrize(
    "options", [{"dictionary": {"(": "OPEN", ".": "STOP"}}, {"kernel": "token"}], ids=str
)
@pytest.mark.matrix
def test_the_default_does_not_tie_what_the_user_asks_to_keep_apart(options):
    run = fit(**options)
    assert run.settings["model"] == "pyp-1hmm-shape"
    assert run.words()["class"]["("] != run.words()["class"]["."]


def test_a_dictionary_that_parts_tied_marks_is_told_so():
    with pytest.raises(InputError, match=r"gives one tag to words such as '\(', '\)', '\.'$"):
        fit(model="pyp-1hmm-ending", dictionary={"(": "OPEN", ".": "STOP"})


@pytest.mark.matrix
def test_there_can_be_more_classes_than_units():
    run = ppl_pos.fit([["a", ",", "b", "."], ["b", "!"]], 5, sweeps=14, progress=False)
    assert run.words()["class"][[",", ".", "!"]].nunique() == 1
