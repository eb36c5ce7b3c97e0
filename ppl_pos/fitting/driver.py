"""Running the chains of any fit: side by side, with checkpoints and progress, here or far away."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from ppl_pos.fitting.checkpoint import Checkpoint
from ppl_pos.fitting.progress import ProgressDisplay
from ppl_pos.runtime.checkpointer import Checkpointer, PausedError, WorkerCheckpointer
from ppl_pos.runtime.memory import forget_operations
from ppl_pos.runtime.threads import cores, in_threads
from ppl_pos.runtime.workers import Workers

Result = TypeVar("Result")


@dataclass(frozen=True)
class Driver:
    """Runs the chains of samplers, estimators and tasks. No field has an effect on a result."""

    checkpoint: Checkpoint | None = None
    cluster: Workers | None = None
    progress: bool = False

    def run(
        self,
        run_chain: Callable[[int, Checkpointer], Result],
        chains: int | Mapping[int, str],
        sweeps: int,
        objective: str,
    ) -> list[Result]:
        """Call `run_chain` for each chain. On a cluster, it is called again after each pause.

        chains: how many, or their numbers with the labels to show.
        objective: the name of the figure that they report.
        """
        labels = {n: f"chain {n}" for n in range(chains)} if isinstance(chains, int) else chains
        display, numbers = ProgressDisplay(labels, sweeps, objective, self.progress), list(labels)

        def drive(index: int, check_cancelled: Callable[[], None]) -> Result:
            chain = numbers[index]
            report, note = partial(display.report, chain), partial(display.note, chain)
            saved, source, keep = None, "", None
            if self.checkpoint:
                saved, source = self.checkpoint.snapshot(chain), str(self.checkpoint.path(chain))
                keep = partial(self.checkpoint.keep, chain)
            if self.cluster is None:
                local = Checkpointer(saved, source, keep, report, note, check_cancelled)
                del saved  # the chain lets go of it
                return run_chain(chain, local)
            result, remote = None, WorkerCheckpointer(saved, source)
            while result is None:
                segment = partial(_run_segment, run_chain, chain, remote)
                result, remote = self.cluster.call(segment, check_cancelled)
                if keep and remote.saved:
                    keep(remote.saved)
                if remote.reached:
                    report(*remote.reached)
            return result

        forget_operations()  # those of reading the program, which is done
        with display.shown():
            return in_threads(len(numbers), drive, len(numbers) if self.cluster else cores())


def _run_segment(
    run_chain: Callable[[int, Checkpointer], Result], chain: int, checkpointer: WorkerCheckpointer
) -> tuple[Result | None, WorkerCheckpointer]:
    """Run a chain on a worker. The result is None if it was paused for a checkpoint."""
    checkpointer.begin()
    with suppress(PausedError):
        return run_chain(chain, checkpointer), checkpointer
    return None, checkpointer
