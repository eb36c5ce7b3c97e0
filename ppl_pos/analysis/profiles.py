"""What sets each class apart: its endings, neighbours and gold tags, and its place on a map.

On the map, classes with like neighbours are close in place and in colour.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial.distance import cdist, pdist, squareform

from ppl_pos.corpus.document import NO_VALUE
from ppl_pos.runtime.display import shortened

MOST_SHOWN = 60  # classes or tags on an axis of a map

_LONGEST_ENDING = 4
# An ending is typical of a class if this many of its words have it, and this share of them, and
# if it is this many times as common there as among all words.
_FEWEST_WORDS, _LEAST_SHARE, _LEAST_LIFT = 5, 0.04, 2.0


def class_labels(names: Sequence[str], top_words: Sequence[Sequence[str]]) -> list[str]:
    """Label each class by its number, with its name or else its commonest words."""
    return [
        f"{tag}: {shortened(name or ' '.join(words[:2]), 18)}".removesuffix(": ")
        for tag, (name, words) in enumerate(zip(names, top_words, strict=True))
    ]


def typical_endings(
    words: Sequence[str], classes: Sequence[int], num_tags: int, count: int = 4
) -> list[list[str]]:
    """Return each class's endings with the largest n log(share in the class / share in all).

    n counts word types, since a few frequent words would drown the pattern.
    """
    by_class = [Counter[str]() for _ in range(num_tags)]
    for word, tag in zip(words, classes, strict=True):
        by_class[tag].update(word[-n:] for n in range(1, min(len(word), _LONGEST_ENDING + 1)))
    overall, sizes, result = Counter[str](), Counter(classes), []
    for endings in by_class:
        overall.update(endings)
    for tag, endings in enumerate(by_class):
        scores = {
            ending: n * math.log(lift)
            for ending, n in endings.items()
            if n >= max(_FEWEST_WORDS, _LEAST_SHARE * sizes[tag])
            and (lift := n / sizes[tag] / (overall[ending] / len(words))) >= _LEAST_LIFT
        }
        chosen: list[str] = []
        for ending in sorted(scores, key=lambda ending: (-scores[ending], -len(ending))):
            if not any(ending.endswith(other) or other.endswith(ending) for other in chosen):
                chosen.append(ending)
            if len(chosen) == count:
                break
        result.append(chosen)
    return result


def transition_shares(bigrams: sparse.csr_array, labels: Sequence[str]) -> pd.DataFrame:
    """Tabulate p(next class | class), with the start and the end, from [K + 1, K + 1] counts."""
    totals, edge = bigrams.sum(axis=1), len(labels)
    shown = largest(totals[:-1])
    shares = bigrams[[edge, *shown]][:, [*shown, edge]].toarray() / totals[[edge, *shown], None]
    names = [labels[tag] for tag in shown]
    return pd.DataFrame(shares, ["(start)", *names], [*names, "(end)"])


def gold_shares(classes: NDArray, gold: Sequence[str], labels: Sequence[str]) -> pd.DataFrame:
    """Tabulate p(gold tag | class), sorted so that the matches form a diagonal."""
    ids, names = pd.factorize(np.array(gold, object))
    labelled = names[ids] != NO_VALUE
    classes, ids = classes[labelled], ids[labelled]
    rows, columns = largest(np.bincount(classes)), np.argsort(-np.bincount(ids), stable=True)
    columns = columns[: min(MOST_SHOWN, len(np.unique(ids)))]
    shares = _row_shares(classes, ids, rows.tolist(), columns.tolist())
    table = pd.DataFrame(shares, [labels[k] for k in rows], list(map(shortened, names[columns])))
    return table.iloc[np.argsort(shares.argmax(axis=1), stable=True)]


def largest(sizes: NDArray) -> NDArray:
    """Return the classes that a map has room for, in the order of their numbers."""
    return np.sort(np.argsort(-sizes, stable=True)[: min(MOST_SHOWN, np.count_nonzero(sizes))])


def _row_shares(first: NDArray, second: NDArray, rows: list, columns: list) -> NDArray:
    """Return [rows, columns] p(second | first). Columns that are not shown still count."""
    tallies = [np.bincount(second[first == row], minlength=max(columns) + 1) for row in rows]
    return np.array([tally[columns] / tally.sum() for tally in tallies])


_GOLDEN_ANGLE = 137.5  # degrees
_CELLS_FOR_EACH = 1.6  # the empty ones set groups apart


class ClassMap:
    """A layout of the largest classes, by the Hellinger distance between their neighbours."""

    def __init__(self, bigrams: sparse.csr_array) -> None:
        """bigrams: [K + 1, K + 1] counts, with the boundary last."""
        sizes = bigrams.sum(axis=1)[:-1]
        self._num_tags, self.shown = len(sizes), largest(sizes)
        counts = np.hstack([bigrams[self.shown].toarray(), bigrams[:, self.shown].toarray().T])
        self._roots = np.sqrt(counts / counts.sum(axis=1, keepdims=True))
        self._points = _sammon(self._roots)

    def hues(self) -> list[int]:
        """Return each class's angle on the colour wheel."""
        hues = np.arange(self._num_tags) * _GOLDEN_ANGLE % 360
        if len(self.shown) > 1:
            order = leaves_list(linkage(self._roots, "average", optimal_ordering=True))
            hues[self.shown[order]] = np.linspace(0, 360, len(order), endpoint=False)
        return hues.astype(int).tolist()

    def cells(self, most_columns: int) -> list[list[int]]:
        """Return a row and a column, from 1, for each class that is shown. No two share a cell."""
        count = _CELLS_FOR_EACH * len(self.shown)
        columns = min(most_columns, math.ceil(count**0.5))
        shape = np.array([math.ceil(count / columns), columns])
        grid = np.argwhere(np.ones(shape))
        points = self._points if shape[0] > 1.5 * columns else self._points[:, ::-1]
        points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
        _, chosen = linear_sum_assignment(cdist(points * (shape - 1), grid, "sqeuclidean"))
        return (grid[chosen] + 1).tolist()


def _sammon(vectors: NDArray) -> NDArray:
    """Return [vectors, 2] points that keep the distances, the short ones best (Sammon 1969)."""
    wanted = squareform(pdist(vectors))
    weights = 1 / (wanted + 0.05) ** 2

    def stress(flat: NDArray) -> tuple[float, NDArray]:
        gaps = flat.reshape(-1, 1, 2) - flat.reshape(1, -1, 2)
        lengths = np.sqrt((gaps**2).sum(axis=2) + 1e-12)
        pull = weights * (lengths - wanted)
        gradient = 4 * ((pull / lengths)[..., None] * gaps).sum(axis=1)
        return (pull * (lengths - wanted)).sum(), gradient.ravel()

    axes, scales, _ = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    start = np.pad(axes * scales, [(0, 0), (0, 1)])[:, :2]
    return minimize(stress, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(-1, 2)
