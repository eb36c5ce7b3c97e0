"""Timing whole processes."""

import math
import os
import resource
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Usage(NamedTuple):
    seconds: float  # of CPU, user and system
    wall: float
    megabytes: float  # at the peak
    output: str
    is_cut_off: bool = False


def measure(command: list[str], folder: Path, most_seconds: float | None = None) -> Usage:
    """Run a command on one BLAS thread, and stop it after `most_seconds` of CPU time."""

    def set_limit() -> None:
        if most_seconds:
            resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(most_seconds),) * 2)

    with (folder / "log").open("w") as log:
        began, environment = time.perf_counter(), os.environ | ONE_THREAD
        process = subprocess.Popen(
            command, cwd=folder, stdout=log, stderr=log, env=environment, preexec_fn=set_limit
        )
        _, status, usage = os.wait4(process.pid, 0)
    wall, output = time.perf_counter() - began, (folder / "log").read_text(errors="replace")
    seconds = usage.ru_utime + usage.ru_stime
    if status and not (most_seconds and seconds > 0.95 * most_seconds):
        sys.exit(f"{' '.join(command)} failed:\n{output[-3000:]}")
    result = Usage(seconds, wall, usage.ru_maxrss / 1024, output, bool(status))
    print(*command[-12:], *(f"{figure:.1f}" for figure in result[:3]), file=sys.stderr)
    return result


def fit_command(text: str, tags: int, model: str, options: str = "") -> list[str]:
    """Return a `fit` command with one chain and case kept, unless the options say otherwise."""
    arguments = f"--tags {tags} --model {model} --chains 1 --case keep --out run --overwrite"
    return [sys.executable, "-m", "ppl_pos", "fit", text, *f"{arguments} {options}".split()]


def write_plain_text(corpus: Path, destination: Path) -> None:
    """Write a corpus as plain text.

    That takes another process, since a timed child's peak memory starts from its parent's.
    """
    with ProcessPoolExecutor(1) as pool:
        pool.submit(_write_plain_text, corpus, destination).result()


def median_and_range(values: list[float], digits: int = 2) -> str:
    median = f"{statistics.median(values):.{digits}f}"
    return median + f" ({min(values):.{digits}f}-{max(values):.{digits}f})" * (len(values) > 1)


def _write_plain_text(corpus: Path, destination: Path) -> None:
    from ppl_pos.corpus.reading import read

    lines = (" ".join(words) + "\n" for words in read(corpus).sentences)
    destination.write_text("".join(lines), "utf-8")
