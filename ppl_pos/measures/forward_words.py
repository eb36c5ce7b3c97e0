"""Drawing words for given tags, and tags for word types, by the Chinese restaurant process."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.context import (
    CHAR,
    COVARIATE,
    MARK,
    OUTCOME,
    TAG,
    Context,
    Covariate,
    neighbours,
)
from ppl_pos.measures.hierarchy import Measure, Mixture, PitmanYor, Spelled, Uniform

LONGEST_WORD = 100
"""Spelling stops here: a character model drawn from the prior may all but never end a word."""


@dataclass
class _Restaurant:
    tables: list[int] = field(default_factory=list)  # the dish of each table
    joiners: list[int] = field(default_factory=list)  # and of each customer who joined one


class _Urn:
    """Draws from a hierarchy of measures by the Chinese restaurant process.

    A table of n customers weighs n - a, which is 1 - a for itself and 1 for each who joined it, so
    a draw is a uniform pick from one of two lists.
    """

    def __init__(self, top: PitmanYor, rng: np.random.Generator, drawn: dict | None) -> None:
        self._top, self._rng, self._drawn = top, rng, {} if drawn is None else drawn
        for level in top.hierarchy:
            if level.identity not in self._drawn:
                self._drawn[level.identity] = _restaurants_of(level)

    def draw_all(self, columns: Mapping[Context | Covariate, NDArray], count: int) -> list[int]:
        """Draw so many outcomes, one after another.

        columns: [draws] the value of each context. One that is missing has a new value.
        """
        for covariate in (
            covariate for level in self._top.hierarchy for covariate in level.covariates
        ):
            check_length(self._top, covariate, count, exactly=False)
            columns = {**columns, covariate: covariate.ids[:count]}
        rows = zip(range(count), *(column.tolist() for column in columns.values()), strict=True)
        return [self._draw(self._top, dict(zip(columns, row, strict=True))) for _, *row in rows]

    def _draw(self, measure: Measure, values: dict) -> int:
        if isinstance(measure, Mixture):
            weights = np.array([component.concentration for component in measure.components])
            chosen = self._rng.choice(len(weights), p=weights / weights.sum())
            return self._draw(measure.components[chosen].base, values)
        if isinstance(measure, Spelled):
            return self._spell(measure, values)
        if isinstance(measure, Uniform):
            index = int(self._rng.integers(measure.size - (measure.over == "tags")))
            if measure.over != "characters":
                return index
            assert measure.corpus is not None
            return ord(measure.corpus.alphabet[index - 1]) if index else MARK
        assert isinstance(measure, PitmanYor)
        context = values | {COVARIATE[i]: values[c] for i, c in enumerate(measure.covariates)}
        key = tuple(context.get(part, MARK) for part in measure.given)
        restaurant = self._drawn[measure.identity][key]
        tables, joiners = restaurant.tables, restaurant.joiners
        discount, concentration = measure.hyperparameters_at(context)
        mass = self._rng.random() * (len(tables) + len(joiners) + concentration)
        if mass < len(joiners) + (1 - discount) * len(tables):
            pool = joiners if mass < len(joiners) else tables
            joiners.append(dish := pool[self._rng.integers(len(pool))])
        else:
            tables.append(dish := self._draw(measure.base, values))
        return dish

    def _spell(self, base: Spelled, values: dict) -> int:
        letters, corpus = [MARK, MARK], base.characters.uniform.corpus
        while len(letters) < 2 + LONGEST_WORD:
            before = {CHAR[-2]: letters[-2], CHAR[-1]: letters[-1]}
            if (letter := self._draw(base.characters, values | before)) == MARK:
                break
            letters.append(letter)
        word = "".join(map(chr, letters[2:]))
        assert corpus is not None
        return corpus._id_of(word[::-1] if base.reverse else word)


def _restaurants_of(level: PitmanYor) -> dict[tuple[int, ...], _Restaurant]:
    restaurants: dict[tuple[int, ...], _Restaurant] = defaultdict(_Restaurant)
    if level.counts is not None:
        keys = [level.counts.keys[part] for part in (*level.given, OUTCOME)]
        rows = np.column_stack([*keys, level.counts.customers, level.counts.tables])
        for *context, dish, customers, tables in rows.tolist():
            restaurants[*context,].tables += [dish] * tables
            restaurants[*context,].joiners += [dish] * (customers - tables)
    return restaurants


def draw_words(
    emissions: PitmanYor,
    rng: np.random.Generator,
    tags: NDArray,
    lengths: NDArray | None = None,
    drawn: dict | None = None,
) -> list[int]:
    """Draw [tokens] word ids under these tags. drawn: the measures that the program has so far."""
    columns: dict[Context | Covariate, NDArray] = {}
    for part in (part for level in emissions.hierarchy for part in (*level.given, level.per)):
        if part and part.sequence == TAG.name:
            values = np.append(part.table(int(tags.max()) + 1)[tags], MARK)
            if part.offset:
                corpus = emissions.uniform.corpus
                assert corpus is not None
                places = neighbours(corpus.lengths if lengths is None else lengths, part.offset)
                values = values[np.minimum(places, len(tags))]  # the tags may end early
            columns[part] = values[: len(tags)]
    return _Urn(emissions, rng, drawn).draw_all(columns, len(tags))


def draw_word_tags(
    prior: PitmanYor, rng: np.random.Generator, num_words: int, drawn: dict | None = None
) -> list[int]:
    return _Urn(prior, rng, drawn).draw_all({}, num_words)


def check_length(
    measure: PitmanYor, covariate: Covariate, draws: int, exactly: bool = True
) -> None:
    """Refuse a covariate that does not have a value for each draw."""
    if len(covariate.ids) < draws or (exactly and len(covariate.ids) > draws):
        raise UnsupportedProgramError(
            f"measure '{measure.name}' has {draws} draws, but a covariate has {len(covariate.ids)}"
        )
