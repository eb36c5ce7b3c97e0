"""The log joint of `unigram_segmenter` and its gradient, in two vectors as long as the weights.

Tracing the program would spell out every segment, and XLA would hold a dozen such vectors.
"""

import hashlib
import math
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from ppl_pos.estimators.problem import Monitor
from ppl_pos.runtime.arrays import blocks_of
from ppl_pos.segmentation.forward_backward import count_words
from ppl_pos.segmentation.templates import TabulatedTemplate
from ppl_pos.segmentation.utterances import Utterances
from ppl_pos.tasks.fitted import LEAST_COUNT
from ppl_pos.tasks.lbfgs import Function, ascend

TABULATED = "tabulated "  # starts a fingerprint, unlike that of a traced program

_JITTER = 0.01  # the scale of the random starting weights
_TOLERANCE = 1e-7  # nats a symbol
_STEPS_TO_MAXIMIZE = 10  # of L-BFGS, in each M-step
_STEPS_TO_RECOVER = 10  # after a checkpoint, in which L-BFGS learns the curvature again


class SegmentObjective:
    """The segmenter's log joint, and the two ways to maximize it.

    A point has the program's weights in its order: those of stopping, one for each segment, and the
    templates'. Equations and algorithms are numbered as in Berg-Kirkpatrick et al. (2010).
    """

    def __init__(self, text: Utterances, features: list[TabulatedTemplate], kappa: float) -> None:
        self.text, self.features, self._kappa = text, features, kappa if features else 0.0
        sizes = [2, len(text.segments), *(len(table.categories) for table in features)]
        self.size, self._cuts = sum(sizes), np.cumsum(sizes[:-1])

    def split(self, point: NDArray) -> list[NDArray]:
        return np.split(point, self._cuts)

    def log_words(self, point: NDArray) -> tuple[NDArray, float]:
        """Return [segments] log probabilities, and the log normalizer."""
        _, by_segment, *shared = self.split(point)
        scores = by_segment.copy()
        for features, weights in zip(self.features, shared, strict=True):
            features.add_scores(weights, scores)
        top = scores.max()
        log_total = top + np.log(
            sum(np.exp(scores[b] - top).sum() for b in blocks_of(len(by_segment)))
        )
        scores -= log_total
        return scores, float(log_total)

    def expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...]]:
        """Return the log joint, and the counts of equation 2."""
        return self._expect(point)[:2]

    def log_joint(self, point: NDArray) -> tuple[float, NDArray]:
        """Return equation 1, and its gradient."""
        value, counts, words = self._expect(point)
        return value, self._gradient(point, counts, words)

    def expected_log_joint(self, point: NDArray, counts: tuple) -> tuple[float, NDArray]:
        """Return equation 3, and its gradient."""
        logs = self.log_words(point)[0]
        value = _dot(counts[0], logs) + counts[1] @ log_softmax(point[:2]) + self._log_prior(point)
        return value, self._gradient(point, counts, np.exp(logs, out=logs))

    def start(self, monitor: Monitor) -> NDArray:
        return _JITTER * monitor.rng.standard_normal(self.size)

    def optimize(self, kernel: str, monitor: Monitor, point: NDArray) -> NDArray:
        """Move the point in place, by algorithm 2 for "lbfgs" or else by algorithm 1."""
        if kernel == "lbfgs":
            self._direct_gradient(monitor, point)
        else:
            self._em(monitor, point)
        return point

    def fingerprint(self) -> str:
        """Return a digest of the prior, and of which features each segment has."""
        digest = hashlib.sha256(repr(self._kappa).encode())
        for table in self.features:
            for kinds, matrix in zip(table.kinds, table.values, strict=True):
                for array in (kinds, matrix.indptr, matrix.indices, matrix.data):
                    digest.update(array.data)
        return TABULATED + digest.hexdigest()

    def _direct_gradient(self, monitor: Monitor, point: NDArray) -> None:
        """Climb the log joint by L-BFGS.

        A checkpoint lacks the curvature, so after one, short steps are no sign of the mode.
        """
        converged, recovered = np.array(False), 0
        if _resume(monitor, [point, converged], exact=False):
            recovered = monitor.done + _STEPS_TO_RECOVER
        steps = ascend(partial(_checked, monitor, self.log_joint), point)
        for value in islice(steps, 0 if converged else monitor.iterations - monitor.done):
            monitor.report(value)
            if monitor.done > recovered and monitor.has_settled(_TOLERANCE):
                break
        converged |= monitor.done < monitor.iterations
        monitor.offer(last=True)

    def _em(self, monitor: Monitor, point: NDArray) -> None:
        """Run EM, with a few steps of L-BFGS as the M-step if there are features.

        Those steps are not scaled, so that EM learns the shapes of words before chance segments.
        """
        _resume(monitor, [point], exact=True)
        for _ in monitor.remaining(_TOLERANCE):
            value, counts = self.expect(point)
            monitor.check("objective", value)
            if self.features:
                expected = partial(self.expected_log_joint, counts=counts)
                list(
                    islice(ascend(partial(_checked, monitor, expected), point), _STEPS_TO_MAXIMIZE)
                )
            else:  # a softmax of log counts is their relative frequency
                np.log(np.concatenate(counts[::-1]).clip(LEAST_COUNT), out=point)
            monitor.report(value)

    def _expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...], NDArray]:
        text, words = self.text, self.log_words(point)[0]
        np.exp(words, out=words)
        value, counts = count_words(text.lengths, words, log_softmax(point[:2]), text.spans)
        return float(value + self._log_prior(point)), counts, words

    def _log_prior(self, point: NDArray) -> float:
        if not self._kappa:
            return 0.0
        return self.size / 2 * math.log(self._kappa / math.pi) - self._kappa * _dot(point, point)

    def _gradient(self, point: NDArray, counts: tuple, words: NDArray) -> NDArray[np.float32]:
        """Return equation 4. words: [segments] probabilities, which it overwrites."""
        words *= -counts[1][0]
        words += counts[0]
        stop = counts[1] - counts[1].sum() * np.exp(log_softmax(point[:2]))
        parts = [stop, words, *(table.totals(words) for table in self.features)]
        gradient = np.empty(self.size, np.float32)
        for out, part, weights in zip(self.split(gradient), parts, self.split(point), strict=True):
            for block in blocks_of(len(out)):
                out[block] = part[block] - 2 * self._kappa * weights[block]
        return gradient


def _resume(monitor: Monitor, state: list[NDArray], exact: bool) -> bool:
    """Fill the state from a checkpoint, if there is one."""
    saved = monitor.resume(lambda: state, exact=exact)
    for array, values in zip(state, saved or (), strict=False):
        array[...] = values
    return bool(saved)


def _checked(monitor: Monitor, function: Function, point: NDArray) -> tuple[float, NDArray]:
    value, gradient = function(point)
    monitor.check("objective", value)
    monitor.check("gradient", float(gradient.sum()))
    return value, gradient


def _dot(first: NDArray, second: NDArray) -> float:
    return float(np.einsum("i,i", first, second))
