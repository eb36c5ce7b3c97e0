"""A fit once its options are checked and its text is read, and what comes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.fitting.checkpoint import Checkpoint
from ppl_pos.runs.record import FittedModel
from ppl_pos.runtime.threads import Schedule, cores
from ppl_pos.runtime.workers import Workers


class Job(NamedTuple):
    """What decides the result. It can be sent to another machine."""

    name: str  # of the model
    corpus: Corpus
    num_tags: int
    schedule: Schedule
    init: Callable | None
    dictionary: dict[str, set[int]]
    anneal: bool

    @property
    def named_classes(self) -> int:
        """How many classes the dictionary pins to their numbers."""
        return 1 + max((tag for tags in self.dictionary.values() for tag in tags), default=-1)


class Venue(NamedTuple):
    """Where and how a job runs, which has no effect on the result."""

    progress: bool
    checkpoint: Checkpoint | None
    cluster: Workers | None

    def at_once(self, job: Job) -> int:
        return job.schedule.chains if self.cluster else min(job.schedule.chains, cores())


class Outcome(NamedTuple):
    chains: Chains
    model: FittedModel
    posterior: xr.DataTree
    verdict: str


def stack_chains(chains: list[Any]) -> dict[str, NDArray]:
    """From each chain's mapping of names to [draws, ...], one mapping to [chains, draws, ...]."""
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}


def best_chain(posterior: xr.DataTree) -> int:
    return int(np.argmax(posterior["sample_stats"]["lp"].to_numpy().mean(axis=1, dtype=float)))
