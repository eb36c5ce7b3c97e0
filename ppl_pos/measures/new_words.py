"""How likely each tag is to emit a word that training never saw."""

from collections import defaultdict
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ppl_pos.measures.context import CHAR, MARK, OUTCOME, TAG, Context
from ppl_pos.measures.hierarchy import PitmanYor, Spelled


class _FittedLevel:
    """A level's counts, as vectors over tags that are looked up by the rest of the key."""

    def __init__(self, level: PitmanYor, num_tags: int) -> None:
        assert level.counts is not None
        counts, self._level = level.counts, level
        self._parts = [part for part in level.given if part != TAG[0]]
        width = num_tags if TAG[0] in level.given else 1
        self._dishes: dict[tuple[int, ...], NDArray] = defaultdict(lambda: np.zeros(width))
        self._totals: dict[tuple[int, ...], NDArray] = defaultdict(lambda: np.zeros((2, width)))
        tags = counts.keys.get(TAG[0], np.zeros_like(counts.tables))
        keys = [counts.keys[part] for part in (*self._parts, OUTCOME)]
        rows = np.column_stack([*keys, tags, counts.customers, counts.tables])
        for *context, outcome, tag, customers, tables in rows.tolist():
            totals = self._totals[*context,]
            totals[0, tag] += customers
            totals[1, tag] += tables
            if level.over == "characters":  # a new word has no dish
                self._dishes[*context, outcome][tag] = customers - level.discount * tables

    def predictive(self, event: dict[Context, int], parent: NDArray) -> NDArray:
        """[tags] (n - a t + (b + a T) parent) / (N + b)."""
        context, level = tuple(event[part] for part in self._parts), self._level
        customers, tables = self._totals.get(context, (0.0, 0.0))
        occupied = self._dishes.get((*context, event[OUTCOME]), 0.0)
        opening = level.concentration + level.discount * tables
        return (occupied + opening * parent) / (customers + level.concentration)


class NewWords:
    def __init__(self, emissions: PitmanYor, num_tags: int) -> None:
        self._foot, self._uniform = emissions.foot, np.full(num_tags, 1 / emissions.uniform.size)
        backed_off = np.ones(num_tags)
        for level in emissions.chain:
            backed_off = _FittedLevel(level, num_tags).predictive({OUTCOME: MARK}, backed_off)
        self._log_backed_off = np.log(backed_off)
        characters = emissions.hierarchy[len(emissions.chain) :]
        self._characters = [_FittedLevel(level, num_tags) for level in reversed(characters)]
        self._log_letter = cache(self._score_letter)

    def log_probability(self, word: str) -> NDArray[np.float64]:
        """[tags] log p(word | tag). An unseen character gets the uniform base's probability."""
        if not isinstance(self._foot, Spelled):
            return self._log_backed_off + np.log(self._uniform)
        letters = [MARK, MARK, *map(ord, word[::-1] if self._foot.reverse else word), MARK]
        return sum(map(self._log_letter, letters, letters[1:], letters[2:]), self._log_backed_off)

    def _score_letter(self, before_that: int, previous: int, letter: int) -> NDArray[np.float64]:
        event = {CHAR[-2]: before_that, CHAR[-1]: previous, OUTCOME: letter}
        probability = self._uniform
        for level in self._characters:
            probability = level.predictive(event, probability)
        return np.log(probability)
