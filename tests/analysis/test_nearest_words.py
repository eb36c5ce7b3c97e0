"""A word's nearest words, and the predictive density of all chains."""

import numpy as np
import pytest
from helpers import LEXICON, ROOT, SENTENCES

import ppl_pos
from ppl_pos import InputError, Run
from ppl_pos.inference.collapsed.dense.sampler import DenseSampler
from ppl_pos.runs.fitted.model import TrainingPart


def test_the_overlaps_by_hand():
    text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
    table = ppl_pos.fit(text, 2, model="brown", progress=False).nearest_words("dog", 99)
    assert table.index.tolist() == ["cat", "the", "a"]
    # They have the same classes on both sides and the same end, and "the" before half of the dogs.
    contexts = (3 + np.sqrt(0.5)) / 4
    assert table.loc["cat"].tolist() == pytest.approx([(1 + contexts) / 2, 1, contexts, 1, 1])
    assert table["similarity"].tolist()[1:] == [0, 0]


@pytest.mark.parametrize("kind", ["format-1", "format-2", "format-2-counts", "format-2-neural"])
def test_every_kind_of_run_puts_a_words_own_class_first(kind):
    run = ppl_pos.load(ROOT / "tests" / "released" / kind)
    classes = run.words()["class"]
    mates = set(classes.index[classes == classes.iloc[0]][1:])
    assert mates and set(run.nearest_words(classes.index[0], len(mates)).index) == mates


def with_classes(run, classes):
    chains = run._chains._replace(classes=classes)
    return Run(run._spec, run.corpus, chains, run._model, run.verdict)


def test_classes_are_shared_over_all_chains(toy_run):
    assert set(toy_run.nearest_words("cats", 7).index) == set(LEXICON["NOUN"]) - {"cats"}
    classes, corpus = np.tile(toy_run.classes, (2, 1)), toy_run.corpus
    classes[1 - toy_run._chains.chosen, corpus.words == corpus._ids["owls"]] += 1
    table = with_classes(toy_run, classes % 4).nearest_words("cats", 7)
    assert table["shared_classes"].tolist() == pytest.approx([1] * 6 + [0.5])
    assert table.index[-1] == "owls"


@pytest.mark.parametrize("case", ["auto", "lower", "keep"])
def test_capitals_are_folded_as_the_run_folds_them(case):
    run = ppl_pos.fit(SENTENCES, 4, model="brown", case=case, progress=False)
    if case == "keep":
        with pytest.raises(InputError, match=r"no word 'The'\. Did you mean 'the'\?"):
            run.nearest_words("The")
    else:
        assert run.nearest_words("The").equals(run.nearest_words("the"))


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        (("catz",), "Did you mean 'cats'"),
        (("xyzzy",), r"no word 'xyzzy': run.words\(\)"),
        ((["cats"],), "one word"),
        (("",), "non-empty"),
        (("cats", 0), "count must be"),
        (("cats", 2.5), "count must be"),
    ],
)
def test_bad_arguments_are_named(toy_run, arguments, fault):
    with pytest.raises(InputError, match=fault):
        toy_run.nearest_words(*arguments)


def test_the_predictive_density_is_the_mean_over_chains(toy_run, monkeypatch):
    classes, text = toy_run.chain_classes.copy(), SENTENCES[:3]
    classes[1 - toy_run._chains.chosen] = 0  # a chain that has found nothing
    monkeypatch.setattr(DenseSampler, "sweep", lambda *_: None)  # or it would catch up
    run = with_classes(toy_run, classes)
    new = ppl_pos.Corpus.from_sentences(text)
    each = np.exp(run._model.score(run, TrainingPart.whole(run.corpus), new).draws).mean(axis=1)
    assert not np.allclose(*each, rtol=0.01, atol=0)
    together = run.log_predictive(text)
    assert together == pytest.approx(np.log(each.mean(axis=0)))
