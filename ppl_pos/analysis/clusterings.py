"""Summaries of a posterior over clusterings, under the variation of information (VI).

They follow Wade and Ghahramani (2018). A clustering gives a class to each *row*, which is a token
or all tokens of a word, and weighs as many tokens as it stands for.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import entr

from ppl_pos.analysis.relabelling import GAP_FROM_NOISE, matching, one_hot
from ppl_pos.runtime.arrays import first_of_each
from ppl_pos.runtime.jit import entry_point, inlined

_STARTS, _MOST_SWEEPS = 3, 20  # of the search for the consensus
_LEAST_GAP = 0.1  # bits, between two chains in different modes
_MOST_MODES = 4


class CredibleBall(NamedTuple):
    """The clusterings within some distance of the consensus, which hold a given share of the draws.

    Attributes:
        radius: That distance, as the variation of information in bits.
        farthest: The classes of the draw in the ball that is farthest from the consensus.
        coarsest: Those of the farthest among the draws in it that have the fewest classes.
        finest: Those of the farthest among the draws in it that have the most classes.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> ppl_pos.fit(text, 2, model="brown", progress=False).credible_ball().farthest.tolist()
        [0, 1, 0, 1, 0, 1]
    """

    radius: float
    farthest: NDArray[np.int32]
    coarsest: NDArray[np.int32]
    finest: NDArray[np.int32]


class ClusteringDraws:
    """The posterior draws of a clustering. Rows that agree in all draws are kept as one."""

    def __init__(self, draws: NDArray, weights: NDArray, reference: NDArray, num_tags: int) -> None:
        """draws: [chains, draws, rows]. reference: [rows] the classes whose numbers results get."""
        flat, self._num_tags = draws.reshape(-1, draws.shape[2]), num_tags
        self._group = np.unique(flat, axis=1, return_inverse=True)[1].ravel()
        self._draws = draws[:, :, first_of_each(self._group)].astype(np.int32)
        self._weights = np.bincount(self._group, weights)
        shares = sparse.csr_array(
            (weights, (self._group, reference)), (len(self._weights), num_tags)
        )
        self._reference = shares.astype(float)

    @cached_property
    def consensus(self) -> NDArray[np.int32]:
        """The [rows] classes of least expected VI that a local search finds."""
        return self._by_row(self._grouped_consensus)

    def ball(self, level: float) -> CredibleBall:
        """Return the credible ball around the consensus that holds this share of the draws."""
        flat = self._draws.reshape(-1, len(self._weights))
        distances = np.array([self._distance(self._grouped_consensus, draw) for draw in flat])
        radius = np.quantile(distances, level, method="inverted_cdf")
        inside = np.flatnonzero(distances <= radius)
        sizes = np.array([len(np.unique(flat[draw])) for draw in inside])
        bounds = (inside, inside[sizes == sizes.min()], inside[sizes == sizes.max()])
        farthest = (self._by_row(flat[among[distances[among].argmax()]]) for among in bounds)
        return CredibleBall(float(radius), *farthest)

    def modes(self) -> dict[tuple[int, ...], NDArray[np.int32]]:
        """Return the consensus of each group of chains that are alike, the largest group first.

        Two chains differ by how much farther their draws are from the other's than from their own.
        """
        from scipy.cluster.hierarchy import fcluster, linkage

        count, labels = len(self._draws), np.ones(1, int)
        if count > 1:
            firsts, lasts = self._draws[:, 0], self._draws[:, -1]
            apart = np.array([[self._distance(one, other) for other in lasts] for one in firsts])
            within = (np.diag(apart) + np.diag(apart)[:, None]) / 2
            gaps = ((apart + apart.T) / 2 - (1 + GAP_FROM_NOISE) * within).clip(0)
            tree = linkage(gaps[np.triu_indices(count, 1)], "average")
            labels = fcluster(tree, _LEAST_GAP, "distance")
            labels = (
                labels if labels.max() <= _MOST_MODES else fcluster(tree, _MOST_MODES, "maxclust")
            )
        groups = sorted((np.flatnonzero(labels == label) for label in np.unique(labels)), key=min)
        groups.sort(key=len, reverse=True)
        return {
            tuple(group.tolist()): self._by_row(self._search(self._draws[group]))
            for group in groups
        }

    @cached_property
    def _grouped_consensus(self) -> NDArray[np.int32]:
        return self._search(self._draws)

    def _search(self, draws: NDArray) -> NDArray[np.int32]:
        """Improve the most central of the chains' last draws, and keep the best result."""
        flat, size = draws.reshape(-1, draws.shape[2]), self._num_tags
        by_row, results = np.ascontiguousarray(flat.T), []

        def risk(classes: NDArray) -> float:
            return sum(self._distance(classes, draw) for draw in flat)

        for start in sorted(draws[:, -1], key=risk)[:_STARTS]:
            classes = start.copy()
            tables = np.stack([self._table(draw, classes) for draw in flat])
            for _ in range(_MOST_SWEEPS):
                sizes = tables[0].sum(axis=0)
                moved = _move_rows(by_row, self._weights, classes, tables, sizes, np.empty(size))
                if not (_merge_classes(classes, tables) or moved):
                    break
            results.append(classes)
        return min(results, key=risk)

    def _table(self, first: NDArray, second: NDArray) -> NDArray[np.float64]:
        """Return [classes of the first, classes of the second] how many tokens have each pair."""
        size = self._num_tags
        cells = np.bincount(first * size + second, self._weights, size**2)
        return cells.astype(float, copy=False).reshape(size, size)

    def _distance(self, first: NDArray, second: NDArray) -> float:
        """Return VI = 2 H(first, second) - H(first) - H(second), in bits."""
        shares = self._table(first, second) / self._weights.sum()
        parts = (entr(table).sum() for table in (shares, shares.sum(axis=0), shares.sum(axis=1)))
        return max(float(np.dot([2, -1, -1], list(parts))) / math.log(2), 0.0)

    def _by_row(self, classes: NDArray) -> NDArray[np.int32]:
        """Return the class of each row, numbered to match the reference."""
        return matching(one_hot(classes, self._num_tags), self._reference)[classes][self._group]


def _merge_classes(classes: NDArray[np.int32], tables: NDArray) -> bool:
    """Join the two classes that lower the expected VI most, if any do."""
    sizes, best, pair = tables[0].sum(axis=0), 1e-9 * tables[0].sum(), None
    cells = sparse.csc_array(tables.reshape(-1, len(sizes)))
    for first in np.flatnonzero(sizes):
        rows = tables.reshape(-1, len(sizes))[
            cells.indices[slice(*cells.indptr[first : first + 2])]
        ]
        joint = (entr(rows) + entr(rows[:, [first]]) - entr(rows + rows[:, [first]])).sum(axis=0)
        gains = 2 * joint / len(tables) - (
            entr(sizes) + entr(sizes[first]) - entr(sizes + sizes[first])
        )
        gains[first] = 0
        if gains.max() > best:
            best, pair = gains.max(), (first, gains.argmax())
    if pair:
        classes[classes == pair[1]] = pair[0]
        tables[:, :, pair[0]] += tables[:, :, pair[1]]
        tables[:, :, pair[1]] = 0
    return pair is not None


@entry_point
def _move_rows(
    draws: NDArray,
    weights: NDArray,
    classes: NDArray,
    tables: NDArray,
    sizes: NDArray,
    costs: NDArray,
) -> int:
    """Give each row in turn its best class, and return how many moved.

    With f(n) = n log n, the expected VI is sum_k f(size_k) - 2 mean_draws sum_l,k f(table_l,k), up
    to constants. draws: [rows, draws]. tables: [draws, its classes, classes].
    """
    moved, count = 0, len(tables)
    for row in range(len(classes)):
        old, weight = classes[row], weights[row]
        alone = _growth(0.0, weight)
        sizes[old] -= weight
        for tag in range(len(sizes)):
            costs[tag] = _growth(sizes[tag], weight) - alone
        for draw in range(count):
            cells = tables[draw, draws[row, draw]]
            cells[old] -= weight
            for tag in range(len(sizes)):
                if cells[tag] > 0:
                    costs[tag] -= 2 / count * (_growth(cells[tag], weight) - alone)
        costs[old] -= 1e-9 * weight  # a tie moves nothing
        classes[row] = new = np.argmin(costs)
        sizes[new] += weight
        moved += new != old
        for draw in range(count):
            tables[draw, draws[row, draw], new] += weight
    return moved


@inlined
def _growth(size: float, more: float) -> float:
    """Return f(size + more) - f(size)."""
    return more * math.log(size + more) + (size * math.log1p(more / size) if size else 0.0)
