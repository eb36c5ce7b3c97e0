"""From the posteriors of the two directions to links."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.alignment.bitext import Link
from ppl_pos.alignment.pairs import NAMES
from ppl_pos.errors import InputError

_THRESHOLD = 0.25


def check_decoding(direction: str, threshold: float | None) -> float:
    """Returns the threshold to use."""
    if direction not in ("both", *NAMES):
        raise InputError(f"direction must be both, forward or reverse, not {direction!r}")
    if threshold is not None and (direction != "both" or not 0 < threshold <= 1):
        raise InputError("a threshold lies above 0 and at most at 1, and is for both directions")
    return _THRESHOLD if threshold is None else threshold


def links_of(forward: NDArray, reverse: NDArray, direction: str, threshold: float) -> list[Link]:
    """Of one sentence pair. Each direction gives [words, 1 + given words] posteriors."""
    if direction == "both":
        return competitive_links((forward[:, 1:].T + reverse[:, 1:]) / 2, threshold)
    best = (forward if direction == "forward" else reverse).argmax(axis=1).tolist()
    links = [(given - 1, word) for word, given in enumerate(best) if given]
    return sorted(links) if direction == "forward" else [(i, j) for j, i in links]


def competitive_links(posteriors: NDArray, threshold: float) -> list[Link]:
    """From [source words, target words], as DeNero and Klein (2007) do.

    A link is kept if it passes the threshold, and if along its row and along its column such links
    lead from it to the best one there.
    """
    passing = posteriors >= threshold
    kept = _joined_to_best(posteriors, passing) & _joined_to_best(posteriors.T, passing.T).T
    return [(i, j) for i, j in np.argwhere(kept).tolist()]


def _joined_to_best(posteriors: NDArray, passing: NDArray) -> NDArray[np.bool_]:
    runs = np.cumsum(~passing, axis=1)  # the same along a run of passing links
    return passing & (runs == runs[np.arange(len(runs)), posteriors.argmax(axis=1), None])
