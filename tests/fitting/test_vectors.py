"""Pretrained vectors, on words that nothing else tells apart."""

import gzip
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_draws

import ppl_pos
from ppl_pos import InputError
from ppl_pos.analysis import score
from ppl_pos.corpus import vectors as pretrained
from ppl_pos.corpus.vectors import Pretrained
from ppl_pos.fitting.grid import Cell, CellReader

RNG = np.random.default_rng(0)
WORDS = ["".join(letters) for letters in RNG.permutation(list(product("abcdef", repeat=4)))]
KINDS = np.arange(len(WORDS)) % 2
VECTORS = dict(zip(WORDS, np.eye(4)[KINDS] + RNG.normal(0, 0.1, (len(WORDS), 4)), strict=True))
SEEN = 1200
TEXT = [["see", word] for word in WORDS[:SEEN]]
fit = partial(ppl_pos.fit, TEXT, 3, order=2, chains=1, sweeps=8, progress=False)


def written(path, vectors=VECTORS, encoding="utf-8"):
    lines = (f"{word} {' '.join(map(str, vector))}\n" for word, vector in vectors.items())
    path.write_text("".join(lines), encoding)
    return path


@pytest.mark.matrix
def test_vectors_decide_and_a_saved_run_keeps_them_for_unseen_words(tmp_path):
    file = written(tmp_path / "words.vec")
    run = fit(vectors=file, out=tmp_path / "run")
    assert score(run.classes[1::2], KINDS[:SEEN]).one_to_one > 0.95
    file.unlink()
    new = [["see", word] for word in WORDS[SEEN:]]
    with warnings.catch_warnings(action="error"):
        tags = ppl_pos.load(tmp_path / "run").tag(new)
    assert tags == run.tag(new) and score(np.array(tags)[:, 1], KINDS[SEEN:]).one_to_one > 0.9


@pytest.mark.matrix
def test_without_them_the_kinds_are_not_found():
    assert score(fit().classes[1::2], KINDS[:SEEN]).one_to_one < 0.6


@pytest.mark.matrix
def test_a_fit_resumes_and_is_refitted_only_with_its_own_vectors(tmp_path):
    first = fit(vectors=VECTORS, out=tmp_path)
    assert_same_draws(fit(vectors=VECTORS, out=tmp_path, resume=True), first)
    for other in (None, {word: RNG.normal(size=4) for word in WORDS}):
        with pytest.raises(InputError, match=r"cannot resume.*vectors"):
            fit(vectors=other, out=tmp_path, resume=True)
    assert np.isfinite(ppl_pos.compare([first], refit=True).table.iloc[0, 1])
    with pytest.raises(InputError, match="does not store its vectors"):
        ppl_pos.compare([tmp_path], refit=True)


def test_a_long_file_gives_the_texts_words_and_its_first_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(pretrained, "_FOR_NEW_TEXT", 1)
    vectors = {"été": [3, 0], "skipped": [1, 0], "hiver": [0, 2], "chaud": [5, 1]}
    file, vocabulary = written(tmp_path / "words.vec", vectors, "cp1252"), ("Hiver", "chaud", "x")
    found = Pretrained(file, vocabulary, "cp1252")
    cluster_of = found.clusters(vocabulary, 9)
    assert found.description == "2 of 3 word types have a vector"
    assert cluster_of("e\u0301te\u0301") == cluster_of("chaud") != cluster_of("Hiver") >= 0
    assert cluster_of("skipped") == cluster_of("x") == -1


def test_a_text_in_lower_case_finds_its_names(tmp_path):
    file = written(tmp_path / "words.vec", {"Bush": [1, 0], "bush": [0, 1], "Lima": [1, 0]})
    cluster_of = Pretrained(file, ("bush", "lima")).clusters(("bush", "lima"), 2)
    assert cluster_of("lima") == cluster_of("Bush") != cluster_of("bush")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_binary_file_is_called_so(pack, tmp_path):
    rows = (f"{word} ".encode() + np.float32(own).tobytes() for word, own in VECTORS.items())
    (tmp_path / "words.bin").write_bytes(pack(b"1296 4\n" + b"\n".join(rows)))
    with pytest.raises(InputError, match=r"words\.bin is binary"):
        fit(vectors=tmp_path / "words.bin")


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ({"other": [1.0]}, "none of the text's words"),
        ({}, "none of the text's words"),
        ({"see": [1, 2], "it": [1]}, "the same number of finite numbers"),
        ({"see": [np.nan]}, "finite numbers"),
        ({"see": 1.0}, "finite numbers"),
        (np.eye(2), "a file or a mapping, not ndarray"),
        ("absent.vec", "cannot read absent.vec"),
    ],
)
def test_bad_vectors_are_refused(vectors, message):
    with pytest.raises(InputError, match=message):
        fit(vectors=vectors)


def test_a_grids_cell_is_known_by_what_its_vectors_hold(tmp_path):
    def folder(vectors):
        written(tmp_path / "words.vec", vectors)
        cell = Cell(
            "toy", "default", 0, ("toy.txt",), None, {"num_tags": 2, "vectors": "words.vec"}
        )
        return CellReader(Path(), tmp_path, Path("runs")).read(cell).folder

    (tmp_path / "toy.txt").write_text("see it\n")
    assert folder({"see": [1, 2]}) == folder({"see": [1.0, 2.0]}) != folder({"see": [2, 1]})
