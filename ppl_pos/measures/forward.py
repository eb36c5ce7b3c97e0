"""Running measures forward: drawing words given tags, tags for word types, and tag sequences.

Words and word types are drawn by the Chinese restaurant process. A sequence must end where its
sentence does, so its measures are drawn first, as tables.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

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
from ppl_pos.measures.predictive import Table, build_table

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


_STICKS = 256
"""Stick-breaking stops here. The rest is in pieces so small that it follows the base."""

_HORIZON = 128
"""An end of sentence that is further away than this affects a tag as if it were this far."""

_SMALLEST = 1e-30  # keeps every length possible where a drawn probability underflows


def draw_tags(
    transitions: PitmanYor, rng: np.random.Generator, lengths: NDArray, drawn: dict | None = None
) -> NDArray:
    """Draw [tokens] tags: the measures first, and then each sentence given them and its length.

    drawn: the measures that the program has drawn so far, which is added to.
    """
    drawn, combine = {} if drawn is None else drawn, partial(_draw_level, rng)
    covariates = list(dict.fromkeys(c for level in transitions.hierarchy for c in level.covariates))
    if not covariates:
        return draw_from_table(build_table(transitions, combine, {}, drawn), rng, lengths)
    ends, columns = np.cumsum(lengths), []
    for covariate in covariates:
        check_length(transitions, covariate, ends[-1])
        closing = covariate.ids[ends - 1] if covariate.closing is None else covariate.closing
        columns.append(np.insert(covariate.ids, ends, closing))
    tables = (
        build_table(transitions, combine, dict(zip(covariates, row, strict=True)), drawn)
        for row in np.column_stack(columns).tolist()
    )
    return np.concatenate([_draw_sentence([*islice(tables, n + 1)], rng) for n in lengths])


def _draw_sentence(tables: list[Table], rng: np.random.Generator) -> NDArray:
    """Draw tags by a table for each, given that the last table then draws the boundary."""
    boundary = len(tables[0]) - 1
    rest = [tables[-1][..., boundary] + _SMALLEST]  # p(the sentence ends in time | history)
    for table in tables[-2:0:-1]:
        chance = ((table + _SMALLEST) * rest[-1])[..., :boundary].sum(axis=-1)
        rest.append(chance / chance.max())
    tags = [boundary] * (reach := tables[0].ndim - 1)
    for table, chance in zip(tables, rest[::-1], strict=False):
        history = tags[-reach:]
        weights = ((table[*history] + _SMALLEST) * chance[*history[1:]])[:boundary]
        tags.append(rng.choice(boundary, p=weights / weights.sum()))
    return np.array(tags[reach:], np.int32)


def draw_from_table(table: Table, rng: np.random.Generator, lengths: NDArray) -> NDArray:
    """Draw [tokens] tags, given the transition probabilities and the length of each sentence."""
    symbols = table.shape[-1]
    table, boundary = table.reshape(-1, symbols) + _SMALLEST, symbols - 1
    following = np.arange(table.size).reshape(table.shape)[:, :boundary] % len(table)

    # ends[r][history] is proportional to the chance of exactly r more tokens.
    ends = [table[:, boundary]]
    for _ in range(min(lengths.max(), _HORIZON)):
        chance = (table[:, :boundary] * ends[-1][following]).sum(axis=1)
        ends.append(chance / chance.max())
    end_chances = np.stack(ends)

    tags, starts = np.empty(lengths.sum(), np.int32), np.cumsum(lengths) - lengths
    history = np.full(len(lengths), len(table) - 1)
    for position in range(lengths.max()):
        going = lengths > position
        lengths, starts, history = lengths[going], starts[going], history[going]
        left = np.minimum(lengths - position - 1, len(end_chances) - 1)
        weights = np.cumsum(
            table[history, :boundary] * end_chances[left[:, None], following[history]], 1
        )
        drawn = (weights < rng.random((len(history), 1)) * weights[:, -1:]).sum(axis=1)
        tags[starts + position], history = drawn, following[history, drawn]
    return tags


def _draw_level(
    rng: np.random.Generator, discount: Table, occupied: Table, opening: Table, parent: Table
) -> Table:
    """Draw a level's table from its posterior.

    G = sum_i w_i delta_i + w G', where w ~ Dirichlet(n_i - a t_i, b + a T) and G' ~ PY(a, b + a T).
    """
    seen = rng.gamma(occupied)
    unseen = np.where(seen.any(axis=-1, keepdims=True), rng.gamma(opening), 1.0)
    rows = parent.reshape(-1, parent.shape[-1])
    discounts = np.broadcast_to(discount, opening.shape).ravel()
    fresh = _break_sticks(rng, discounts, opening.ravel(), rows).reshape(parent.shape)
    weights = seen + unseen * fresh
    return weights / weights.sum(axis=-1, keepdims=True)


def _break_sticks(rng: np.random.Generator, discount: Table, strength: Table, base: Table) -> Table:
    """Draw from PY(discount, strength, base) for each row. base: [rows, outcomes]."""
    rows = np.arange(len(base))
    # Each row's cumulative sum runs from its index to the next, so one search serves all rows.
    cumulative = (np.cumsum(base, axis=1) + rows[:, None]).ravel()
    last = (rows + 1) * base.shape[1] - 1
    drawn, rest = np.zeros(base.size), np.ones(len(base))
    for stick in range(1, _STICKS + 1):
        piece = rest * rng.beta(1 - discount, strength + stick * discount)
        atoms = np.searchsorted(cumulative, rows + rng.random(len(base)), side="right")
        drawn[np.minimum(atoms, last)] += piece
        rest -= piece
    return drawn.reshape(base.shape) + rest[:, None] * base
