"""Running chains side by side in threads, and stopping them together."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import TypeVar

from threadpoolctl import threadpool_limits

from ppl_pos.runtime.stopping import delaying_stop, stop_requested

Result = TypeVar("Result")


class StoppedError(Exception):
    """Raised in a chain when another chain has failed, or the user has pressed Ctrl-C."""


def cores() -> int:
    """Count the cores that this process may use. A batch system may grant only some."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager:
    """Limit BLAS to one thread within a block.

    NumPy and SciPy each have a pool. Used in turn on small arrays, they are ten times slower.
    """
    return threadpool_limits(1, "blas")


def in_threads(
    count: int, run: Callable[[int, Callable[[], None]], Result], at_once: int
) -> list[Result]:
    """Call `run(number, check_cancelled)` in a thread for each number.

    `check_cancelled` raises `StoppedError` once another call has failed, or on Ctrl-C.
    """
    stop, all_started = threading.Event(), threading.Event()

    def check_cancelled() -> None:
        if stop.is_set() or stop_requested.is_set():
            raise StoppedError

    def run_later(number: int) -> Result:
        """Run once all are submitted: on Ctrl-C the pool would not wait for a starting thread."""
        all_started.wait()
        check_cancelled()
        return run(number, check_cancelled)

    with delaying_stop(), ThreadPoolExecutor(min(count, at_once)) as pool:
        try:
            futures = [pool.submit(run_later, number) for number in range(count)]
            all_started.set()
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            stop.set()
            all_started.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]
