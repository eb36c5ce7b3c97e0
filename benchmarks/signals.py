"""Measure how soon Ctrl-C and SIGTERM end `ppl-pos fit demo`, as it starts and as it compiles."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CASES = {"start": np.linspace(0.125, 3, 24), "first compile": np.linspace(4, 32, 8)}  # seconds


def stop_after(delay: float, number: int, cold: bool) -> tuple[float, bool] | None:
    """Return the seconds that the stop took and whether it was clean, or None if it came late."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": f"{folder}/cache"} if cold else {}
        process = subprocess.Popen(
            [sys.executable, "-m", "ppl_pos", "fit", "demo"],
            cwd=folder,
            env=os.environ | cache,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        time.sleep(delay)
        if process.poll() == 0:
            return None
        os.killpg(process.pid, number)
        began, errors = time.monotonic(), process.communicate()[1]
        seconds, left = time.monotonic() - began, list(Path(folder).glob("runs/**/*partial*"))
    return seconds, process.returncode == 130 and b"Traceback" not in errors and not left


def main() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    for name, delays in CASES.items():
        numbers = [signal.SIGINT, signal.SIGTERM] * len(delays)
        stops = [
            stop_after(*trial, name != "start") for trial in zip(delays, numbers, strict=False)
        ]
        seconds, clean = zip(*filter(None, stops), strict=True)
        print(f"{name}: {sum(clean)} of {len(clean)} clean, slowest {max(seconds):.2f} s")
        if late := stops.count(None):
            print(f"{late} more had finished before their signal")


if __name__ == "__main__":
    main()
