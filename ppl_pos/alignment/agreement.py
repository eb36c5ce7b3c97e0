"""Joining the two directions: in training (Liang et al. 2006), and in decoding."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ppl_pos.alignment.bitext import Link
from ppl_pos.alignment.links import link_posteriors
from ppl_pos.alignment.pairs import Direction, by_sentence
from ppl_pos.tasks.choices import Choices
from ppl_pos.tasks.optimizing import TaskObjective


class AgreementObjective(TaskObjective):
    """Its E-step can count a link by the product of its posteriors in the two directions."""

    def __init__(self, model: Callable, choices: Choices, directions: Sequence[Direction]) -> None:
        super().__init__(model, choices)
        self._directions, self.agreement, self.use_jumps = directions, False, True

    def expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...]]:
        log_prior, *flat = self.log_tables(point)
        total, tables = float(log_prior), self.by_site(flat)
        found = [
            link_posteriors(own.shapes, logs if self.use_jumps else logs[:1], own.cells)
            for own, logs in zip(self._directions, tables, strict=True)
        ]
        if self.agreement:
            _agree(
                *(by_sentence(d, own[1]) for d, own in zip(self._directions, found, strict=True))
            )
        counts: list[NDArray] = []
        for own, logs, (log_likelihood, cells, jumps) in zip(
            self._directions, tables, found, strict=True
        ):
            total += log_likelihood
            counts.append(np.bincount(own.cells, cells, len(logs[0])))
            counts += [jumps if self.use_jumps else np.ones(table.shape) for table in logs[1:]]
        return total, tuple(counts)


def _agree(forward: list[NDArray], reverse: list[NDArray]) -> None:
    """In place. What a word loses goes to its having no link."""
    for targets, sources in zip(forward, reverse, strict=True):
        both = targets[:, 1:] * sources[:, 1:].T
        targets[:, 1:], sources[:, 1:] = both, both.T
        targets[:, 0], sources[:, 0] = 1 - both.sum(axis=1), 1 - both.sum(axis=0)


def competitive_links(posteriors: NDArray, threshold: float) -> list[Link]:
    """From [source words, target words], as DeNero and Klein (2007) do.

    A link is kept if it passes the threshold, and if along its row and along its column such links
    lead from it to the best one there.
    """
    passing = posteriors >= threshold
    kept = _joined_to_best(posteriors, passing) & _joined_to_best(posteriors.T, passing.T).T
    return [(i, j) for i, j in np.argwhere(kept).tolist()]


def _joined_to_best(posteriors: NDArray, passing: NDArray) -> NDArray[np.bool_]:
    runs, _ = ndimage.label(passing, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    return passing & (runs == runs[np.arange(len(runs)), posteriors.argmax(axis=1), None])
