"""The commands, as a user calls them."""

import gzip

import conllu
import pytest
from helpers import ROOT, run_python, toy_text

import ppl_pos
from ppl_pos.runtime.display import printable


def test_help_and_models_do_not_import_jax():
    script = """
import sys
from ppl_pos.cli.commands import app
for arguments in (["--help"], ["fit", "--help"], ["models"]):
    app(arguments, standalone_mode=False)
print({"jax", "numba"} & set(sys.modules))
"""
    printed = run_python("-c", script)
    assert "--tags" in printed and "pyp-1hmm-lm" in printed and printed.endswith("set()\n")


def test_tag_imports_only_what_it_uses(toy_file):
    run = ROOT / "tests" / "released" / "format-3-default"
    script = f"""
import sys
from ppl_pos.cli.commands import app
app(["tag", {str(run)!r}, {str(toy_file)!r}], standalone_mode=False)
print({{"jax", "numpyro", "pandas", "xarray", "h5py", "scipy.optimize"}} & set(sys.modules))
"""
    assert run_python("-c", script) == ppl_pos.load(run).tag_conllu(toy_file) + "set()\n"


def test_fit_reports_and_saves(ppl, toy_file, tmp_path):
    status, printed, log = ppl("fit", toy_file, "--tags", 4, "--sweeps", 60)
    assert status == 0 and "sweep 60/60" in log
    run = ppl_pos.load(tmp_path / "runs" / "toy")
    assert " ".join(run.verdict.split()) in " ".join(printed.split())
    assert "\nNext: " in printed
    assert all(" ".join(words[:3]) in printed for words in run.top_words())
    assert "upos: many-to-one 100.0%, one-to-one 100.0%, V-measure 100.0%" in printed


@pytest.mark.matrix
def test_fit_says_how_many_classes_are_empty(ppl, toy_file, tmp_path):
    _, printed, _ = ppl("fit", toy_file, "--tags", 20, "--sweeps", 4, "--chains", 1, "--out", "r")
    empty = 20 - len(set(ppl_pos.load(tmp_path / "r").classes))
    assert f"The model left {empty} of the 20 classes empty." in printed


@pytest.mark.matrix
def test_fit_with_a_users_files(ppl, tmp_path):
    text = "\n".join(" ".join(sentence) for sentence in toy_text()[0])
    (tmp_path / "toy.txt.gz").write_bytes(gzip.compress(text.encode()))
    (tmp_path / "prototypes.txt").write_text("DET: the\nNOUN: cats\n")
    (tmp_path / "runs" / "toy").mkdir(parents=True)
    model = f"{ROOT}/models/word_features.py:word_features"
    options = [
        "--model",
        model,
        "--dictionary",
        "prototypes.txt",
        "--init",
        "random",
        "--approximate",
    ]
    status, printed, _ = ppl("fit", "toy.txt.gz", "--tags", 3, "--sweeps", 2, *options)
    assert status == 0 and "1 NOUN" in printed and "many-to-one" not in printed
    assert "shapes_discount" in ppl_pos.load(tmp_path / "runs" / "toy-2").posterior["posterior"]


def test_tag_prints_conllu_in_utf8(toy_run, toy_folder, tmp_path):
    sentence = ["The", "猫", "liked", "a", "cats"]
    (tmp_path / "new.txt").write_text(" ".join(sentence), encoding="utf-16")
    printed = run_python(
        "-m", "ppl_pos", "tag", toy_folder, tmp_path / "new.txt", PYTHONIOENCODING="ascii"
    )
    (tokens,) = conllu.parse(printed)
    assert [token["form"] for token in tokens] == sentence
    assert [[int(token["misc"]["Class"]) for token in tokens]] == toy_run.tag([sentence])


def test_eval(ppl, toy_run, toy_folder, toy_file):
    status, printed, _ = ppl("eval", toy_folder, toy_file, "--gold", "upos")
    assert status == 0 and printed.endswith("100.0%, variation of information 0.00 bits\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.txt", "cannot read absent.txt: No such file"),
        ("fit empty.txt", "empty.txt has no words"),
        ("fit {text} --tags 23", "23 tags are more than the text's 22 word types"),
        ("fit {text} --tags 0", "tags must be an integer from 1 up, not 0"),
        ("fit {text} --sweeps 2147483648", "sweeps is far too large"),
        ("fit {text} --out {run}", "already holds a run"),
        ("fit {text} --encoding klingon", "not a known text encoding"),
        ("tag absent {text}", "absent is not a run"),
        ("tag {run} empty.txt", "empty.txt has no words"),
        ("eval {run} {text} --gold xpos", "no gold tags as xpos; it has upos"),
    ],
)
def test_bad_input_gets_one_line(ppl, toy_run, toy_folder, toy_file, tmp_path, arguments, message):
    (tmp_path / "empty.txt").touch()
    status, printed, log = ppl(
        *(part.format(text=toy_file, run=toy_folder) for part in arguments.split())
    )
    assert status.startswith("error: ") and message in status and "\n" not in status
    assert printed == log == "" and [path.name for path in tmp_path.iterdir()] == ["empty.txt"]


def test_a_word_cannot_command_the_terminal():
    assert printable("\x1b[2J猫[red]") == "\\x1b[2J猫[red]"


def test_anchors_and_paths_are_shown(ppl, toy_file):
    options = ["--model", "anchor", "--hull", "cca", "--anchor", "owls", "--anchor", "this"]
    status, printed, _ = ppl("fit", toy_file, "--tags", 4, "--out", "anchored", *options)
    assert status == 0
    assert [line.split()[:2] for line in printed.split("\n")[1:4]] == [
        ["class", "anchor"],
        ["0", "owls"],
        ["1", "this"],
    ]
    _, printed, _ = ppl("fit", toy_file, "--tags", 4, "--model", "brown", "--out", "tree")
    assert [line.split()[1] for line in printed.split("\n")[2:6]] == list(
        ppl_pos.load("tree").paths
    )
    assert "many-to-one 100.0%" in ppl("eval", "tree", toy_file, "--viterbi")[1]


def test_assumptions(ppl, toy_file):
    status, printed, _ = ppl("assumptions", toy_file)
    assert status == 0 and printed.startswith("upos: 100.0% of tags have an anchor word")
    assert len(printed.splitlines()) == 5


def test_report_compare_and_export(ppl, toy_run, toy_folder, toy_file, tmp_path):
    assert ppl("fit", toy_file, "--tags", 2, "--model", "exchange", "--out", "two")[0] == 0
    assert ppl("report", "two")[:2] == (0, "Saved in two/report.html\n")
    assert "exchange with 2 classes" in (tmp_path / "two" / "report.html").read_text("utf-8")
    status, printed, _ = ppl("compare", "two", toy_folder)
    assert status == 0 and f"{toy_folder} leads two by" in " ".join(printed.split())
    status, printed, _ = ppl("export", toy_folder)
    assert status == 0 and f"the\t{toy_run.classes[0] + 2}\n" in printed
    assert ppl("export", "two", "--format", "paths", "--out", "paths")[0] == 0
    assert {line[:2] for line in (tmp_path / "paths").read_text().splitlines()} == {"0\t", "1\t"}


@pytest.mark.matrix
def test_grid_prints_one_table_and_fails_if_a_cell_does(ppl, toy_file, tmp_path):
    recipe = (
        f'[settings]\ntags = 4\nmodel = "brown"\n[corpora]\ntoy = "{toy_file.name}"\nx = "gone"'
    )
    (tmp_path / "recipe.toml").write_text(recipe)
    status, printed, _ = ppl("grid", "recipe.toml", "--data", toy_file.parent)
    header, done, failed, *_ = printed.splitlines()
    assert dict(zip(header.split(), done.split(), strict=True))["many_to_one"] == "100.0%"
    assert "failed: cannot read" in failed and "1 of 2 cells failed" in status
