"""A run can come from anyone: nothing outside it is touched through what it holds."""

import json
import os
import shutil
from functools import partial

import h5py
import pytest
from helpers import ROOT, SENTENCES, toy_text

import ppl_pos
from ppl_pos import InputError
from ppl_pos.cli.commands import report

SAMPLE = ROOT / "tests" / "released" / "checkpoint-1-exchange"
FILES = sorted(str(path.relative_to(SAMPLE)) for path in SAMPLE.rglob("*") if path.is_file())
fit = partial(
    ppl_pos.fit, toy_text(30)[0], 4, model="exchange", init="brown", anneal=False, progress=False
)
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "run")


@pytest.fixture
def mine(tmp_path):
    """The user's own run, which must end as it began."""
    folder = shutil.copytree(SAMPLE, tmp_path / "mine")
    before = files_in(folder)
    yield folder
    assert files_in(folder) == before


def set_setting(run, name, value):
    manifest = json.loads((run / "manifest.json").read_text())
    manifest["settings"][name] = value
    (run / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_output_replaces_a_link_in_a_run(run, mine, link, monkeypatch):
    monkeypatch.setattr("ppl_pos.analysis.report.page", lambda *_: "a page")
    for name in ("report.html", "words", "words.cats"):
        link(mine / "model.json", run / name)
    (run.parent / "latest").symlink_to(run)
    (run.parent / "words").symlink_to("latest/checkpoint/../words")
    report(run.parent / "latest")
    monkeypatch.chdir(run)
    ppl_pos.load(".").export("words")
    assert (run / "report.html").read_text() == "a page"
    assert (run / "words.cats").read_text().startswith("0:$,")
    (run / "words").unlink()
    link(mine / "model.json", run / "words")
    ppl_pos.load(".").export("../words")
    assert (run / "words").read_text().startswith("a\t") and (run.parent / "words").is_symlink()


def test_an_output_does_not_go_through_a_linked_folder(run, mine):
    (run / "out").symlink_to(mine)
    for path in ("out/model.json", "out/new/words", "out/../mine/model.json"):
        with pytest.raises(InputError, match="out is a link"):
            ppl_pos.load(run).export(run / path)


def test_the_users_own_links_are_followed(run, tmp_path):
    (tmp_path / "link").symlink_to("target")
    ppl_pos.load(run).export(tmp_path / "link", format="paths")
    assert (tmp_path / "link").is_symlink() and "\tthe\t" in (tmp_path / "target").read_text()
    (tmp_path / "latest").symlink_to(run)
    fit(sweeps=9, out=tmp_path / "latest", resume=True)
    assert ppl_pos.load(run).settings["sweeps"] == 9


@pytest.mark.parametrize("name", ["complete-run", "checkpoint"])
def test_a_linked_folder_is_left_alone(run, mine, name):
    shutil.rmtree(run / name, ignore_errors=True)
    (run / name).symlink_to(mine if name == "complete-run" else mine / name)
    loaded = ppl_pos.load(run)
    for write in (
        partial(loaded.save, run, overwrite=True),
        partial(fit, out=run, overwrite=True),
        partial(fit, out=run, resume=True, sweeps=9),
    ):
        with pytest.raises(InputError, match=f"{name} is a link"):
            write()


def test_opening_moves_only_a_runs_own_files(run, tmp_path):
    shutil.copytree(SAMPLE, run / "complete-run", ignore=lambda *_: ["checkpoint"])
    (run / "complete-run" / "notes.txt").write_text("theirs")
    (run / "notes.txt").write_text("mine")
    ppl_pos.load(run)
    assert (run / "notes.txt").read_text() == "mine"
    (run / "complete-run" / "notes.txt").unlink()
    (run / "manifest.json").write_text("another program's")
    with pytest.raises(InputError, match="not a run"):
        ppl_pos.load(run)
    assert (run / "manifest.json").read_text() == "another program's"


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("how", ["resume", "overwrite"])
def test_a_run_of_linked_files_is_read_and_replaced(run, mine, link, how):
    for name in FILES:
        (run / name).unlink()
        link(mine / name, run / name)
    (run / "partial-run-0123abcd").symlink_to(mine)
    link(mine / "model.json", run / "checkpoint" / "plan.json.0123abcd.partial")
    fit(sweeps=9, out=run, **{how: True})
    assert ppl_pos.load(run).settings["sweeps"] == 9


def test_the_backup_of_typed_names_replaces_a_link(run, mine, monkeypatch):
    (run / "classes.tsv").write_text("class\tname\n2\tmine\n")
    (run / "classes-at-8-sweeps.tsv").symlink_to(mine / "model.json")
    monkeypatch.setattr(
        "ppl_pos.runs.class_table.matching", lambda *_: ppl_pos.load(run).classes[:4] * 0
    )
    with pytest.warns(UserWarning, match="the old table"):
        fit(sweeps=9, out=run, resume=True)
    assert (run / "classes-at-8-sweeps.tsv").read_text() == "class\tname\n2\tmine\n"


def test_a_setting_is_never_a_path(run, tmp_path):
    set_setting(run, "sweeps", "/../../x")
    with pytest.raises(InputError, match="damaged: 'sweeps'"):
        ppl_pos.load(run)


@pytest.mark.parametrize("name", ["model", "kernel", "init"])
def test_a_setting_is_never_run(run, name):
    (run / "code.py").write_text("open(__file__ + '.ran', 'w')")
    set_setting(run, name, str(run / "code.py"))
    with pytest.raises(InputError, match="does not store the code"):
        ppl_pos.compare([run], refit=True)
    assert not (run / "code.py.ran").exists()


@needs_pipes
@pytest.mark.parametrize("name", [*FILES[:1], *FILES[2:], "checkpoint/chain-0.npz"])
def test_a_pipe_is_not_read(run, name):
    (run / name).unlink(missing_ok=True)
    os.mkfifo(run / name)
    with pytest.raises(InputError, match=r"not a regular file|not a run"):
        ppl_pos.load(run).evaluate()
        fit(out=run, resume=True)


@needs_pipes
def test_a_pipe_is_not_written(run):
    os.mkfifo(run / "words")
    ppl_pos.load(run).export(run / "words")
    assert (run / "words").is_file()


@pytest.mark.parametrize("kind", ["link", "storage"])
def test_the_posterior_cannot_name_another_file(run, mine, kind):
    with h5py.File(run / "posterior.nc", "a") as file:
        if kind == "link":
            file["other"] = h5py.ExternalLink(str(mine / "posterior.nc"), "/posterior")
        else:
            file.create_dataset("other", (9,), "u1", external=[(str(mine / "model.json"), 0, 9)])
    with pytest.raises(InputError, match="refers to another file"):
        ppl_pos.load(run)


def test_a_grid_writes_through_no_link(mine, tmp_path):
    (tmp_path / "toy.txt").write_text("\n".join(map(" ".join, SENTENCES)))
    (tmp_path / "grid.toml").write_text('corpora.toy = "toy.txt"\nmodels.brown = "brown"')
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "results.tsv").symlink_to(mine / "model.json")
    (tmp_path / "out" / "toy").symlink_to(mine)
    table = ppl_pos.grid(tmp_path / "grid.toml", tmp_path / "out", progress=False)
    assert "toy is a link" in table["error"][0]
    assert "toy is a link" in (tmp_path / "out" / "results.tsv").read_text()
