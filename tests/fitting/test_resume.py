"""Checkpoints, resuming, extending, and the limits that are checked first."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SENTENCES, assert_same_draws, fixed, in_matrix, toy_text
from stopping import cut_off

import ppl_pos
from ppl_pos import InputError
from ppl_pos.fitting import sampling
from ppl_pos.fitting.checkpoint import Checkpoint, Schedule
from ppl_pos.models import dp_hmm
from ppl_pos.runtime import checkpointer, memory

# With more classes than the language has, the chains never stop moving.
fit = partial(
    ppl_pos.fit, text=SENTENCES, num_tags=7, model=fixed(dp_hmm), order=2, sweeps=4, progress=False
)


@pytest.fixture
def after_every_sweep(monkeypatch):
    monkeypatch.setattr(checkpointer, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(checkpointer, "SWEEPING_PER_WRITING", 0)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return SimpleNamespace(run=fit(out=folder), folder=folder)


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.matrix
def test_a_fit_that_dies_at_any_step_of_its_writing_resumes(
    after_every_sweep, tmp_path, monkeypatch
):
    """The folder is copied before each rename, which is all that a kill could leave behind."""
    folder, remains = tmp_path / "run", []

    def copying(rename):
        def copy_and_rename(*paths):
            remains.append(shutil.copytree(folder, tmp_path / str(len(remains))))
            return rename(*paths)

        return copy_and_rename

    options = {"chains": 1, "sweeps": 2}
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying(Path.replace))
        patch.setattr(Path, "rename", copying(Path.rename))
        fit(out=folder, **options)
    unbroken = fit(**options)
    assert len(remains) >= 10
    for remainder in remains:
        fit(out=remainder, resume=True, **options)
        assert_same_draws(ppl_pos.load(remainder), unbroken)


@pytest.mark.system
def test_ctrl_c_and_kill_change_no_draw(toy_file, tmp_path):
    script = "from ppl_pos.runtime import checkpointer; checkpointer.CHECKPOINT_SECONDS = 0.05\n"
    script += "from ppl_pos.cli.commands import main; main()"
    options = "--tags 7 --model dp-hmm --order 2 --sweeps 300 --out run --resume"
    checkpoint, logs = tmp_path / "run" / "checkpoint" / "chain-0.npz", []

    def stamp():
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0

    for stop in (signal.SIGKILL, signal.SIGINT):
        before, command = stamp(), [sys.executable, "-c", script, "fit", toy_file, *options.split()]
        heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
        previous = heed_ctrl_c()  # a shell's background job ignores it, and children inherit that
        process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
        signal.signal(signal.SIGINT, previous)
        while stamp() == before and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(stop)
        logs.append(process.communicate()[1])
        assert process.returncode in (-signal.SIGKILL, 130), logs[-1]
        with pytest.raises(InputError, match=r"not finished.*--resume"):
            ppl_pos.load(tmp_path / "run")
    assert "--out run --resume" in logs[-1] and "Traceback" not in logs[-1]
    same = {"text": toy_file, "model": "dp-hmm", "sweeps": 300}
    assert_same_draws(fit(out=tmp_path / "run", resume=True, **same), fit(**same))


@pytest.mark.matrix
def test_a_slow_start_is_kept_after_one_sweep(tmp_path, monkeypatch):
    clock, kept = [], []

    def init(corpus, num_tags, rng):
        clock.append(600)
        return corpus.words % num_tags

    monkeypatch.setattr(checkpointer, "time", SimpleNamespace(monotonic=lambda: sum(clock)))
    monkeypatch.setattr(Checkpoint, "keep", lambda *given: kept.append(given[2].sweeps))
    fit(init=init, chains=1, out=tmp_path)
    assert kept == [1, 4]


def test_a_full_disk_keeps_the_last_good_state(finished, after_every_sweep, tmp_path, monkeypatch):
    room = iter(range(4))

    def fsync(descriptor):
        if next(room, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(28, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.warns(UserWarning, match="cannot write a checkpoint"),
    ):
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(InputError, match="No space left"):
            fit(out=tmp_path)
    assert {Path(name).suffix for name in files_in(tmp_path)} == {".json", ".npz"}
    assert_same_draws(fit(out=tmp_path, resume=True), finished.run)


@pytest.mark.parametrize("model", [in_matrix("pyp-1hmm-ending"), "pyp-hmm"])
def test_an_extended_run_has_the_draws_of_one_that_was_as_long_from_the_start(
    model, tmp_path, monkeypatch
):
    fit(model=model, sweeps=12, out=tmp_path)
    extended = fit(model=model, sweeps=23, out=tmp_path, resume=True)
    assert extended.posterior["sample_stats"]["lp"].shape == (2, 17)
    monkeypatch.setattr(Schedule, "of", lambda spec: Schedule(spec.chains, 23, spec.seed, 6))
    assert_same_draws(ppl_pos.load(tmp_path), fit(model=model, sweeps=23))


@pytest.mark.matrix
@pytest.mark.parametrize("model", ["pyp-1hmm-ending", "pyp-1hmm-shape", "dp-1hmm"])
def test_a_chain_that_had_kept_nothing_starts_as_its_model_does(model, tmp_path):
    options = {"model": model, "chains": 1}
    unbroken = fit(out=tmp_path / "whole", **options)
    shutil.copytree(tmp_path / "whole" / "checkpoint", kept := tmp_path / "cut" / "checkpoint")
    (kept / "chain-0.npz").unlink()
    assert_same_draws(fit(out=kept.parent, resume=True, **options), unbroken)


@pytest.mark.matrix
def test_extending_a_run_that_was_climbing_makes_its_draws_warm_up(tmp_path):
    options = {"text": "demo", "model": "dirichlet-hmm", "chains": 1, "out": tmp_path}
    options["init"] = "random"
    first = fit(sweeps=40, **options)
    assert "still climbing" in first.verdict
    longer = fit(sweeps=50, resume=True, **options).posterior
    assert longer["sample_stats"]["lp"].shape == (1, 10)
    assert np.array_equal(
        longer["warmup_sample_stats"]["lp"][:, 20:], first.posterior["sample_stats"]["lp"]
    )


def test_an_extension_that_was_cut_off_can_be_made_shorter(tmp_path):
    options = {"model": "baum-welch", "order": None, "chains": 1, "out": tmp_path, "resume": True}
    fit(sweeps=3, **options)
    cut_off(partial(fit, sweeps=9000, **options), after=2)
    with pytest.raises(InputError, match="was being extended, and has reached 5 sweeps"):
        fit(sweeps=4, **options)
    assert_same_draws(
        fit(sweeps=6, **options), fit(sweeps=6, **options | {"out": None, "resume": False})
    )


def test_extending_keeps_typed_names(tmp_path):
    options = {"num_tags": 4, "model": "exchange", "order": None, "out": tmp_path}
    fit(sweeps=20, **options)
    (tmp_path / "classes.tsv").write_text("class\tname\n2\tmine\n")
    fit(sweeps=30, resume=True, **options)
    assert ppl_pos.load(tmp_path).class_names == ("", "", "mine", "")


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"text": SENTENCES[1:]}, "another text"),
        ({"model": "dp-hmm"}, "model=.*not 'dp-hmm'"),
        ({"model": fixed(dp_hmm, concentration=2.0)}, "other priors|another program"),
        ({"dictionary": {"the": "DET"}}, "another dictionary"),
        ({"num_tags": 5}, "num_tags=7, not 5"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"sweeps": 3}, "sweeps=4, not 3"),
    ],
)
def test_another_fit_is_not_resumed(finished, changed, message):
    before = files_in(finished.folder)
    with pytest.raises(InputError, match=f"cannot resume.*({message})"):
        fit(out=finished.folder, resume=True, **changed)
    assert files_in(finished.folder) == before


def test_a_damaged_checkpoint_is_named_and_the_run_stays(finished, tmp_path):
    folder = shutil.copytree(finished.folder, tmp_path / "run")
    (folder / "checkpoint" / "chain-1.npz").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(InputError, match=r"chain-1\.npz is damaged"):
        fit(out=folder, resume=True, sweeps=6)
    assert_same_draws(ppl_pos.load(folder), finished.run)


def test_chains_in_sequence_are_those_in_parallel(finished, monkeypatch):
    monkeypatch.setattr("ppl_pos.fitting.driver.cores", lambda: 1)
    assert_same_draws(fit(), finished.run)


def test_a_run_starts_a_fit_on_a_larger_text(toy_run, toy_folder):
    larger = [*toy_text(300, seed=2)[0], ["the", "cheerful", "bats", "walked", "a", "dogs"]]
    run = fit(text=larger, num_tags=None, init=toy_folder, sweeps=2, chains=1)
    assert np.array_equal(run.classes, np.concatenate(toy_run.tag(larger)))


@pytest.mark.parametrize(
    ("text", "options", "gigabytes", "message"),
    [
        ([["a"], ["x" * 100_001]], {"num_tags": 1}, 99, "sentence 2 has a word of 100,001"),
        (SENTENCES, {"num_tags": 40_000}, 99, "limit of 32,766"),
        ([list(map(str, range(9000)))], {"num_tags": 8192}, 999, "at most 8191"),
        ([list(map(str, range(500)))], {"num_tags": 400}, 4, r"need about .* GB.* 4\.0 GB"),
    ],
    ids=["word", "tags", "bigrams", "memory"],
)
def test_limits_are_checked_before_any_work(monkeypatch, text, options, gigabytes, message):
    monkeypatch.setattr(memory, "_memory", lambda: gigabytes * 10**9)
    monkeypatch.setattr(sampling, "ChainRunner", None)
    with pytest.raises(InputError, match=message):
        ppl_pos.fit(text, **options)


@pytest.mark.matrix
def test_trigrams_of_many_classes_are_fitted_saved_and_used_to_tag(tmp_path):
    text = [list(map(str, range(420)))] * 2
    run = ppl_pos.fit(
        text, 406, model="dp-1hmm", init="frequency", sweeps=2, chains=1, out=tmp_path
    )
    assert run.settings["order"] == 3 and "trigram_concentration" in run.posterior["posterior"]
    with warnings.catch_warnings(action="error"):
        assert ppl_pos.load(tmp_path).tag([["1", "2", "new"]])[0][:2] == run.classes[1:3].tolist()


@pytest.mark.matrix
def test_a_large_text_gets_fewer_sweeps_unless_a_release_began_it_with_more(tmp_path, monkeypatch):
    options = {"chains": 1, "progress": False}
    ppl_pos.fit(SENTENCES, 4, out=tmp_path / "whole", **options)
    shutil.copytree(tmp_path / "whole" / "checkpoint", tmp_path / "cut" / "checkpoint")
    plan = tmp_path / "cut" / "checkpoint" / "plan.json"
    plan.write_text(json.dumps(json.loads(plan.read_text()) | {"version": 1}))
    monkeypatch.setattr("ppl_pos.inference.collapsed.schedule._TOKENS_PER_HASTE", 1)
    assert ppl_pos.fit(SENTENCES, 4, **options).settings["sweeps"] == 40
    assert ppl_pos.fit(SENTENCES, 4, out=tmp_path / "cut", **options).settings["sweeps"] == 100


def test_resuming_says_when_there_is_nothing_to_resume(tmp_path, capsys):
    for sweeps, is_new in ((1, True), (2, False)):
        ppl_pos.fit(SENTENCES, 4, model="baum-welch", sweeps=sweeps, out=tmp_path, resume=True)
        assert ("has nothing to resume" in capsys.readouterr().err) == is_new


@pytest.mark.matrix
def test_an_extension_says_when_it_drops_the_kept_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("ppl_pos.fitting.fit.is_unsettled", lambda *_: True)
    for sweeps in (6, 8):
        ppl_pos.fit(
            SENTENCES, 4, model="dp-1hmm", sweeps=sweeps, chains=1, out=tmp_path, resume=True
        )
    assert "so 6 sweeps are warm-up, and 2 will be kept" in capsys.readouterr().err
