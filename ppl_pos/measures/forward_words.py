"""Drawing words for given tags, by the Chinese restaurant process."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ppl_pos.measures.context import CHAR, MARK, OUTCOME, TAG, Context
from ppl_pos.measures.hierarchy import PitmanYor, Spelled

LONGEST_WORD = 100
"""Spelling stops here: a character model drawn from the prior may all but never end a word."""


@dataclass
class _Restaurant:
    tables: list[int] = field(default_factory=list)  # the dish of each table
    joiners: list[int] = field(default_factory=list)  # and of each customer who joined one


class _Urn:
    """A chain of measures that remembers its draws.

    A table of n customers weighs n - a, which is 1 - a for itself and 1 for each who joined it, so
    a draw is a uniform pick from one of two lists.
    """

    def __init__(self, measure: PitmanYor, rng: np.random.Generator) -> None:
        self._chain, self._rng = measure.chain, rng
        self._restaurants: dict[tuple[int, ...], _Restaurant] = defaultdict(_Restaurant)
        for depth, level in enumerate(self._chain):
            if level.counts is not None:
                keys = [level.counts.keys[part] for part in (*level.given, OUTCOME)]
                rows = np.column_stack([*keys, level.counts.customers, level.counts.tables])
                for *context, dish, customers, tables in rows.tolist():
                    self._restaurants[depth, *context].tables += [dish] * tables
                    self._restaurants[depth, *context].joiners += [dish] * (customers - tables)

    def draw(self, context: Mapping[Context, int], base: Callable[[], int]) -> int:
        opened = []
        for depth, level in enumerate(self._chain):
            restaurant = self._restaurants[depth, *(context[part] for part in level.given)]
            tables, joiners = restaurant.tables, restaurant.joiners
            mass = self._rng.random() * (len(tables) + len(joiners) + level.concentration)
            if mass < len(joiners) + (1 - level.discount) * len(tables):
                pool = joiners if mass < len(joiners) else tables
                dish = pool[self._rng.integers(len(pool))]
                joiners.append(dish)
                break
            opened.append(tables)
        else:
            dish = base()
        for tables in opened:
            tables.append(dish)
        return dish


def draw_words(emissions: PitmanYor, rng: np.random.Generator, tags: NDArray) -> list[int]:
    """[tokens] word ids."""
    words, new_word = _Urn(emissions, rng), _base_of(emissions, rng)
    return [words.draw({TAG[0]: tag}, partial(new_word, tag)) for tag in tags.tolist()]


def _base_of(emissions: PitmanYor, rng: np.random.Generator) -> Callable[[int], int]:
    """A function that draws a word for a tag from the foot of the chain."""
    foot, corpus = emissions.foot, emissions.uniform.corpus
    if not isinstance(foot, Spelled):
        return lambda tag: int(rng.integers(foot.size))
    assert corpus is not None
    characters, symbols = _Urn(foot.characters, rng), [MARK, *map(ord, corpus.alphabet)]

    def spell(tag: int) -> int:
        letters = [MARK, MARK]
        while len(letters) < 2 + LONGEST_WORD:
            context = {TAG[0]: tag, CHAR[-2]: letters[-2], CHAR[-1]: letters[-1]}
            letter = characters.draw(context, lambda: symbols[rng.integers(len(symbols))])
            if letter == MARK:
                break
            letters.append(letter)
        word = "".join(map(chr, letters[2:]))
        return corpus._id_of(word[::-1] if foot.reverse else word)

    return spell
