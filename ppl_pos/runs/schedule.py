"""How many chains there are and how long, and running them side by side."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple, TypeAlias, TypeVar

Result = TypeVar("Result")

OnSweep: TypeAlias = Callable[[int, float | str | None], None]
"""Takes a chain's number and its objective, if it has one, after each sweep.

Before the first, it can be given a description of what the chain is doing.
"""


class Schedule(NamedTuple):
    chains: int
    sweeps: int  # warm-up included
    seed: int

    @property
    def warmup(self) -> int:
        return self.sweeps // 2


class _StoppedError(Exception):
    """Another chain failed, or the user pressed Ctrl-C."""


def side_by_side(
    chains: int, run_chain: Callable[[int, OnSweep], Result], on_sweep: OnSweep
) -> list[Result]:
    """One thread a chain, as cores allow. A chain is stopped through the `OnSweep` it is given."""
    stop = threading.Event()

    def checkpoint(chain: int, objective: float | str | None) -> None:
        if stop.is_set():
            raise _StoppedError
        on_sweep(chain, objective)

    with ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
        futures = [pool.submit(run_chain, chain, checkpoint) for chain in range(chains)]
        try:
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]
