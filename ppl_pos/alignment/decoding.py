"""From the posteriors of the two directions to links."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ppl_pos.alignment.bitext import LONGEST, Link
from ppl_pos.alignment.pairs import DIRECTIONS
from ppl_pos.alignment.translations import Posteriors
from ppl_pos.errors import InputError
from ppl_pos.runtime.jit import entry_point, inlined

_THRESHOLD = 0.25  # the default for the mean of a link's two posteriors


def check_decoding(direction: str, threshold: float | None) -> float:
    """Check the direction and the threshold, and return the threshold to use."""
    if direction not in ("both", *DIRECTIONS):
        raise InputError(f"direction must be both, forward or reverse, not {direction!r}")
    if threshold is not None and direction != "both":
        raise InputError(f"a threshold is for both directions, and not for the {direction} alone")
    if threshold is not None and not 0 < threshold <= 1:
        raise InputError(f"a threshold lies above 0 and at most at 1, and not at {threshold}")
    return _THRESHOLD if threshold is None else threshold


def links_of(posteriors: Posteriors, direction: str, threshold: float) -> list[list[Link]]:
    """Decode each sentence's links, in order.

    Equal links are one object, since there are millions.
    """
    shapes, forward, reverse = posteriors
    sizes = shapes.prod(axis=1)
    votes = np.zeros(sizes.sum(), np.uint8)  # for each sentence [source words, target words]
    if direction == "both":
        _compete(shapes, forward, reverse, threshold, np.empty(sizes.max()), votes)
    elif direction == "forward":
        _choose_best(shapes, forward, False, votes)
    else:
        _choose_best(shapes, reverse, True, votes)
    cells, starts = np.flatnonzero(votes == 2), np.append(0, sizes.cumsum())
    owners = starts.searchsorted(cells, "right") - 1
    sources, targets = np.divmod(cells - starts[owners], shapes[owners, 0])
    codes, ids = np.unique(sources * LONGEST + targets, return_inverse=True)
    distinct = [divmod(code, LONGEST) for code in codes.tolist()]
    links = list(map(distinct.__getitem__, ids.tolist()))
    return [links[start:end] for start, end in pairwise(cells.searchsorted(starts).tolist())]


@entry_point
def _choose_best(shapes: NDArray, posteriors: NDArray, reverse: bool, votes: NDArray) -> None:
    """Give two votes to each word's likeliest link, unless having none is likelier."""
    for sentence in range(len(shapes)):
        targets, sources = shapes[sentence, 0], shapes[sentence, 1]
        words, given = (sources, targets) if reverse else (targets, sources)
        for word in range(words):
            best = _best(posteriors[word * (given + 1) :], given + 1, 1)
            if best > 0:
                votes[word * targets + best - 1 if reverse else (best - 1) * targets + word] = 2
        posteriors, votes = posteriors[words * (given + 1) :], votes[sources * targets :]


@entry_point
def _compete(
    shapes: NDArray,
    forward: NDArray,
    reverse: NDArray,
    threshold: float,
    means: NDArray,
    votes: NDArray,
) -> None:
    """Vote for links by competitive thresholding of the mean posteriors (DeNero and Klein 2007).

    A link is kept if it passes the threshold, and if along its row and along its column such links
    lead from it to the best one there. Each of the two gives it a vote.
    """
    for sentence in range(len(shapes)):
        targets, sources = shapes[sentence, 0], shapes[sentence, 1]
        for i in range(sources):
            for j in range(targets):
                both = forward[j * (sources + 1) + i + 1] + reverse[i * (targets + 1) + j + 1]
                means[i * targets + j] = both / 2
            _vote(means[i * targets :], targets, 1, threshold, votes[i * targets :])
        for j in range(targets):
            _vote(means[j:], sources, targets, threshold, votes[j:])
        forward, reverse = forward[targets * (sources + 1) :], reverse[sources * (targets + 1) :]
        votes = votes[sources * targets :]


@inlined
def _vote(means: NDArray, length: int, stride: int, threshold: float, votes: NDArray) -> None:
    """Vote for the run of links above the threshold around the best of a row or a column."""
    place = _best(means, length, stride)
    while place > 0 and means[(place - 1) * stride] >= threshold:
        place -= 1
    while place < length and means[place * stride] >= threshold:
        votes[place * stride] += 1
        place += 1


@inlined
def _best(values: NDArray, length: int, stride: int) -> int:
    best = 0
    for place in range(1, length):
        if values[place * stride] > values[best * stride]:
            best = place
    return best
