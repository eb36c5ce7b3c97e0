"""The type-level samplers on n-gram counts."""

from collections import Counter

import numpy as np
import pytest
from helpers import GOLD, SENTENCES, seeded
from hypothesis import given
from hypothesis import strategies as st

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.corpus.ngrams.counted import Counted, count_in_memory
from ppl_pos.corpus.ngrams.rebuilding import rebuilt_text

TEXTS = st.lists(st.lists(st.sampled_from("abcd"), min_size=1, max_size=9), min_size=1, max_size=9)


def ngrams(sentences, n):
    padded = (["<s>", *words, "</s>"] for words in sentences)
    return Counter(tuple(own[i : i + n]) for own in padded for i in range(len(own) - n + 1))


def rebuilt(sentences, order, cutoff):
    corpus = Corpus.from_sentences(sentences)
    orders = count_in_memory(corpus, order, cutoff)
    text, share = rebuilt_text(Counted.of(corpus.vocabulary, orders[0].values, orders=orders))
    return text.decode(text.words), share


@seeded
@given(TEXTS)
def test_a_rebuilt_text_has_all_the_counted_trigrams(sentences):
    text, share = rebuilt(sentences, 3, 1)
    assert ngrams(text, 3) == ngrams(sentences, 3) and share == 1


@seeded
@given(TEXTS, st.sampled_from([2, 3]))
def test_with_a_cutoff_it_has_the_words_and_nearly_all_else(sentences, order):
    text, share = rebuilt(sentences, order, 2)
    kept = Counter({gram: n for gram, n in ngrams(sentences, 3).items() if n >= 2 and order == 3})
    loops = len(text) - len(sentences)  # each is cut open, and becomes a sentence
    assert Counter(np.concatenate(text)) == Counter(np.concatenate(sentences))
    assert (ngrams(sentences, 2) - ngrams(text, 2)).total() <= loops
    assert (kept - ngrams(text, 3)).total() <= 2 * loops
    assert share == pytest.approx(kept.total() / sum(map(len, sentences)))


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts") / "toy"
    ppl_pos.count_ngrams(SENTENCES, folder, progress=False)
    return folder


@pytest.fixture(scope="module")
def folder(counts):
    ppl_pos.fit(counts, 4, sweeps=40, out=counts.with_name("run"), progress=False)
    return counts.with_name("run")


def test_the_default_finds_the_classes_and_lists_each_word_once(folder):
    run = ppl_pos.load(folder)
    assert run.words()["tokens"].to_dict() == Counter(np.concatenate(SENTENCES).tolist())
    assert len(run.classes) == len(run.confidence) == len(run.corpus.vocabulary)
    assert score(np.concatenate(run.tag(SENTENCES)), GOLD).one_to_one == 1
    unseen, seen = run.tag([["the", word, "liked", "a", "cats"] for word in ("zorks", "dogs")])
    assert unseen == seen


@pytest.mark.matrix
def test_such_a_run_does_what_others_from_counts_do(folder, toy_run, tmp_path):
    run, new = ppl_pos.load(folder), [["the", "zorks", "liked", "a", "cats"]]
    assert run.log_predictive(new) == pytest.approx(toy_run.log_predictive(new), rel=0.1)
    assert ppl_pos.compare([run, toy_run], held_out=new).agreement.to_numpy().min() == 1
    assert run.nearest_words("cats", 1)["class"].item() == run.words()["class"]["cats"]
    run.export(tmp_path / "paths", format="paths")
    assert len({line.split()[0] for line in (tmp_path / "paths").read_text().splitlines()}) == 4
    run.report(tmp_path / "report.html")
    assert "cats" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.matrix
def test_a_fit_from_counts_is_extended(counts, tmp_path):
    options = {"chains": 1, "out": tmp_path, "progress": False}
    first = ppl_pos.fit(counts, 4, sweeps=8, **options).posterior["sample_stats"]["lp"]
    longer = ppl_pos.fit(counts, 4, sweeps=12, resume=True, **options).posterior["sample_stats"]
    assert np.array_equal(longer["lp"][:, :4], first) and longer["lp"].shape == (1, 8)


@pytest.mark.matrix
def test_bigram_counts_give_a_bigram_model(tmp_path, capsys):
    ppl_pos.count_ngrams(SENTENCES, tmp_path / "counts", order=2, progress=False)
    assert ppl_pos.fit(tmp_path / "counts", 4, sweeps=2, chains=1).settings["order"] == 2
    assert "Using tag bigrams, because the counts have no trigrams" in capsys.readouterr().err


def test_what_counts_cannot_give_is_refused(counts, tmp_path):
    with pytest.raises(InputError, match="one tag: use --kernel type"):
        ppl_pos.fit(counts, 4, kernel="token")
    (tmp_path / "huge").write_text("<s> a\t4000000000\na b\t4000000000\nb </s>\t4000000000\n")
    with pytest.raises(InputError, match="past a sampler's limit"), pytest.warns(match="1-grams"):
        ppl_pos.fit(tmp_path / "huge", 2, format="counts")
