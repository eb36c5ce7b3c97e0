"""Claiming a run's folder, and clearing away what a killed fit left in it."""

import os
import shutil
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import SENTENCES

import ppl_pos
from ppl_pos import InputError
from ppl_pos.runs.folder import unused_folder, writing
from ppl_pos.runtime import files
from ppl_pos.runtime.files import replacing


@pytest.fixture(scope="module")
def run():
    return ppl_pos.fit(SENTENCES, 4, model="brown", progress=False)


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def test_two_fits_claim_different_folders_and_give_back_what_stays_empty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with unused_folder("a/demo.txt") as first, unused_folder("b/demo.txt") as second:
        assert (first, second) == (Path("runs/demo"), Path("runs/demo-2"))
    assert not names_in(tmp_path)
    with unused_folder("demo") as used:
        (used / "file").touch()
    assert names_in(used) == {"file"}


@pytest.mark.skipif(sys.platform == "win32", reason="it has no locks on folders")
def test_a_save_deletes_what_was_cut_off_and_nothing_else(run, tmp_path):
    run.save(folder := tmp_path / "run")
    whole = names_in(folder)
    copy, other = (shutil.copytree(folder, tmp_path / f"partial-run-0000000{n}") for n in (1, 2))
    (other / "classes.tsv").write_text("another run, which is kept here")
    for parent in (folder, tmp_path):
        (cut := parent / "partial-run-0123abcd").mkdir()
        (cut / "arrays.npz").touch()
    (mine := tmp_path / "partial-run-00000003").mkdir()
    (mine / "notes.txt").touch()
    (link := folder / "partial-run-00000004").symlink_to(copy)
    for name in ("report.html.0123abcd.partial", "thesis.partial"):
        (folder / name).touch()

    ppl_pos.fit(SENTENCES, 4, model="brown", progress=False).save(folder, overwrite=True)
    assert names_in(folder) == whole | {"thesis.partial", link.name}
    assert names_in(tmp_path) == {"run", other.name, mine.name}


def test_the_unfinished_files_of_a_live_writer_stay(run, tmp_path):
    with writing(tmp_path / "slow", overwrite=False) as staging:
        run.save(tmp_path / "quick")
        (staging / "model.json").touch()
    with replacing(tmp_path / "table") as slow:
        with replacing(tmp_path / "table") as quick:
            quick.write(b"first")
        slow.write(b"second")
    assert (tmp_path / "table").read_text() == "second"
    assert names_in(tmp_path) == {"slow", "quick", "table"}


def test_without_locks_only_old_leftovers_go(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_lock", lambda *_, **__: None)
    for name in ("table.00000000.partial", "table.11111111.partial", "other.00000000.partial"):
        (tmp_path / name).touch()
        if "00000000" in name:
            os.utime(tmp_path / name, (0, 0))
    with replacing(tmp_path / "table"):
        pass
    assert names_in(tmp_path) == {"table", "table.11111111.partial", "other.00000000.partial"}


def test_counting_clears_away_the_scratch_folders(tmp_path):
    (tmp_path / "partial-ngrams-k_3v9xyz").mkdir()
    os.utime(tmp_path / "partial-ngrams-k_3v9xyz", (0, 0))
    ppl_pos.count_ngrams(SENTENCES, tmp_path / "counts", progress=False)
    assert names_in(tmp_path) == {"counts"}


@contextmanager
def closed_folder():
    """Root can enter any folder, so it steps down for a moment."""
    with tempfile.TemporaryDirectory() as parent:
        Path(parent).chmod(0o755)
        (folder := Path(parent, "closed")).mkdir(0)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            yield folder
        finally:
            os.seteuid(user)


@pytest.mark.skipif(sys.platform == "win32", reason="its folders have no such mode")
@pytest.mark.parametrize("inner", ["", "run"])
@pytest.mark.parametrize("use", ["fit", "save", "load", "count", "read", "init"])
def test_a_folder_that_cannot_be_entered_is_named(run, use, inner):
    fit, read, count = ppl_pos.fit, ppl_pos.read, ppl_pos.count_ngrams  # imported while they can be
    uses = {
        "fit": lambda path: fit(SENTENCES, model="brown", out=path),
        "save": run.save,
        "load": ppl_pos.load,
        "count": lambda path: count(SENTENCES, path),
        "read": read,
        "init": lambda path: fit(SENTENCES, 4, model="exchange", init=path),
    }
    with closed_folder() as folder, pytest.raises(InputError, match=r"closed.*Permission denied"):
        uses[use](folder / inner)


def test_only_a_fit_that_could_resume_is_told_so(tmp_path):
    text, options = [["the", "dog"], ["a", "cat"]], {"model": "exchange", "progress": False}
    run = ppl_pos.fit(text, 2, out=tmp_path / "run", **options)
    with pytest.raises(InputError, match="also --resume it"):
        ppl_pos.fit(text, 2, out=tmp_path / "run", **options)
    with pytest.raises(InputError, match=r"or --overwrite it$"):
        run.save(tmp_path / "run")  # which checks as the further tasks do
