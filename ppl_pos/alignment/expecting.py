"""The E-step, a part of the text at a time. The directions can agree (Liang et al. 2006)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.alignment.links import REACH, link_posteriors
from ppl_pos.alignment.pairs import Cells, Direction
from ppl_pos.runtime.jit import entry_point


class LinkCounts(NamedTuple):
    """The expected counts in one direction."""

    translations: NDArray  # [outcomes]
    jumps: NDArray  # [3, 2 REACH + 1]


class LinkTables(NamedTuple):
    """The probabilities in one direction."""

    translations: NDArray  # [outcomes]
    jumps: NDArray | None  # [3, 2 REACH + 1]; None for Model 1

    @classmethod
    def of(cls, direction: Direction, logs: Sequence[NDArray]) -> "LinkTables":
        """Make the tables from the log probabilities of translations and of any jumps.

        A word's frequency is the same for each of its links, so it is divided out. One ratio,
        p(word | given) / frequency(word), then serves for all the words of a rest (see
        `Direction`).
        """
        jumps = np.exp(logs[1], dtype=np.float64) if len(logs) > 1 else None
        return cls(np.exp(logs[0] - direction.log_frequencies), jumps)

    def of_cells(self, cells: Cells) -> NDArray:
        """Return [cells] p(word | given) / frequency(word) for each possible link."""
        _take(self.translations, cells.outcomes, ratios := np.empty(len(cells.outcomes)))
        return ratios


def expect_links(
    tables: Sequence[LinkTables], parts: Iterable[Sequence[Cells]], agreement: bool = False
) -> tuple[float, list[LinkCounts]]:
    """Return the log likelihood, and the expected counts in each of one or two directions."""
    total = 0.0
    counts = [
        LinkCounts(np.zeros(len(table.translations)), np.zeros((3, 2 * REACH + 1)))
        for table in tables
    ]
    for part in parts:
        posteriors = [table.of_cells(cells) for table, cells in zip(tables, part, strict=True)]
        for probs, cells, values, (_, jumps) in zip(tables, part, posteriors, counts, strict=True):
            log_likelihood, jump_counts = link_posteriors(cells.shapes, values, probs.jumps)
            total += log_likelihood
            jumps += jump_counts
        if agreement:
            _agree(part[0].shapes, *posteriors)
        for cells, values, (translations, _) in zip(part, posteriors, counts, strict=True):
            _add_at(translations, cells.outcomes, values)
    return total, counts


def expect_direction(
    direction: Direction, logs: tuple[NDArray, ...], _: NDArray
) -> tuple[float, tuple]:
    """Return one direction's log likelihood and expected counts, for the program's site."""
    parts = ([direction.cells(part)] for part in direction.parts)
    total, (counts,) = expect_links([LinkTables.of(direction, logs)], parts)
    return total + direction.log_unigrams, counts[: len(logs)]


@entry_point
def _take(table: NDArray, indices: NDArray, values: NDArray) -> None:
    for cell in range(len(indices)):
        values[cell] = table[indices[cell]]


@entry_point
def _add_at(totals: NDArray, indices: NDArray, values: NDArray) -> None:
    for cell in range(len(indices)):
        totals[indices[cell]] += values[cell]


@entry_point
def _agree(shapes: NDArray, forward: NDArray, reverse: NDArray) -> None:
    """Replace each link's posterior by its product over both directions, in place.

    What a word loses goes to its having no link.
    """
    for sentence in range(len(shapes)):
        targets, sources = shapes[sentence, 0], shapes[sentence, 1]
        for source in range(sources):
            reverse[source * (targets + 1)] = 1.0
        for target in range(targets):
            row = forward[target * (sources + 1) :]
            row[0] = 1.0
            for source in range(sources):
                mirrored = source * (targets + 1) + target + 1
                reverse[mirrored] = row[source + 1] = both = row[source + 1] * reverse[mirrored]
                row[0] -= both
                reverse[source * (targets + 1)] -= both
        forward, reverse = forward[targets * (sources + 1) :], reverse[sources * (targets + 1) :]
