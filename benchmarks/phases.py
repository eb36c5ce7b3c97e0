"""Where the CPU time of one `ppl-pos fit` goes. It takes that command's arguments."""

import gc
import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import wraps
from pkgutil import resolve_name
from typing import Any

from processes import ONE_THREAD

PHASES = {  # the time of one that runs inside another is not counted twice
    "fitting.fit:read_training_text": "reading the text",
    "fitting.sampling:Sampling.__init__": "reading the program",
    "fitting.chain:ChainRunner.__init__": "laying out the counts",
    "inference.starts.named:merged_start": "the merged start",
    "inference.kernels:KernelAlgorithm.init": "tracing, and compiling with XLA",
    "inference.collapsed.base_steps:estimated_pairs": "estimating the hyperparameters",
    "inference.collapsed.sampler:Sampler.start": "seating the text",
    "inference.collapsed.base_sampler:BaseSampler.sweep": "sweeps",
    "inference.collapsed.base_sampler:BaseSampler.reseat": "reseating",
    "inference.collapsed.base_steps:resample_tables": "table counts and discounts",
    "fitting.chain:ChainRunner.run": "recording the draws",
    "fitting.sampling:pool": "pooling, and the verdict",
    "fitting.checkpoint:Checkpoint.keep": "writing",
    "runs.run:Run._write": "writing",
}
seconds, running = Counter[str](), ["imports"]


def enter(phase: str | None) -> None:
    """Or with None, return to the one before."""
    seconds[running[-1]] += time.process_time() - seconds.total()  # type: ignore[assignment]
    running.append(phase) if phase else running.pop()


def timed(function: Callable, phase: str) -> Callable:
    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        enter(phase)
        try:
            return function(*arguments, **options)
        finally:
            enter(None)

    return call


def main() -> None:
    os.environ |= ONE_THREAD
    gc.set_threshold(100_000)  # as the command does
    from ppl_pos.cli.commands import app

    for place, phase in PHASES.items():
        module, _, path = place.partition(":")
        parent, _, name = path.rpartition(".")
        owner = resolve_name(f"ppl_pos.{module}:{parent}")
        setattr(owner, name, timed(getattr(owner, name), phase))
    timed(app, "the rest")(["fit", *sys.argv[1:], "--chains", "1"], standalone_mode=False)
    print("\n| Phase | CPU seconds | Share |\n|---|---|---|")
    for phase, own in seconds.items():
        print(f"| {phase} | {own:.2f} | {own / seconds.total():.0%} |")


if __name__ == "__main__":
    main()
