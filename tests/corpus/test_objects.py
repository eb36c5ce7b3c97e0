"""Texts that are Python objects are read as their files would be."""

import io
import json
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.annotation import Annotator
from ppl_pos.corpus.corpus import checked_sentences
from ppl_pos.grammar import Parser

FOLDER = Path(__file__).with_name("layouts")
TEXT = ppl_pos.read(FOLDER / "tokens.jsonl")
WORDS, TAGS = TEXT.sentences, TEXT.gold["upos"]
PAIRS = [list(zip(*pair, strict=True)) for pair in zip(WORDS, TAGS, strict=True)]
ROWS = [{"id": n, "tokens": WORDS[n], "upos": TAGS[n]} for n in range(len(WORDS))]
COLUMNS = {key: [row[key] for row in ROWS] for key in ROWS[0]}
STRINGS = list(map(" ".join, WORDS))

TAGGED = {
    "what read returns": TEXT,
    "that, pickled": pickle.loads(pickle.dumps(TEXT)),
    "pairs": PAIRS,
    "pairs as lists": json.loads(json.dumps(PAIRS)),
    "triples": [[(*pair, "B-NP") for pair in pairs] for pairs in PAIRS],
    "one list of pairs": [pair for pairs in PAIRS for pair in pairs],
    "tokens as dicts": [[{"form": w, "upos": t} for w, t in pairs] for pairs in PAIRS],
    "dicts": ROWS,
    "columns": COLUMNS,
    "a frame": pd.DataFrame(ROWS),
    "a frame of arrays": pd.DataFrame(ROWS).map(np.array).assign(seen=pd.Timestamp(0), read=np.nan),
    "a token a row": pd.DataFrame(
        [(n, *pair) for n, pairs in enumerate(PAIRS) for pair in pairs],
        columns=["sent_id", "word", "pos"],
    ),
    "a series of pairs": pd.Series(PAIRS),
}
UNTAGGED = {
    "tuples": tuple(map(tuple, WORDS)),
    "arrays": list(map(np.array, WORDS)),
    "a series of lists": pd.Series(WORDS, index=range(9, 9 + len(WORDS))),
    "a series of strings": pd.Series(STRINGS),
    "a frame of strings": pd.DataFrame({"label": 1, "text": STRINGS}),
    "a column of strings": {"text": STRINGS},
}


@pytest.mark.parametrize("kind", TAGGED | UNTAGGED)
def test_an_object_gives_its_words_and_tags(kind):
    source = (TAGGED | UNTAGGED)[kind]
    text = ppl_pos.read(source)
    assert (text.sentences, text.gold) == (WORDS, {"upos": TAGS} if kind in TAGGED else {})
    assert checked_sentences(source) == WORDS
    corpus = Corpus.from_sentences(source)
    assert corpus.decode(corpus.words) == WORDS


def test_a_generator_is_gone_through_once():
    assert ppl_pos.read(iter(ROWS)) == ppl_pos.read(iter(PAIRS)) == TEXT


def test_a_dataset_has_its_tags_by_name():
    datasets = pytest.importorskip("datasets")
    names = sorted({tag for tags in TAGS for tag in tags})
    numbers = [[names.index(tag) for tag in tags] for tags in TAGS]
    data = datasets.Dataset.from_dict(COLUMNS | {"upos": numbers})
    data = data.cast_column("upos", datasets.Sequence(datasets.ClassLabel(names=names)))
    splits = datasets.DatasetDict(train=data.select([0, 1]), test=data.skip(2))
    for source in (data, data.with_format("numpy"), data.to_iterable_dataset(), splits):
        assert ppl_pos.read(source) == TEXT
    assert ppl_pos.read(data["tokens"]).sentences == WORDS
    hidden = data.map(lambda row: {"upos": [-1] * len(row["upos"])})
    assert ppl_pos.read(hidden).gold == {}


def test_the_views_of_an_nltk_corpus(tmp_path, monkeypatch):
    nltk = pytest.importorskip("nltk")
    monkeypatch.setattr(nltk.data, "path", [str(tmp_path)])
    (tmp_path / "a").write_text("\n".join(" ".join(map("/".join, pairs)) for pairs in PAIRS))
    corpus = nltk.corpus.reader.TaggedCorpusReader(str(tmp_path), ["a"])
    assert ppl_pos.read(corpus.tagged_sents()) == ppl_pos.read(corpus.tagged_words()) == TEXT
    assert ppl_pos.read(corpus.sents()) == ppl_pos.read(corpus.words()) == replace(TEXT, gold={})
    with pytest.raises(InputError, match="not TaggedCorpusReader"):
        ppl_pos.read(corpus)


def test_the_format_names_the_field():
    rows = [{"w": row["tokens"], "t": row["upos"]} for row in ROWS]
    with pytest.raises(InputError, match=r"fields w, t: .* format=json:FIELD"):
        ppl_pos.read(rows)
    assert ppl_pos.read(rows, format="jsonl:w:t") == TEXT


@pytest.mark.parametrize(
    "source",
    [
        [["a", "b"], [], ["c"]],
        [[("a", "X"), ("b", None)], [], [("c", 1)]],
        [{"tokens": ["a", "b"]}, {"tokens": []}, {"tokens": ["c"]}],
        [{"text": "a b"}, {"id": 2}, {"text": "c"}],
        pd.Series(["a b", None, "c"]),
        {"tokens": [["a", "b"], [], ["c"]]},
        {"text": ["a b", "", "c"]},
        {"text": ["a b", None, "c"]},
    ],
)
def test_an_empty_sentence_keeps_its_place(source):
    assert checked_sentences(source) == [["a", "b"], [], ["c"]]


def test_a_blank_token_is_left_out_of_training_but_not_of_tagging():
    rows = [{"tokens": ["a", "\n", "b"]}]
    assert ppl_pos.read(rows).sentences == [["a", "b"]]
    assert checked_sentences(rows) == [["a", "\n", "b"]]


def test_sentences_of_two_words_are_no_pairs():
    for sentences in ([("the", "dog"), ("a", "cat")], [("DET", "NOUN"), ("PRON", "VERB")]):
        assert ppl_pos.read(sentences).sentences == list(map(list, sentences))


def test_a_series_may_name_files():
    assert ppl_pos.read(pd.Series([str(FOLDER / "tokens.jsonl")])) == TEXT


@pytest.mark.parametrize(
    "source",
    [
        None, 7, object(), b"a b", [None], [7], [["a"], {"b": 1}], [["a", ("b", "X")]], [[["a"]]],
        [[("a", "X"), ("", "X")]], {"id": 1}, pd.DataFrame([WORDS[0]]), pd.Timestamp(0),
        np.zeros(3), ppl_pos.Text([[1]], {}), ppl_pos.Text(None, {}),
    ],
    ids=lambda source: type(source).__name__,
)  # fmt: skip
def test_anything_else_is_refused(source):
    for take in (ppl_pos.read, checked_sentences):
        with pytest.raises(InputError):
            take(source)


@pytest.mark.matrix
def test_what_read_returns_keeps_its_trees_until_it_is_changed():
    rows = "1\tdogs\t_\tNOUN\tNNS\t_\t2\tnsubj\t_\t_\n2\trun\t_\tVERB\tVBP\t_\t0\troot\t_\t_\n\n"
    text = ppl_pos.read(io.StringIO(rows))
    parser = Parser.fit(text, sweeps=1, progress=False)
    assert parser.evaluate(text) == parser.evaluate(io.StringIO(rows)) != {}
    text.sentences[0][0] = "cats"
    assert ppl_pos.read(text) == text and parser.evaluate(text) == {}
    text.sentences[0].pop()
    with pytest.raises(InputError, match="a tag for each word"):
        ppl_pos.read(text)


@pytest.mark.matrix
def test_the_tags_of_pairs_are_for_scoring_or_labels(tmp_path):
    plain = ppl_pos.fit(WORDS, 3, model="brown", progress=False)
    run = ppl_pos.fit(PAIRS, 3, model="brown", out=tmp_path, progress=False)
    assert run.tag(ROWS) == run.tag(TEXT) == plain.tag(WORDS)
    assert run.evaluate() == plain.evaluate(FOLDER / "tokens.jsonl")
    assert Annotator(tmp_path, progress=False).add(PAIRS) == sum(map(len, WORDS))


@pytest.mark.system
def test_checking_words_imports_no_reader():
    code = (
        "import sys; from ppl_pos.corpus.corpus import checked_sentences as check\n"
        "check([['a']]), check(iter([(('a', 'X'),)]))\n"
        "assert not {'pandas', 'scipy', 'ppl_pos.corpus.formats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
