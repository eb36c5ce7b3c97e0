"""A worker ends with its parent."""

import subprocess
import sys
import threading
import time
from contextlib import suppress

import psutil
import pytest

from ppl_pos.runtime.workers import _outlive

pytestmark = pytest.mark.system

PARENT = """
import os, time
from ppl_pos.runtime.workers import connect

def work():
    parent = os.getppid()
    os.getppid = lambda: parent  # as on Windows
    time.sleep(1.5)  # it has looked for its parent, and goes on
    print(os.getpid(), flush=True)
    time.sleep(100)

with connect(None) as workers:
    workers.call(work, lambda: None)
"""


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("reaped", [True, False], ids=["gone", "zombie"])
def test_a_worker_ends_when_its_parent_is_killed(reaped):
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        try:
            worker = psutil.Process(int(parent.stdout.readline()))
        finally:
            parent.kill()
        if reaped:
            parent.wait()
        deadline = time.monotonic() + 30
        while is_alive(worker) and time.monotonic() < deadline:
            time.sleep(0.05)
        if is_alive(worker):
            worker.kill()
            pytest.fail("the worker outlived its parent")


def test_a_younger_process_with_the_parents_number_is_not_the_parent():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as younger:
        watcher = threading.Thread(target=_outlive, args=[younger.pid], daemon=True)
        watcher.start()
        watcher.join(30)
        ended = not watcher.is_alive()
        younger.communicate(b"\n")
    assert ended
