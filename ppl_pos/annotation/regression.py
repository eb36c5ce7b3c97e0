"""Multinomial logistic regression with a standard normal prior, for few rows of many features."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse
from scipy.special import log_softmax, softmax

from ppl_pos.corpus.document import OLDER_UPOS
from ppl_pos.runs.learned.features import SharedFeatures, TokenFeatures, compacted

ANY_OTHER_TAG = 0.003  # the chance of a tag that a dictionary or the guess does not have
_MOST_DUAL = 1500  # rows, up to which it is solved in their span; that costs their cube
_CURVATURE = 0.01  # typical of the likelihood, p (1 - p)
_DENSE_SHARE = 1 / 40  # of the rows; a column in more is quicker to multiply as a dense one


class Prior(NamedTuple):
    """Weights from which a regression starts, as the mean of its prior."""

    tags: tuple[str, ...]
    columns: NDArray[np.int32]  # of the features that have weights
    weights: NDArray[np.float32]  # [columns, tags + 1]; the last outcome is any other tag

    def weights_for(self, tags: Sequence[str]) -> NDArray[np.float32]:
        """Return [columns, tags + 1] for other tags, which may be new or have older UPOS names."""
        numbers = {tag: number for number, tag in enumerate(self.tags)}
        places = (numbers.get(tag, numbers.get(OLDER_UPOS.get(tag, tag), -1)) for tag in tags)
        return self.weights[:, [*places, -1]]


class Regression:
    """A multinomial logistic regression that can be fitted to any subset of its rows."""

    def __init__(
        self, rows: sparse.csr_array, targets: NDArray, offsets: NDArray | None = None
    ) -> None:
        """targets: [rows, tags] each row's distribution, times its weight.

        offsets: what is added to its scores.
        """
        self._targets = targets.astype(np.float32)
        self._offsets = np.zeros_like(self._targets) if offsets is None else offsets
        self.columns, self._rows = compacted(rows)
        self._inputs, self._axes = self._rows, None
        if len(targets) <= _MOST_DUAL:
            # The weights lie in the span of the rows, whose axes are far fewer than the columns.
            variances, axes = np.linalg.eigh(gram(self._rows))
            kept = variances > 1e-5 * variances[-1]
            lengths = np.sqrt(variances[kept])
            self._inputs, self._axes = axes[:, kept] * lengths, axes[:, kept] / lengths

    def weights(self) -> NDArray[np.float32]:
        """Fit all rows, and return the [columns, tags] weights."""
        weights = _minimize(self._inputs, self._targets, self._offsets)
        return weights if self._axes is None else self._rows.T @ (self._axes @ weights)

    def predict(self, wanted: NDArray, given: NDArray) -> NDArray[np.float32]:
        """Fit the `given` rows, and return [wanted, tags] the probabilities of others."""
        weights = _minimize(self._inputs[given], self._targets[given], self._offsets[given])
        return softmax(self._inputs[wanted] @ weights + self._offsets[wanted], axis=1)


def regression_from(
    prior: Prior | None, tags: tuple[str, ...], rows: sparse.csr_array, targets: NDArray
) -> tuple[Regression, Prior]:
    """Fit [rows, tags + 1] targets. Return the regression, and its weights with the prior's."""
    terms = [(prior.columns, prior.weights_for(tags))] if prior else []
    offsets = (
        TokenFeatures([SharedFeatures(rows, np.arange(len(targets)))]).times(*terms[0])
        if prior
        else None
    )
    regression = Regression(rows, targets, offsets)
    terms.append((regression.columns, regression.weights()))
    columns = np.unique(np.concatenate([used for used, _ in terms]))
    total = np.zeros((len(columns), len(tags) + 1), np.float32)
    for used, weights in terms:
        total[np.searchsorted(columns, used)] += weights
    return regression, Prior(tags, columns, total)


def gram(rows: sparse.csr_array) -> NDArray[np.float32]:
    """Return [rows, rows] the rows' dot products. The columns must be `compacted`."""
    is_common = np.bincount(rows.indices, minlength=rows.shape[1]) > _DENSE_SHARE * rows.shape[0]
    common, rare = rows[:, np.flatnonzero(is_common)].toarray(), rows[:, np.flatnonzero(~is_common)]
    return common @ common.T + (rare @ rare.T).toarray()


def _minimize(rows: NDArray | sparse.csr_array, targets: NDArray, offsets: NDArray) -> NDArray:
    """Return the W of least |W|^2 / 2 - sum_i targets_i . log softmax(x_i W + offsets_i)."""
    scales = (1 + _CURVATURE * (rows * rows).sum(axis=0)[:, None]) ** -0.5  # to even out the steps
    num_tags, sizes = targets.shape[1], targets.sum(axis=1, keepdims=True)

    def unscaled(point: NDArray) -> NDArray[np.float32]:
        return (point.reshape(-1, num_tags) * scales).astype(np.float32)

    def objective(point: NDArray) -> tuple[float, NDArray]:
        weights = unscaled(point)
        logs = log_softmax(rows @ weights + offsets, axis=1)
        errors = np.exp(logs) * sizes - targets
        value = np.sum(weights**2, dtype=float) / 2 - np.sum(logs * targets, dtype=float)
        return value, ((rows.T @ errors + weights) * scales).ravel().astype(float)

    start, options = np.zeros(len(scales) * num_tags), {"maxiter": 100, "ftol": 1e-4, "maxcor": 5}
    found = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return unscaled(found.x)
