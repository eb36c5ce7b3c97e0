"""`segment`, `align` and `parse` go on when their command is repeated."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import SENTENCES, in_matrix, treebank, trees
from stopping import cut_off, iterations
from typer.testing import CliRunner

from ppl_pos import InputError
from ppl_pos.cli.commands import app
from ppl_pos.segmentation import Segmenter

SEGMENT = "segment lines.txt --features none --sweeps 4"


@pytest.fixture(autouse=True)
def texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [" ".join(words) for words in SENTENCES[:20]]
    Path("lines.txt").write_text("\n".join(lines))
    Path("other.txt").write_text("\n".join(lines[1:]))
    Path("pairs.txt").write_text("\n".join(f"{line} ||| {line[::-1]}" for line in lines))
    Path("trees.conllu").write_text(treebank(trees()))


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


def assert_same_run(folder, other):
    assert {path.name for path in Path(folder).iterdir()} == {p.name for p in Path(other).iterdir()}
    assert Path(folder, "manifest.json").read_text() == Path(other, "manifest.json").read_text()
    with np.load(f"{folder}/arrays.npz") as ours, np.load(f"{other}/arrays.npz") as theirs:
        assert all(np.array_equal(ours[name], theirs[name]) for name in theirs)


@pytest.mark.parametrize(
    ("command", "done"),
    [
        (SEGMENT, 2),
        in_matrix("align pairs.txt", 2),  # within Model 1
        in_matrix("align pairs.txt --features none", 5),
        in_matrix("parse trees.conllu --kernel em --sweeps 4", 2),
    ],
)
def test_the_same_command_goes_on(command, done):
    with iterations() as all_of_them:
        unbroken = run(f"{command} --out whole")
    cut_off(lambda: run(f"{command} --out cut"), done)
    with iterations() as rest:
        assert run(f"{command} --out cut").stdout == unbroken.stdout
    assert rest and rest == all_of_them[done:]
    assert_same_run("cut", "whole")
    assert not Path("cut/checkpoint").exists()


@pytest.mark.matrix
def test_ctrl_c_keeps_the_last_step_of_a_fit_that_overwrites():
    command = "segment lines.txt --sweeps 5 --out run --overwrite"
    run(f"{SEGMENT} --out run")
    with iterations(3, ctrl_c=True):
        assert "To go on, repeat the command" in run(command).stderr
    with iterations() as rest:
        run(command)
    assert rest == [3, 4]


@pytest.mark.matrix
def test_another_fit_does_not_take_up_the_checkpoint():
    command = "segment lines.txt --sweeps 4 --out run"
    cut_off(lambda: run(command), 2)
    changes = "--kappa 1", "--features length", "--kernel em", "--seed 1"
    for other in (command.replace("lines", "other"), *(f"{command} {c}" for c in changes)):
        with pytest.raises(InputError, match="holds another fit that was not finished"):
            run(other)
    with pytest.raises(InputError, match="cannot resume: run was fitted with"):
        run("fit lines.txt --model brown --tags 2 --out run --resume")
    with iterations() as numbers:
        run(f"{command} --kappa 1 --overwrite")
    assert numbers == [0, 1, 2, 3]


def test_a_fit_from_python_saves_itself_and_goes_on():
    fit = partial(Segmenter.fit, "lines.txt", features="none", sweeps=4, out="run")
    cut_off(fit, 2)
    with iterations() as rest:
        fitted = fit()
    assert rest == [2, 3] and Segmenter.load("run").settings == fitted.settings
    with iterations() as none, pytest.raises(InputError, match="already holds a run"):
        fit()
    assert not none
