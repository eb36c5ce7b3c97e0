"""A signal ends a command wherever it is. benchmarks/signals.py measures how soon."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import in_matrix

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")

SCRIPT = """
import os, signal, threading
signal.signal(signal.SIGINT, signal.{inherited})

def hang(*_, **__):
    "As in a long compile: nothing here heeds a stop, and KeyboardInterrupt would be lost."
    os.killpg(0, {number})
    while True:
        try:
            threading.Event().wait()
        except BaseException:
            pass

{setup}
from ppl_pos.__main__ import main
main()
"""
FIT = "fit text.txt --tags 2 --model exchange"


def stopped(folder, setup, command, number=signal.SIGINT, inherited="default_int_handler"):
    Path(folder, "text.txt").write_text("the dog barks\na cat sleeps\n")
    script = SCRIPT.format(setup=setup, number=int(number), inherited=inherited)
    arguments = [sys.executable, "-c", script, *command.split()]
    return subprocess.run(
        arguments, cwd=folder, capture_output=True, text=True, timeout=300, start_new_session=True
    )


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*")} - {"text.txt"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_during_an_import(number, tmp_path):
    setup = "import sys; sys.addaudithook(lambda _, args: args[:1] == ('typer',) and hang())"
    ended = stopped(tmp_path, setup, FIT, number)
    assert (ended.returncode, ended.stderr, files_in(tmp_path)) == (130, "", set())


@pytest.mark.matrix
def test_a_chain_that_does_not_answer_is_left_behind_with_no_folder(tmp_path):
    setup = "import ppl_pos.estimators.exchange as module; module.exchange = hang"
    ended = stopped(tmp_path, setup, FIT)
    assert ended.returncode == 130 and "Traceback" not in ended.stderr and not files_in(tmp_path)


@pytest.mark.matrix
def test_a_run_that_was_being_written_leaves_its_checkpoint_alone(tmp_path):
    ended = stopped(tmp_path, "import ppl_pos.runs.run as run; run.write_posterior = hang", FIT)
    assert ended.returncode == 130
    assert ended.stderr.endswith("Stopped. To go on, add: --out runs/text --resume\n")
    assert [path.name for path in (tmp_path / "runs" / "text").iterdir()] == ["checkpoint"]


@pytest.mark.parametrize(
    ("setup", "command"),
    [
        in_matrix("import ppl_pos.corpus.ngrams.counting as m; m._write = hang", "ngrams text.txt"),
        in_matrix("import os; os.fsync = hang", FIT),
    ],
)
def test_unfinished_files_are_deleted(setup, command, tmp_path):
    assert stopped(tmp_path, setup, f"{command} --out new").returncode == 130
    assert files_in(tmp_path) <= {"new", "new/checkpoint"}


@pytest.mark.system
def test_a_grid_takes_its_workers_with_it(tmp_path):
    (tmp_path / "grid.toml").write_text(
        'models.a = { model = "exchange" }\ncorpora.b = { file = "text.txt", tags = 2 }'
    )
    setup = "import ppl_pos.runtime.workers as workers; wait = workers.wait\n"
    setup += "workers.wait = lambda *given: os.killpg(0, signal.SIGINT) or wait(*given)"
    ended = stopped(tmp_path, setup, "grid grid.toml")  # which waits for all that hold its pipes
    assert (ended.returncode, ended.stderr) == (130, "")


def test_a_background_job_stays_deaf_to_ctrl_c(tmp_path):
    setup = "import ppl_pos.cli.commands as c; c.app = lambda **_: os.killpg(0, signal.SIGINT)"
    assert stopped(tmp_path, setup, FIT, inherited="SIG_IGN").returncode == 0
