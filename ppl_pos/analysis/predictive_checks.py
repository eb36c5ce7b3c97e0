"""Statistics of word frequency in a text and its replicas, for predictive checks."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_POINTS, _PARTS = 60, 20
_BY_PART = {"vocabulary": "new_words", "hapaxes": "hapaxes", "repeated_bigrams": "repeated_bigrams"}


def frequency_curves(
    observed: NDArray, replicas: Sequence[NDArray], lengths: NDArray
) -> xr.Dataset:
    """Return the rank-frequency and growth curves of a text and of its replicas.

    observed, and each of the replicas: [tokens] word ids, which may end before the sentences do.
    """
    counts = [-np.sort(-np.unique(words, return_counts=True)[1]) for words in (observed, *replicas)]
    most_types = max(map(len, counts))
    ranks = np.unique(np.geomspace(1, most_types, _POINTS).round().astype(int))
    tokens = np.unique(np.linspace(1, len(observed), _POINTS).round().astype(int))
    frequency = np.array([np.pad(row, (0, most_types - len(row)))[ranks - 1] for row in counts])
    curves = {"frequency": ("rank", frequency)} | {
        name: ("tokens", curve)
        for name, curve in _so_far([observed, *replicas], lengths, tokens).items()
    }
    variables = dict[str, tuple]()
    for name, (axis, rows) in curves.items():
        variables |= {name: (axis, rows[0]), f"replicated_{name}": (("draw", axis), rows[1:])}
    return xr.Dataset(variables, {"rank": ranks, "tokens": tokens})


def arviz_groups(
    observed: NDArray, replicas: Sequence[NDArray], lengths: NDArray
) -> dict[str, xr.DataTree]:
    """Return what each part of the text adds to the statistics, under ArviZ's names for groups."""
    ends = np.unique(np.linspace(0, len(observed), _PARTS + 1).round().astype(int))[1:]
    so_far = _so_far([observed, *replicas], lengths, ends)
    parts = {_BY_PART[name]: np.diff(totals, prepend=0) for name, totals in so_far.items()}
    draws = {"chain": [0], "draw": np.arange(len(replicas)), "tokens": ends}
    groups = {
        "observed_data": xr.Dataset(
            {n: ("tokens", x[0]) for n, x in parts.items()}, {"tokens": ends}
        ),
        "posterior_predictive": xr.Dataset(
            {n: (tuple(draws), x[None, 1:]) for n, x in parts.items()}, draws
        ),
    }
    return {name: xr.DataTree(group) for name, group in groups.items()}


def _so_far(texts: Sequence[NDArray], lengths: NDArray, ends: NDArray) -> dict[str, NDArray]:
    """Return [texts, ends] how many tokens before each end are first, single or repeated.

    That is: the first of their word, the only one of it in the text, or the end of a bigram that
    has come before within a sentence.
    """
    follows = np.setdiff1d(np.arange(len(texts[0])), np.cumsum(lengths) - lengths)
    rows = []
    for words in texts:
        _, first, counts = np.unique(words, return_index=True, return_counts=True)
        bigrams = words[follows - 1].astype(np.int64) * (words.max() + 1) + words[follows]
        repeats = np.delete(follows, np.unique(bigrams, return_index=True)[1])
        rows.append(
            [np.searchsorted(np.sort(x), ends) for x in (first, first[counts == 1], repeats)]
        )
    return dict(zip(_BY_PART, np.swapaxes(rows, 0, 1), strict=True))
