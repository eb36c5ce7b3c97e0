"""The commands with a tagger's file in place of a run, and with --letters."""

from pathlib import Path

import conllu
import pytest
from helpers import ROOT, run_python

import ppl_pos
from ppl_pos.corpus.ngrams.files import read_ngrams

RELEASED = ROOT / "tests" / "released"


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    path = tmp_path_factory.mktemp("learned") / "tagger"
    ppl_pos.load(RELEASED / "tagger-1").export(path, format="tagger")
    return path


def test_a_file_of_classes_prints_what_its_run_does(ppl, toy_file):
    run = RELEASED / "format-3-default"
    assert "name it with --out" in ppl("export", run, "--format", "tagger")[0]
    assert ppl("export", run, "--format", "tagger", "--out", "tagger")[0] == 0
    for flags in ([], ["--classes", "--viterbi"]):
        printed = ppl("tag", "tagger", toy_file, *flags)[1]
        assert "Class=" in printed and printed == ppl("tag", run, toy_file, *flags)[1]


def test_a_file_of_learned_tags_needs_no_run_and_writes_no_class(learned, tmp_path):
    (tmp_path / "text").write_text("the zebra sings\n")
    script = f"""
import sys
from ppl_pos.cli.commands import app
app(["tag", {str(learned)!r}, "text"], standalone_mode=False)
assert not {{"scipy", "numba", "ppl_pos.runs.run"}} & set(sys.modules)
"""
    (tokens,) = conllu.parse(run_python("-c", script, cwd=tmp_path))
    expected = ppl_pos.load(RELEASED / "tagger-1").label([["the", "zebra", "sings"]])
    assert [[token["upos"] for token in tokens]] == expected
    assert list(tokens[0]["misc"]) == ["Confidence"]


@pytest.mark.parametrize("flags", ["--classes", "--viterbi", "--model x.py"])
def test_what_a_file_cannot_honour_is_refused(flags, learned, ppl):
    assert ppl("tag", learned, "demo", *flags.split())[0].startswith(
        f"error: {flags.split()[0]} is"
    )


def test_letters_reach_the_tokenizer(learned, ppl):
    Path("text").write_text("Na ta:mu p+n.\n")
    options = ["text", "--format", "prose", "--letters", ":+"]
    (tokens,) = conllu.parse(ppl("tag", learned, *options)[1])
    assert [token["form"] for token in tokens] == ["Na", "ta:mu", "p+n", "."]
    assert ppl("ngrams", *options, "--order", 2, "--out", "counts")[0] == 0
    counts = read_ngrams("counts", None, None, "auto")
    assert (set(counts.corpus.vocabulary), counts.letters) == ({"Na", "ta:mu", "p+n", "."}, "+:")
