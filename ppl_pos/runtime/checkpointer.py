"""A running chain's link to the driver, through which it reports, saves its state, and stops."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.runtime.threads import StoppedError

CHECKPOINT_SECONDS = 30.0
CLUSTER_SECONDS = 120.0  # each segment on a worker starts by compiling
SWEEPING_PER_WRITING = 30  # on a slow disk, checkpoints come less often
SWEEPING_PER_SETUP = 10  # each segment on a worker repeats what comes before its first sweep


class Snapshot(NamedTuple):
    """A chain between two sweeps, as plain arrays."""

    state: list[NDArray]
    history: dict[str, dict[str, NDArray]]  # [sweeps, ...] by group and name
    counts: NDArray  # a sampler's `Tally`, or the tags that an estimator started from
    warmup: int  # how many sweeps the counts leave out
    draws: Mapping[int, NDArray] = {}  # those that a `Tally` keeps whole

    @property
    def sweeps(self) -> int:
        return len(self.history["statistics"]["lp"])


def _ignore(*_: object) -> None:
    """Stand in for a callback that nobody has asked for."""


class Checkpointer:
    """Keeps a chain's state now and then, at its end, and when it is stopped.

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
        """Return the snapshot to go on from, and let go of it: it can be as large as the text."""
        saved, self.saved = self.saved, None
        return saved

    def note(self, status: str) -> None:
        self.check_cancelled()
        self._note(status)

    def offer(self, build: Callable[[], Snapshot], last: bool = False, exact: bool = True) -> None:
        """Keep a snapshot if it is time. Its arrays are free to change once this returns.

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
    """It is time for a worker to hand its chain back."""


class WorkerCheckpointer(Checkpointer):
    """Pauses a chain on a worker, which shares no disk, unless that would change the result."""

    def __init__(self, saved: Snapshot | None, source: str) -> None:
        super().__init__(saved, source, report=self._remember)
        self.reached: tuple[int, float | None] | None = None
        self._seconds, self._per_setup = CLUSTER_SECONDS, SWEEPING_PER_SETUP

    def begin(self) -> None:
        """Start a segment's clock, on the worker. A slow start is kept after one sweep."""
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
