"""A fit once its options are checked and its text is read, and what comes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.runs.record import FittedModel
from ppl_pos.runs.schedule import Schedule


class Job(NamedTuple):
    name: str  # of the model
    corpus: Corpus
    num_tags: int
    schedule: Schedule
    init: Callable | None
    dictionary: dict[str, set[int]]
    anneal: bool
    progress: bool


class Outcome(NamedTuple):
    classes: NDArray[np.int32]  # [tokens]
    model: FittedModel
    posterior: xr.DataTree
    verdict: str


def stack_chains(chains: list[Any]) -> dict[str, NDArray]:
    """From each chain's mapping of names to [draws, ...], one mapping to [chains, draws, ...]."""
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
