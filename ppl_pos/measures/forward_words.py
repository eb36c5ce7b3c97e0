"""Drawing words for given tags, and tags for word types, by the Chinese restaurant process."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ppl_pos.measures.context import CHAR, COVARIATE, MARK, OUTCOME, TAG, Context, previous_tags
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
            discount, concentration = level.hyperparameters_at(context)
            mass = self._rng.random() * (len(tables) + len(joiners) + concentration)
            if mass < len(joiners) + (1 - discount) * len(tables):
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


def draw_words(
    emissions: PitmanYor, rng: np.random.Generator, tags: NDArray, lengths: NDArray | None = None
) -> list[int]:
    """[tokens] word ids. A measure that has lost its covariates is in a context of its own."""
    words, new_word = _Urn(emissions, rng), _base_of(emissions, rng)
    columns = {part: np.full(len(tags), MARK) for part in emissions.given} | {TAG[0]: tags}
    columns |= {COVARIATE[i]: own.ids[: len(tags)] for i, own in enumerate(emissions.covariates)}
    if TAG[-1] in columns:
        corpus = emissions.uniform.corpus
        assert corpus is not None
        columns[TAG[-1]] = previous_tags(tags, corpus.lengths if lengths is None else lengths)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    contexts = (dict(zip(columns, row, strict=True)) for row in rows)
    return [words.draw(context, partial(new_word, context[TAG[0]])) for context in contexts]


def draw_word_tags(prior: PitmanYor, rng: np.random.Generator, num_words: int) -> list[int]:
    tags, num_tags = _Urn(prior, rng), prior.uniform.size - 1
    return [tags.draw({}, lambda: int(rng.integers(num_tags))) for _ in range(num_words)]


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
