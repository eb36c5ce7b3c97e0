"""A running chain's link to the driver: reporting progress, saving its state, and stopping."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.runtime.threads import StoppedError

CHECKPOINT_SECONDS = 30.0  # the least time between two checkpoints
CLUSTER_SECONDS = 120.0  # the same on a worker, where each segment starts by compiling
SWEEPING_PER_WRITING = 30  # the least ratio of sweeping to writing time, for slow disks
SWEEPING_PER_SETUP = 10  # the same for the setup, which each segment on a worker repeats


class Snapshot(NamedTuple):
    """The state of a chain between two sweeps, as plain arrays."""

    state: list[NDArray]
    history: dict[str, dict[str, NDArray]]  # [sweeps, ...] by group and name
    counts: NDArray  # a sampler's `Tally`, or the tags that an estimator started from
    warmup: int  # how many sweeps the counts leave out
    draws: Mapping[int, NDArray] = {}  # the taggings that a `Tally` stores in full

    @property
    def sweeps(self) -> int:
        return len(self.history["statistics"]["lp"])


def _ignore(*_: object) -> None:
    """Stand in for a callback that nobody has asked for."""


class Checkpointer:
    """Saves a chain's state periodically, at its end, and when it is stopped.

    A chain calls `take` once, and then `report` and `offer` after each sweep.
    """

    def __init__(
        self,
        saved: Snapshot | None = None,
        source: str = "the checkpoint",
        keep: Callable[[Snapshot], None] | None = None,
        report: Callable[[int, float | None], None] = _ignore,
        note: Callable[[str], None] = _ignore,
        check_cancelled: Callable[[], None] = _ignore,
    ) -> None:
        """Each argument may be left out, for a chain that nobody watches.

        report: takes the number of sweeps done, and the objective if there is one.
        note: takes what the chain is doing before its first sweep.
        check_cancelled: raises `StoppedError` once the chain is to stop.
        """
        self.saved, self.source, self._keep = saved, source, keep
        self.report, self._note, self.check_cancelled = report, note, check_cancelled
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def take(self) -> Snapshot | None:
        """Return the snapshot to resume from, and drop it here: it can be as large as the text."""
        saved, self.saved = self.saved, None
        return saved

    def note(self, status: str) -> None:
        self.check_cancelled()
        self._note(status)

    def offer(self, build: Callable[[], Snapshot], last: bool = False, exact: bool = True) -> None:
        """Save a snapshot if one is due. Its arrays are free to change once this returns.

        exact: whether going on from the snapshot gives the result of an unbroken chain.
        """
        try:
            self.check_cancelled()
        except StoppedError:
            self._write(build)
            raise
        if last or time.monotonic() >= self._due:
            self._write(build)

    def damaged(self, fault: object) -> InputError:
        """Return the error for a checkpoint that cannot be resumed from."""
        return InputError(
            f"cannot resume: {self.source} is damaged ({fault}): delete it, and that chain starts "
            "again"
        )

    def _write(self, build: Callable[[], Snapshot]) -> None:
        began = time.monotonic()
        if self._keep:
            self._keep(build())
        now = time.monotonic()
        self._due = now + max(CHECKPOINT_SECONDS, SWEEPING_PER_WRITING * (now - began))


class PausedError(Exception):
    """Raised on a worker when it is time to send the chain's state back to the driver."""


class WorkerCheckpointer(Checkpointer):
    """Checkpoints a chain on a worker, which shares no disk, by pausing it.

    It never pauses where resuming would change the result.
    """

    def __init__(self, saved: Snapshot | None, source: str) -> None:
        super().__init__(saved, source, report=self._remember)
        self.reached: tuple[int, float | None] | None = None
        self._seconds, self._per_setup = CLUSTER_SECONDS, SWEEPING_PER_SETUP

    def begin(self) -> None:
        """Start the clock of a segment. A chain that was slow to start pauses after one sweep."""
        self._began = time.monotonic()
        self._due = math.inf if self.saved else self._began + self._seconds

    def offer(self, build: Callable[[], Snapshot], last: bool = False, exact: bool = True) -> None:
        now = time.monotonic()
        if self._due == math.inf:
            self._due = self._began + max(self._seconds, self._per_setup * (now - self._began))
        if last or (exact and now >= self._due):
            self.saved = copy.deepcopy(build())
            if not last:
                raise PausedError

    def _remember(self, done: int, objective: float | None) -> None:
        self.reached = done, objective
