"""Checking that a seating from a file is one that the hashed sampler could have made."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import DISH, RESTAURANT
from ppl_pos.inference.collapsed.dense.verifying import verify_counts, verify_tables
from ppl_pos.inference.collapsed.hashed.layout import HashedLayout
from ppl_pos.inference.collapsed.seating import Seating, records
from ppl_pos.measures.hierarchy import (
    Measure,
    Mixture,
    MixtureComponent,
    PitmanYor,
    PointMass,
    Spelled,
)
from ppl_pos.runtime.checks import require

_FAULT = "its counts are not those of its tags"


def verify_seating(layout: HashedLayout, seating: Seating, moves_words: bool) -> None:
    """Raise `ValueError` if a loaded seating is inconsistent with its values.

    Each check relies on those before it. The core links the dishes anew from their keys.
    """
    values, restaurants = seating.tags, records(seating.restaurants, RESTAURANT)
    for layer in layout.latent.layers:
        of_layer = values[layer.entries]
        require(
            0 <= of_layer.min() <= of_layer.max() < layer.num_values,
            f"'{layer.name}' is out of range",
        )
    require(values[-1] == 0, "its values do not end")
    for group in layout.groups:
        blocks = group.words if moves_words else group.finest
        require(blocks.has_one_tag(values[group.entries]).all(), "a word has two tags")
    dishes = records(seating.dishes, DISH)
    is_linked = dishes["restaurant"].max() < len(restaurants)
    require(
        is_linked and restaurants["hyper_group"].max() < len(layout.hyper_groups), "a dish is lost"
    )
    verify_counts(layout, restaurants, dishes)
    _verify_orders(layout, seating)
    verify_tables(layout, seating)


def _verify_orders(layout: HashedLayout, seating: Seating) -> None:
    """Check that each level's customers are the draws and the tables that are sent to it."""
    encoding, measures = layout.encoding, layout.latent.measures
    sent: dict[object, list[tuple[NDArray, NDArray]]] = defaultdict(list)

    def send(to: Measure, level: int, keys: NDArray, counts: NDArray) -> None:
        """Send customers to a measure. level: any whose keys have the same format."""
        fmt = encoding.formats[level]
        if isinstance(to, Spelled):
            words = fmt.first_word[to.reverse] + fmt.outcome.of(keys)
            first, end = fmt.spans[words], fmt.spans[words + 1]
            draws = np.repeat(np.arange(len(keys)), end - first)
            letters = fmt.letters[np.arange(len(draws)) + (end - np.cumsum(end - first))[draws]]
            inherited = keys[draws] & fmt.closure(to.characters.hierarchy)
            send(to.characters, level, inherited | letters, counts[draws])
        elif isinstance(to, PointMass):
            require(
                np.array_equal(fmt.fields[to.context].of(keys), fmt.outcome.of(keys)),
                _FAULT,
            )
        elif isinstance(to, PitmanYor | Mixture):
            sent[(to if isinstance(to, PitmanYor) else to.components[0]).identity].append(
                (keys, counts)
            )

    def totals(level: int, orders: list[tuple[NDArray, NDArray]]) -> list[NDArray]:
        """Add up customers by dish, and by the fields that say where its tables go."""
        keys, counts = map(np.concatenate, zip(*orders, strict=True))
        fmt, record = encoding.formats[level], encoding.levels[level]
        kinds = fmt.kind.of(keys) * (record["kind_mask"] > 0)
        projection = fmt.projection(measures[level])
        require(projection is None or kinds.max(initial=0) < len(projection), _FAULT)
        whole = layout.dish_keys(level, keys) | keys & fmt.closure(fmt.below(measures[level]))
        distinct, index = np.unique(whole, return_inverse=True)
        return [distinct, np.bincount(index, counts)]

    def served(level: int, field: str) -> tuple[NDArray, NDArray]:
        arena, dishes = layout.arenas[level].dishes, records(seating.dishes, DISH)
        places = arena.start + np.flatnonzero(dishes["customers"][arena.start : arena.stop])
        return seating.keys.view(np.int64)[places, 0], dishes[field][places]

    def depth(measure: PitmanYor) -> int:
        return len(encoding.formats[encoding.number[measure.identity]].below(measure))

    keys, first = _keys_of_draws(layout, seating.tags), 0
    for site, _ in encoding.sites:
        orders, first = keys[first : first + site.count], first + site.count
        send(site.measure, encoding.number[site.measure.identity], orders, np.ones(site.count, int))
    for measure in sorted(measures, key=depth, reverse=True):
        level = encoding.number[measure.identity]
        if sent[measure.identity]:
            siblings = encoding.formats[level].components(measure)
            stored = [
                served(encoding.number[sibling.identity], "customers") for sibling in siblings
            ]
            ours, theirs = totals(level, stored), totals(level, sent[measure.identity])
            require(all(map(np.array_equal, ours, theirs)), _FAULT)
            for sibling in siblings:
                dishes, tables = served(number := encoding.number[sibling.identity], "tables")
                is_alone = np.array_equal(tables, served(number, "customers")[1])
                require(is_alone or not isinstance(sibling, MixtureComponent), _FAULT)
                require(len(np.unique(layout.dish_keys(number, dishes))) == len(dishes), _FAULT)
                send(sibling.base, number, dishes, tables)


def _keys_of_draws(layout: HashedLayout, values: NDArray) -> NDArray[np.int64]:
    draws, terms, values = layout.encoding.draws, layout.encoding.terms, values.astype(np.int64)
    places = terms["offset"] + values[terms["first"]] * terms["stride"] + values[terms["second"]]
    keys, fields = draws["known"].copy(), layout.encoding.functions[places].astype(np.int64)
    np.add.at(keys, np.repeat(np.arange(len(draws)), draws["terms"]), fields << terms["shift"])
    return keys
