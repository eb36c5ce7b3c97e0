"""What the two ways of fitting share: sampling the tags, and estimating tables."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.fitting.checkpoint import Checkpoint, Schedule
from ppl_pos.fitting.options import Options
from ppl_pos.runs.findings import FittedModel
from ppl_pos.runs.recipe import Recipe
from ppl_pos.runtime.threads import OnSweep, cores
from ppl_pos.runtime.workers import Workers


class Outcome(NamedTuple):
    chains: Chains
    model: FittedModel
    posterior: xr.DataTree
    verdict: str


class Method(ABC):
    objective: ClassVar[str]  # what its sweeps report

    def __init__(self, corpus: Corpus, options: Options) -> None:
        self.corpus, self.options = corpus, options
        self.schedule = Schedule(options.chains, options.sweeps, options.seed, options.sweeps // 2)
        self.num_named = count_named(options.dictionary)

    @abstractmethod
    def memory(self, chains: int) -> float:
        """The bytes that it takes with so many chains at once."""

    @abstractmethod
    def fingerprint(self) -> tuple[str, list[float]]:
        """A digest of the program's measures, and its numbers at one point."""

    @abstractmethod
    def run(self, on_sweep: OnSweep, saved: Checkpoint | None, cluster: Workers | None) -> Outcome:
        """The checkpoint and the cluster have no effect on the result."""

    def describe(self) -> str:
        """What it is about to infer, if that needs saying."""
        return ""

    def recipe(self) -> Recipe:
        """Once it has run."""
        return Recipe(self.options.code)

    def trim(self, checkpoint: Checkpoint) -> None:  # noqa: B027
        """Once the run is saved, drop what a longer fit would not use."""


def count_named(dictionary: Mapping[str, Collection[int]]) -> int:
    """A dictionary pins the first classes to their numbers."""
    return 1 + max((max(tags) for tags in dictionary.values() if tags), default=-1)


def chains_at_once(chains: int, cluster: Workers | None) -> int:
    return chains if cluster else min(chains, cores())


def stack_chains(chains: list[Any]) -> dict[str, NDArray]:
    """From each chain's mapping of names to [draws, ...], one mapping to [chains, draws, ...]."""
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}


def best_chain(posterior: xr.DataTree) -> int:
    return int(np.argmax(posterior["sample_stats"]["lp"].to_numpy().mean(axis=1, dtype=float)))
