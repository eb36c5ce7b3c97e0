"""Word frequency against rank, and the growth of the vocabulary, in a text and its replicas."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_POINTS = 60


def frequency_curves(observed: NDArray, replicas: Sequence[NDArray]) -> xr.Dataset:
    """observed, and each of the replicas: [tokens] word ids."""
    texts = [
        np.unique(words, return_index=True, return_counts=True) for words in (observed, *replicas)
    ]
    most_types = max(len(counts) for _, _, counts in texts)
    ranks = np.unique(np.geomspace(1, most_types, _POINTS).round().astype(int))
    tokens = np.unique(np.linspace(1, len(observed), _POINTS).round().astype(int))
    frequency = np.array(
        [
            np.pad(-np.sort(-counts), (0, most_types - len(counts)))[ranks - 1]
            for _, _, counts in texts
        ]
    )
    vocabulary = np.array([np.searchsorted(np.sort(first), tokens) for _, first, _ in texts])
    return xr.Dataset(
        {
            "frequency": ("rank", frequency[0]),
            "replicated_frequency": (("draw", "rank"), frequency[1:]),
            "vocabulary": ("tokens", vocabulary[0]),
            "replicated_vocabulary": (("draw", "tokens"), vocabulary[1:]),
        },
        {"rank": ranks, "tokens": tokens},
    )
