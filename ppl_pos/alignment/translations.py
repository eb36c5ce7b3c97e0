"""The posteriors of the links in any text, under a fitted aligner's tables."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.alignment.bitext import SentencePair
from ppl_pos.alignment.expecting import Tables
from ppl_pos.alignment.links import REACH, link_posteriors
from ppl_pos.alignment.pairs import (
    NAMES,
    Direction,
    Pair,
    Sides,
    by_sentence,
    directions_of,
    parts_of,
)
from ppl_pos.tasks.multinomial import FLOOR, FittedMultinomial


class Translations:
    """A pair that training lacks is scored by its features.

    After screening, that holds only if it has a new word or is in the dictionary. Any other belongs
    to its given word's rest, as it did in training.
    """

    def __init__(
        self, tables: Mapping[str, FittedMultinomial], known: Mapping[str, Any], screened: bool
    ) -> None:
        self._tables, self._screened = tables, screened
        self._frequencies, self._dictionary = known["frequencies"], known["dictionary"]

    def posteriors(self, bitext: Sequence[SentencePair]) -> Iterator[tuple[NDArray, NDArray]]:
        """For each line, [words, 1 + given words] in the two directions."""
        for part in parts_of([len(source) * len(target) for source, target in bitext]):
            sides = Sides.of(bitext[part])
            directions = directions_of(sides, self._paired(sides), self._frequencies)
            yield from zip(*map(self._posteriors_in, directions), strict=True)

    def _paired(self, sides: Sides) -> sparse.csr_array:
        met = sides.meetings()
        if not self._screened:
            return met
        source, target = (
            np.array([form not in counts for form in side.forms])
            for side, counts in zip(sides, reversed(self._frequencies), strict=True)
        )
        listed = sides.table_of(self._trained) + sides.table_of(self._dictionary)
        paired = (met * listed + met * source[:, None] + met * target).tocsr()
        paired.eliminate_zeros()
        return paired

    def _posteriors_in(self, direction: Direction) -> Iterator[NDArray]:
        name, pairs, log_total = direction.name, direction.pairs, None
        if self._screened:
            # A new given word is all rest, so the other lines do not change its probabilities.
            log_total = np.log(sum(self._frequencies[direction.reverse].values()))
            rests = self._log_rests[direction.reverse]
            for outcome in np.flatnonzero(direction.columns == 0).tolist():
                if (given := pairs[outcome].given) in rests:
                    direction.log_frequencies[outcome] = rests[given]
        logs = [
            self._tables[name].score(pairs, givens_of(pairs), direction.log_frequencies, log_total)
        ]
        if jumps := self._tables.get(f"{name}_jump"):
            logs.append(np.maximum(jumps.log_probs, FLOOR).reshape(3, 2 * REACH + 1))
        tables, cells = Tables.of(direction, logs), direction.cells(slice(0, None))
        posteriors = tables.translations[cells.outcomes]
        link_posteriors(cells.shapes, posteriors, tables.jumps)
        return by_sentence(cells.shapes, posteriors)

    @cached_property
    def _trained(self) -> list[tuple[str, str]]:
        """The pairs of a source and a target word that have outcomes of their own."""
        parts = (outcome.partition(" ") for outcome in self._tables[NAMES[0]].outcomes)
        return [(source, target) for source, _, target in parts if source and target]

    @cached_property
    def _log_rests(self) -> list[dict[str, float]]:
        """For each direction and given word, the log frequency of its rest in training."""
        rests = []
        for reverse, counts in enumerate(self._frequencies):
            total, paired = sum(counts.values()), Counter[str]()
            for pair in self._trained:
                paired[pair[reverse]] += counts.get(pair[not reverse], 0)
            givens = self._frequencies[not reverse]
            logs = np.log([max(total - paired[given], 1) for given in givens])
            rests.append(dict(zip(givens, logs.tolist(), strict=True)))
        return rests


def givens_of(pairs: Sequence[Pair]) -> list[str]:
    return [pair.given or "" for pair in pairs]
