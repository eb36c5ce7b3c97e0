"""A command whose output is cut short fails, and says why in one line."""

import errno
import io
import os
import subprocess
import sys

import pytest
from helpers import ROOT, in_matrix

from ppl_pos.cli import commands

RELEASED = ROOT / "tests" / "released"


class NearlyFull(io.RawIOBase):
    """As a disk does, it takes what fits without an error, and fails on the next write."""

    def __init__(self, descriptor):
        self.room, self.fileno = 3, lambda: descriptor

    def writable(self):
        return True

    def write(self, data):
        if self.room is None:
            return len(data)
        if not self.room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        taken = min(len(data), self.room)
        self.room -= taken
        return taken


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "command",
    [
        "tag format-3 text.txt",
        "export format-3",
        in_matrix("segment text.txt --run format-2-segment"),
        in_matrix("align pairs.txt --run format-3-align"),
        in_matrix("parse text.txt --run format-3-parse --format slash"),
        "models",
    ],
)
def test_a_short_unbuffered_write_is_an_error(command, ppl, monkeypatch, tmp_path):
    (tmp_path / "text.txt").write_text("the/DET cat/NOUN sees/VERB\n")
    (tmp_path / "pairs.txt").write_text("the house ||| la casa\n" * 9)
    with (tmp_path / "out").open("wb") as file, monkeypatch.context() as patch:
        disk = NearlyFull(file.fileno())
        patch.setattr(sys, "stdout", io.TextIOWrapper(disk, write_through=True))
        status, _, _ = ppl(*(RELEASED / a if a[:7] == "format-" else a for a in command.split()))
        disk.room = None
    assert status == "error: cannot write the output: No space left on device"


@pytest.mark.parametrize("number", [errno.EFBIG, errno.EDQUOT, errno.EROFS])
def test_any_fault_of_a_file_gets_one_line(number, ppl, monkeypatch):
    def fail(**_):
        raise OSError(number, os.strerror(number), "some/file")

    monkeypatch.setattr(commands, "app", fail)
    assert ppl()[0] == f"error: some/file: {os.strerror(number)}"


@pytest.mark.system
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_under_a_real_limit_on_the_size_of_files(unbuffered, toy_file, tmp_path):
    """The limit also keeps compiled code from being saved."""
    pytest.importorskip("resource")
    script = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))\n"
    script += "from ppl_pos.__main__ import main; main()"
    with (tmp_path / "out").open("wb") as out:
        ended = subprocess.run(
            [sys.executable, "-B", "-c", script, "tag", RELEASED / "format-3", toy_file],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered, "NUMBA_CACHE_DIR": str(tmp_path)},
        )
    *warnings, last = ended.stderr.splitlines()
    assert (ended.returncode, last) == (1, "error: cannot write the output: File too large")
    assert all(line.startswith("warning: ") for line in warnings)
