"""A chain between two sweeps as plain arrays, and its form on disk."""

import json
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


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
    arrays: Any = iter(np.load(file, allow_pickle=False).values())
    index, counts = json.loads(str(next(arrays))), next(arrays)
    if index["owner"] != owner:
        raise ValueError("it belongs to another fit")
    history = {
        group: {name: next(arrays) for name in names} for group, names in index["history"].items()
    }
    return Snapshot(list(arrays), history, counts, index["warmup"])
