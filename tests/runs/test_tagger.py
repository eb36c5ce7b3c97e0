"""Tagging new text."""

import itertools
from collections import Counter

import numpy as np
import pytest
from helpers import LEXICON, ROOT, in_matrix, toy_text

import ppl_pos
from ppl_pos.measures.context import CHAR, MARK, OUTCOME, TAG
from ppl_pos.measures.hierarchy import PitmanYor, Spelled
from ppl_pos.measures.predictive import log_new_words


def predictive(measure, event):
    """Equation 2 of the paper, straight from a measure's counts."""
    if isinstance(measure, Spelled):
        word = event[OUTCOME][::-1] if measure.reverse else event[OUTCOME]
        padded = [MARK, MARK, *map(ord, word), MARK]
        return np.prod(
            [
                predictive(measure.characters, event | {CHAR[-2]: c2, CHAR[-1]: c1, OUTCOME: c})
                for c2, c1, c in zip(padded, padded[1:], padded[2:], strict=False)
            ]
        )
    if not isinstance(measure, PitmanYor):
        return 1 / measure.size
    keys, customers, tables = measure.counts
    here = np.all([keys[part] == event[part] for part in measure.given] or [tables > 0], axis=0)
    dish = here & (not isinstance(event[OUTCOME], str) and keys[OUTCOME] == event[OUTCOME])
    a, b = measure.discount, measure.concentration
    fresh = (b + a * tables[here].sum()) * predictive(measure.base, event)
    return (customers[dish].sum() - a * tables[dish].sum() + fresh) / (customers[here].sum() + b)


def enumerated_classes(run, sentence):
    sample, edge = run._model.final, len(run.class_names)
    training = [word for words in run.corpus.decode(run.corpus.words) for word in words]
    pairs, sizes = (
        Counter(zip(training, run.classes.tolist(), strict=True)),
        Counter(run.classes.tolist()),
    )
    marginals = np.zeros((len(sentence), edge))
    emission = {
        (word, tag): pairs[word, tag] / sizes[tag]
        if word in training
        else predictive(sample.measures.emissions, {TAG[0]: tag, OUTCOME: word})
        for word in sentence
        for tag in sizes
    }
    for own, measure in zip(sample.structure.features, sample.measures.features, strict=True):
        ids = dict(zip(map(own.function, training), own.values.tolist(), strict=True))
        for word, tag in (pair for pair in emission if pair[0] not in training):
            value = ids.get(own.function(word), MARK)
            emission[word, tag] *= predictive(measure, {TAG[0]: tag, OUTCOME: value})
    for tags in itertools.product(sizes, repeat=len(sentence)):
        joint = np.prod([emission[pair] for pair in zip(sentence, tags, strict=True)])
        padded = [edge] * 3 + [*tags, edge]
        for i in range(3, len(padded) if joint else 0):
            event = {OUTCOME: padded[i]} | {TAG[-lag]: padded[i - lag] for lag in (1, 2, 3)}
            joint *= predictive(sample.measures.transitions, event)
        marginals[range(len(tags)), tags] += joint
    return marginals.argmax(axis=1).tolist()


@pytest.mark.parametrize(
    "model",
    [*map(in_matrix, ["suffix_spelling", "shared_lexicon", "tied_fourgram"]), "word_features"],
)
def test_classes_are_those_of_highest_marginal_probability(model):
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("abc"), rng.integers(1, 4))) for _ in range(60)]
    text = [[str(word) for word in rng.choice(words, rng.integers(1, 6))] for _ in range(25)]
    run = ppl_pos.fit(  # so short a run leaves many words with several classes
        text,
        3,
        model=f"{ROOT}/models/{model}.py",
        kernel="token",
        sweeps=1,
        chains=1,
        progress=False,
    )
    new = [[str(w) for w in rng.choice([*words[:6], "abca", "ccxb", "z"], 4)] for _ in range(12)]
    assert run.tag(new) == [enumerated_classes(run, sentence) for sentence in new]
    expected = [
        predictive(run._model.final.measures.emissions, {TAG[0]: k, OUTCOME: "ccxb"})
        for k in range(3)
    ]
    assert np.exp(
        log_new_words(run._model.final.measures.emissions, ["ccxb"], 3)[0]
    ) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.fixture
def class_of(toy_run):
    return {name: toy_run.tag([words[:1]])[0][0] for name, words in LEXICON.items()}


def test_the_training_text_gets_its_own_classes(toy_run):
    assert np.array_equal(np.concatenate(toy_run.tag(toy_text()[0])), toy_run.classes)


def test_context_decides_where_spelling_is_silent(toy_run, class_of):
    (tags,) = toy_run.tag([["The", "語", "語", "a", "語", "cats"]])
    assert tags == [class_of[name] for name in ("DET", "NOUN", "VERB", "DET", "ADJ", "NOUN")]


def test_spelling_decides_where_context_is_silent(toy_run, class_of):
    tagged = toy_run.tag(
        [["the", "cats", "liked", "the", word, "the"] for word in ("cheerful", "bats")]
    )
    assert [tags[4] for tags in tagged] == [class_of["ADJ"], class_of["NOUN"]]


def test_long_words_long_sentences_and_empty_ones(toy_run, class_of):
    sentence = ["the", "cats" * 2000, "liked", "a", "pigs"] + ["a", "rats", "pushed"] * 3000
    tags, empty = toy_run.tag([sentence, []])
    assert tags[1] == class_of["NOUN"] and len(tags) == len(sentence) and empty == []
    assert toy_run.tag([]) == [] and toy_run.tag([[]]) == [[]]
