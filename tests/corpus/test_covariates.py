"""What a program can derive from a corpus: covariates, neighbours, types and vectors."""

import pickle

import numpy as np
import pytest
from helpers import LEXICON, SAVED_AS, SENTENCES

from ppl_pos import Corpus, InputError
from ppl_pos.corpus.training import read_training_text

CONLLU = """\
# newdoc id = letters
# genre = mail
1\tDogs\tdog\tNOUN\t_\t_\t_\t_\t_\tLabel=N|SpaceAfter=No
2-3\tbark.\t_\t_\t_\t_\t_\t_\t_\tLabel=X
2\tBark\t_\tVERB\t_\t_\t_\t_\t_\tOtherLabel=V
3\t.\t.\tPUNCT\t_\t_\t_\t_\t_\t_

1\tYes\tyes\tINTJ\t_\t_\t_\t_\t_\t_

# newdoc
1\tNo\tno\tINTJ\t_\t_\t_\t_\t_\tgenre=talk
"""


def values(corpus):
    return [value for sentence in corpus.decode(corpus.words) for value in sentence]


def test_covariates_of_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.conllu").write_text(CONLLU)
    (tmp_path / "b.txt").write_text("so long\n")
    corpus = read_training_text(["a.conllu", "b.txt"], None, None, "keep").corpus
    expected = {
        "document": [*["letters"] * 4, "a.conllu, from sentence 3", "b.txt", "b.txt"],
        "genre": ["mail", "mail", "mail", "_", "talk", "_", "_"],
        "Label": ["N", *"______"],
        "lemma": ["dog", "bark", ".", "yes", "no", "so", "long"],
        "position": list("1231112"),
    }
    assert {name: values(corpus.covariate(name)) for name in expected} == expected
    for name in ("upos", "UPOS", "xpos", "feats"):
        with pytest.raises(InputError, match=f"no covariate '{name}'"):
            corpus.covariate(name)
    sent = pickle.dumps(corpus)
    assert b"NOUN" not in sent and values(pickle.loads(sent).covariate("Label"))[0] == "N"


def test_covariates_from_python_reach_the_model():
    given = {"year": [1990, 0, 2020], "Label": [["D", None], [], ["N"]]}
    text = Corpus.from_sentences([["A", "dog"], [], ["cats"]], covariates=given)
    corpus = read_training_text(text, None, None, "lower").corpus
    assert values(corpus.covariate("year")) == ["1990", "1990", "2020"]
    assert values(corpus.covariate("Label")) == ["D", "_", "N"]
    with pytest.raises(InputError, match="1 values for the 2 words of sentence 1"):
        Corpus.from_sentences([["a", "dog"]], covariates={"Label": [["D"]]})
    with pytest.raises(InputError, match="one entry for each of 1 sentences"):
        Corpus.from_sentences([["a", "dog"]], covariates={"Label": ["D", "N"]})


def test_neighbours_and_types():
    corpus = Corpus.from_sentences([["a", "big", "dog"], ["a"]])
    assert values(corpus.shift(1)) == ["big", "dog", "<edge>", "<edge>"]
    assert values(corpus.shift(-2)) == ["<edge>", "<edge>", "a", "<edge>"]
    assert values(corpus.types.map(len)) == ["1", "3", "3"]


@pytest.mark.parametrize(
    "derive",
    [
        lambda corpus: corpus.map(lambda word: word[-1]),
        lambda corpus: corpus.types.map(lambda word: word[-1]),
        lambda corpus: corpus.map(len).shift(1),
        lambda corpus: corpus.covariate("position"),
    ],
)
def test_a_new_text_leaves_the_ids_of_the_training_text_alone(derive):
    training, new = [["ab", "c", "ab"], ["db"]], [["xc", "yc", "zzzq", "c", "wc", "c"]]
    corpus = Corpus.from_sentences(training)
    old, both = derive(corpus), derive(corpus._followed_by(Corpus.from_sentences(new)))
    assert np.array_equal(both.words[: len(old.words)], old.words)
    assert sorted(values(both)) == sorted(values(derive(Corpus.from_sentences(training + new))))


def test_vectors_by_svd_are_nearest_within_a_class_and_extend_to_new_words():
    corpus = Corpus.from_sentences(SENTENCES)
    both = corpus._followed_by(Corpus.from_sentences([["the", "zebras", "liked", "a", "cats"]]))
    vectors = both.vectors(6)
    assert np.allclose(vectors[:-1], corpus.vectors(6), atol=1e-5)
    name = {word: tag for tag, words in LEXICON.items() for word in words} | {"zebras": "NOUN"}
    nearest = (vectors @ vectors.T - 99 * np.eye(len(vectors))).argmax(axis=1)
    assert [name[both.vocabulary[i]] for i in nearest] == [name[w] for w in both.vocabulary]


VECTORS = "the 1.0 -2\nnew york 3 4e-1\ncafe\u0301 5.5 6\n. . . 0 0\nthe 9 9\n"


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("text", [VECTORS, "5 2\n" + VECTORS], ids=["glove", "word2vec"])
def test_vectors_from_a_file(text, saved_as, tmp_path):
    (tmp_path / "vectors").write_bytes(SAVED_AS[saved_as](text))
    corpus = Corpus.from_sentences([["The", "new york", "café", "zebra"]])
    with pytest.warns(UserWarning, match="no vector for 1 of 4 words, such as 'zebra'"):
        vectors = corpus.vectors(tmp_path / "vectors")
    assert np.allclose(vectors, [[1, -2], [3, 0.4], [5.5, 6], [0, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"3 2\nthe 1 2\n", "has 1 vectors, but its first line promises 3"),
        (b"a 1 2\nthe 1\n", "line 2: expected a word and 2 numbers"),
        (b"a 1 2\nthe 1.5 2 3\n", "line 2: expected a word and 2 numbers"),
        (b"a 1 2\nthe 1 nan\n", "line 2: expected a word and then finite numbers"),
        (b"the,1.0,2.0\n", "line 1: expected a word and then finite numbers"),
        (b"the 1,5 2,5\n", "line 1: .* with decimal points"),
        (b"a 1 2\n", "a vector for none"),
        (b"the 1 2\n1.5 2\n", "line 2: expected a word and 2 numbers"),
        (b"the 1 2\nna\xefve 1 2\n", "line 2: byte 0xef is not utf-8"),
        (b"1 2\nthe " + np.float32([0.3, -1.7]).tobytes(), "vectors"),
    ],
)
def test_a_bad_file_of_vectors(content, message, tmp_path):
    (tmp_path / "vectors").write_bytes(content)
    with pytest.raises(InputError, match=message):
        Corpus.from_sentences([["the"]]).vectors(tmp_path / "vectors")


@pytest.mark.parametrize("header", [b"", b"5 2\n"])
@pytest.mark.parametrize("first", range(3))
def test_words_that_are_cut_or_empty_are_skipped_with_one_warning(header, first, tmp_path):
    bad = [word + b" 0.5 0.5\n" for word in ("語語".encode()[:-1], b"caf\xc3", "\ufeff".encode())]
    lines = [bad.pop(first), b"the 1 2\n", *bad, "語 3 4\n".encode()]
    (tmp_path / "vectors").write_bytes(header + b"".join(lines))
    with pytest.warns(UserWarning, match="skipped 3 of 5 vectors") as caught:
        vectors = Corpus.from_sentences([["the", "語"]]).vectors(tmp_path / "vectors")
    assert vectors.tolist() == [[1, 2], [3, 4]] and len(caught) == 1


def test_vectors_in_a_legacy_code_page(tmp_path):
    (tmp_path / "vectors").write_text("café 1.5\n", "cp1252")
    assert Corpus.from_sentences([["café"]]).vectors(tmp_path / "vectors", encoding="cp1252") == 1.5
