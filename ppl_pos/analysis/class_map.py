"""Places and colours for classes, such that those with like neighbours are close."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial.distance import cdist, pdist, squareform

from ppl_pos.analysis.profiles import largest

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
