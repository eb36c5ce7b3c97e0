"""Whether a seating from a file is one that the hashed core could have made."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import DISH, RESTAURANT
from ppl_pos.inference.collapsed.hashed.layout import Layout
from ppl_pos.inference.collapsed.seating import Seating, records
from ppl_pos.inference.collapsed.verifying import verify_counts, verify_tables
from ppl_pos.measures.hierarchy import Component, Measure, Mixture, PitmanYor, PointMass, Spelled
from ppl_pos.runtime.checks import require

_FAULT = "its counts are not those of its tags"


def verify_seating(layout: Layout, seating: Seating, moves_words: bool) -> None:
    """Each check relies on those before it. The core links the dishes anew from their keys."""
    values, restaurants = seating.tags, records(seating.restaurants, RESTAURANT)
    for layer in layout.latent.layers:
        own = values[layer.entries]
        require(0 <= own.min() <= own.max() < layer.num_values, f"'{layer.name}' is out of range")
    require(values[-1] == 0, "its values do not end")
    for group in layout.groups:
        blocks = group.words if moves_words else group.finest
        require(blocks.has_one_tag(values[group.entries]).all(), "a word has two tags")
    dishes = records(seating.dishes, DISH)
    is_linked = dishes["restaurant"].max() < len(restaurants)
    require(is_linked and restaurants["stratum"].max() < len(layout.strata), "a dish is lost")
    verify_counts(layout, restaurants, dishes)
    _verify_orders(layout, seating)
    verify_tables(layout, seating)


def _verify_orders(layout: Layout, seating: Seating) -> None:
    """Each level's customers are the draws and the tables that are sent to it."""
    built, measures = layout.built, layout.latent.measures
    sent: dict[object, list[tuple[NDArray, NDArray]]] = defaultdict(list)

    def send(to: Measure, level: int, keys: NDArray, counts: NDArray) -> None:
        """level: one whose keys have the same format."""
        own = built.formats[level]
        if isinstance(to, Spelled):
            words = own.first_word[to.reverse] + own.outcome.of(keys)
            first, end = own.spans[words], own.spans[words + 1]
            draws = np.repeat(np.arange(len(keys)), end - first)
            letters = own.letters[np.arange(len(draws)) + (end - np.cumsum(end - first))[draws]]
            inherited = keys[draws] & own.closure(to.characters.hierarchy)
            send(to.characters, level, inherited | letters, counts[draws])
        elif isinstance(to, PointMass):
            require(np.array_equal(own.fields[to.context].of(keys), own.outcome.of(keys)), _FAULT)
        elif isinstance(to, PitmanYor | Mixture):
            sent[(to if isinstance(to, PitmanYor) else to.components[0]).identity].append(
                (keys, counts)
            )

    def totals(level: int, orders: list[tuple[NDArray, NDArray]]) -> list[NDArray]:
        """A dish's key also says where its tables go, so those fields count too."""
        keys, counts = map(np.concatenate, zip(*orders, strict=True))
        own, record = built.formats[level], built.levels[level]
        kinds = own.kind.of(keys) * (record["kind_mask"] > 0)
        projection = own.projection(measures[level])
        require(projection is None or kinds.max(initial=0) < len(projection), _FAULT)
        whole = layout.dish_keys(level, keys) | keys & own.closure(own.below(measures[level]))
        distinct, index = np.unique(whole, return_inverse=True)
        return [distinct, np.bincount(index, counts)]

    def served(level: int, field: str) -> tuple[NDArray, NDArray]:
        arena, dishes = layout.arenas[level].dishes, records(seating.dishes, DISH)
        places = arena.start + np.flatnonzero(dishes["customers"][arena.start : arena.stop])
        return seating.keys.view(np.int64)[places, 0], dishes[field][places]

    keys, first = _keys_of_draws(layout, seating.tags), 0
    for site, _ in built.sites:
        orders, first = keys[first : first + site.count], first + site.count
        send(site.measure, built.number[site.measure.identity], orders, np.ones(site.count, int))
    for measure in sorted(
        measures, key=lambda own: -len(built.formats[built.number[own.identity]].below(own))
    ):
        level = built.number[measure.identity]
        if sent[measure.identity]:
            siblings = built.formats[level].components(measure)
            stored = [served(built.number[own.identity], "customers") for own in siblings]
            ours, theirs = totals(level, stored), totals(level, sent[measure.identity])
            require(all(map(np.array_equal, ours, theirs)), _FAULT)
            for own in siblings:
                dishes, tables = served(number := built.number[own.identity], "tables")
                is_alone = np.array_equal(tables, served(number, "customers")[1])
                require(is_alone or not isinstance(own, Component), _FAULT)
                require(len(np.unique(layout.dish_keys(number, dishes))) == len(dishes), _FAULT)
                send(own.base, number, dishes, tables)


def _keys_of_draws(layout: Layout, values: NDArray) -> NDArray[np.int64]:
    draws, terms, values = layout.built.draws, layout.built.terms, values.astype(np.int64)
    places = terms["offset"] + values[terms["first"]] * terms["stride"] + values[terms["second"]]
    keys, fields = draws["known"].copy(), layout.built.functions[places].astype(np.int64)
    np.add.at(keys, np.repeat(np.arange(len(draws)), draws["terms"]), fields << terms["shift"])
    return keys
