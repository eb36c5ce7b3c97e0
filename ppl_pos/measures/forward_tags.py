"""Drawing tags for sentences of given lengths."""

from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ppl_pos.measures.forward_words import check_length
from ppl_pos.measures.hierarchy import PitmanYor
from ppl_pos.measures.transition_tables import Table, build_table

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
