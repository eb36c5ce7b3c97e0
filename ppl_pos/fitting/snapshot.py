"""A chain between two sweeps as plain arrays, and its form on disk."""

import json
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.checks import Natural, Positive, checked_entry, read_arrays, require

_MOST_CHAINS = 2**16


class Snapshot(NamedTuple):
    state: list[NDArray]  # the leaves of the kernel's state
    history: dict[str, dict[str, NDArray]]  # [sweeps, ...] by group and name
    counts: NDArray  # of the `Tally`
    warmup: int  # how many sweeps the counts leave out

    @property
    def sweeps(self) -> int:
        return len(self.history["statistics"]["lp"])


def write_snapshot(snapshot: Snapshot, owner: str, file: IO[bytes]) -> None:
    """owner: a digest of the fit, which `read_snapshot` must be given too."""
    names = {group: list(arrays) for group, arrays in snapshot.history.items()}
    index = json.dumps({"owner": owner, "warmup": snapshot.warmup, "history": names})
    history = [array for arrays in snapshot.history.values() for array in arrays.values()]
    np.savez(file, np.array(index), snapshot.counts, *history, *snapshot.state)


def read_snapshot(owner: str, file: IO[bytes]) -> Snapshot:
    arrays = iter(read_arrays(file).values())
    index, counts = json.loads(str(next(arrays))), next(arrays)
    require(checked_entry(index, "owner", str) == owner, "it belongs to another fit")
    groups = checked_entry(index, "history", dict[str, list[str]])
    history = {group: {name: next(arrays) for name in names} for group, names in groups.items()}
    return Snapshot(list(arrays), history, counts, checked_entry(index, "warmup", Natural))


def check_plan(plan: Any) -> None:
    """plan: the JSON that says which fit the snapshots belong to."""
    identity, schedule = (checked_entry(plan, key, dict) for key in ("identity", "schedule"))
    checked_entry(checked_entry(identity, "settings", dict), "case", str)
    checked_entry(identity, "densities", list[float])
    for name in ("text", "dictionary", "program"):
        checked_entry(checked_entry(identity, "digests", dict), name, str)
    for name in ("finished", "drifting"):
        checked_entry(plan, name, bool)
    chains, sweeps = (checked_entry(schedule, name, Positive) for name in ("chains", "sweeps"))
    _, warmup = (checked_entry(schedule, name, Natural) for name in ("seed", "warmup"))
    require(warmup < sweeps and chains <= _MOST_CHAINS, "its schedule is impossible")
