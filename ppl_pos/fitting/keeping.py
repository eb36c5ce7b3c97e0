"""When the state of an estimator's chain is kept, and its form as a `Snapshot`."""

import copy
import json
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.estimators.problem import Keeper, Saved
from ppl_pos.fitting.checkpoint import (
    CHECKPOINT_SECONDS,
    CLUSTER_SECONDS,
    SWEEPING_PER_WRITING,
    Checkpoint,
)
from ppl_pos.fitting.snapshot import Snapshot
from ppl_pos.runtime.threads import StoppedError

_SWEEPING_PER_SETUP = 10  # each segment on a worker repeats what comes before the first iteration


class Start(NamedTuple):
    """What an initializer left."""

    tags: NDArray  # [tokens]
    generator: Mapping[str, Any]  # the state of the chain's bit generator


class ChainKeeper(Keeper):
    """It holds the chain's start too. This one is for a fit without a folder."""

    start: Start | None = None

    def begin(self) -> None:
        """Call it where the chain runs, before anything else."""

    def offer_start(self) -> None:
        """Call it once `start` is set."""


class OnDisk(ChainKeeper):
    """Writes to the checkpoint when it is time, at the end, and when the chain is stopped."""

    def __init__(
        self, checkpoint: Checkpoint, chain: int, heed: Callable[[], None] = lambda: None
    ) -> None:
        """heed: raises `StoppedError` once the chain is to stop."""
        self._checkpoint, self._chain, self._heed = checkpoint, chain, heed
        self.source, self._due = str(checkpoint.path(chain)), time.monotonic() + CHECKPOINT_SECONDS
        if snapshot := checkpoint.snapshot(chain):
            try:
                self.start, self.saved = _unpack(snapshot)
            except (ValueError, KeyError, TypeError, OverflowError) as error:
                raise self.damaged(error) from error

    def offer_start(self) -> None:
        self.offer(lambda: None, last=False)

    def offer(self, build: Callable[[], Saved | None], last: bool) -> None:
        try:
            self._heed()
        except StoppedError:
            self.write(build())
            raise
        if last or time.monotonic() >= self._due:
            self.write(build())

    def write(self, saved: Saved | None) -> None:
        began = time.monotonic()
        keep(self._checkpoint, self._chain, self.start, saved)
        now = time.monotonic()
        self._due = now + max(CHECKPOINT_SECONDS, SWEEPING_PER_WRITING * (now - began))


class PausedError(Exception):
    """It is time for a worker to hand its chain back."""


class OnWorker(ChainKeeper):
    """A worker has no shared disk, so it pauses the chain, unless that would change the result."""

    def __init__(self, home: ChainKeeper) -> None:
        self.source, self.start, self.saved = home.source, home.start, home.saved
        self._seconds, self._per_setup = CLUSTER_SECONDS, _SWEEPING_PER_SETUP

    def begin(self) -> None:
        self._began, self._length = time.monotonic(), -1.0

    def offer_start(self) -> None:
        if time.monotonic() - self._began >= self._seconds:
            raise PausedError

    def offer(self, build: Callable[[], Saved], last: bool) -> None:
        elapsed = time.monotonic() - self._began
        if self._length < 0:
            self._length = max(self._seconds, self._per_setup * elapsed)
        if last:
            self.saved = copy.deepcopy(build())
        elif elapsed >= self._length and (saved := build()).exact:
            self.saved = copy.deepcopy(saved)
            raise PausedError


def keep(checkpoint: Checkpoint, chain: int, start: Start | None, saved: Saved | None) -> None:
    """The counts of the snapshot are the start's tags, and its first array is JSON."""
    fields = saved and saved._replace(state=[], objectives=[])._asdict()
    header = json.dumps({"start": start and start.generator, "saved": fields})
    state = [np.frombuffer(header.encode(), np.uint8), *(saved.state if saved else ())]
    history = {"statistics": {"lp": np.array(saved.objectives if saved else (), float)}}
    tags = start.tags if start else np.zeros(0, np.uint8)
    checkpoint.keep(chain, Snapshot(state, history, tags, warmup=0))


def _unpack(snapshot: Snapshot) -> tuple[Start | None, Saved | None]:
    first, *state = snapshot.state
    header, start, saved = json.loads(first.tobytes()), None, None
    if header["start"] is not None:
        start = Start(snapshot.counts, header["start"])
    if header["saved"] is not None:
        lp = snapshot.history["statistics"]["lp"]
        saved = Saved(**header["saved"])._replace(state=state, objectives=lp.tolist())
        if lp.ndim != 1 or not np.isfinite(lp).all() or type(saved.done) is not int:
            raise ValueError("its iterations do not add up")
    spare: np.random.BitGenerator = np.random.PCG64()
    for part in (start, saved):
        if part is not None:
            spare.state = part.generator  # which refuses any other
    return start, saved
