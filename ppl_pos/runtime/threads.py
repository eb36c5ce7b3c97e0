"""Running chains side by side in threads, and stopping them together."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

Result = TypeVar("Result")

OnSweep: TypeAlias = Callable[[int, float | str | None], None]
"""Takes a chain's number and its objective, if it has one, after each sweep.

Between sweeps it can be given a description of what the chain is doing, or "" for no news.
"""


class StoppedError(Exception):
    """Another chain failed, or the user pressed Ctrl-C."""


def unwatched(chain: int, objective: float | str | None) -> None:
    """The `OnSweep` of a chain on another machine."""


def cores() -> int:
    """Those that this process may use, which under a batch system are not all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager:
    """NumPy and SciPy each have a pool. Used in turn on small arrays, they are ten times slower."""
    return threadpool_limits(1, "blas")


def in_threads(
    count: int, run: Callable[[int, OnSweep], Result], on_sweep: OnSweep, at_once: int
) -> list[Result]:
    """Call `run` in a thread for each number. It is stopped through the `OnSweep` it is given."""
    stop = threading.Event()

    def unless_stopped(number: int, objective: float | str | None) -> None:
        if stop.is_set():
            raise StoppedError
        on_sweep(number, objective)

    with ThreadPoolExecutor(min(count, at_once)) as pool:
        try:
            futures = [pool.submit(run, number, unless_stopped) for number in range(count)]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]
