"""Sorting a program's plain sites by how they depend on its layers.

A *tabulated* site is a sum of terms that each depend on one entry of a layer. A *linked* one
ties a layer to another discrete site, which is summed out. Any other is *general*, and is
evaluated anew for each move.
"""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_pos.inference.collapsed.latent import (
    LatentStructure,
    Layer,
    LinkedTerms,
    NoColumnError,
    by_site,
    distinct_rows,
    is_possible,
)
from ppl_pos.inference.collapsed.programs.reading import Form
from ppl_pos.inference.dependence import NOBODY, SEVERAL, DependenceGraph, Node, Summand

MANY_ENTRIES = 1000
"""A smaller discrete site can be updated one entry at a time, by evaluating the program."""

_MOST_LINKED_CELLS = 2**12  # of one term's table


class Tiers(NamedTuple):
    """A program's plain sites, by how they depend on its layers."""

    tabulated: dict[int, dict[str, list[Summand]]]  # for each layer that has any, by site
    linked: list[str]
    general: list[str]
    general_layers: frozenset[int]  # those that general sites depend on
    are_coupled: bool  # whether one layer's table depends on another layer


def sort_into_tiers(
    graph: DependenceGraph, densities: Mapping[str, Node], latent: LatentStructure
) -> Tiers:
    tabulated: dict[int, dict[str, list[Summand]]] = {}
    linked, general, general_layers, are_coupled = [], [], set[int](), False
    for name, node in densities.items():
        layers = {
            n: layer.name for n, layer in enumerate(latent.layers) if layer.name in node.sources
        }
        if len(layers) > 1 and layers.keys() & latent.summed.keys():
            linked.append(name)
            continue
        summands = {number: graph.summands(node, site) for number, site in layers.items()}
        if None in summands.values() or any(len(layers.keys() & g) > 1 for g in latent.groups):
            general.append(name)
            general_layers.update(layers)
            continue
        are_coupled |= len(layers) > 1
        for number, parts in summands.items():
            tabulated.setdefault(number, {})[name] = parts or []
    return Tiers(
        dict(sorted(tabulated.items())), linked, general, frozenset(general_layers), are_coupled
    )


def with_plain_layers(
    latent: LatentStructure,
    graph: DependenceGraph,
    densities: Mapping[str, Node],
    forms: Mapping[str, Form],
    pinned: Collection[str],
) -> LatentStructure:
    """Add the discrete sites that no measure reads, where one entry at a time would not do.

    Those are the large ones, and those that rule out values of a layer. pinned: sites to leave out.
    """
    for name, (shape, count) in forms.items():
        layers = {layer.name: layer for layer in latent.layers}
        nodes = [node for node in densities.values() if name in node.sources]
        summed = {latent.layers[number].name for number in latent.summed}
        if not count or name in (*layers, *pinned) or any(node.sources & summed for node in nodes):
            continue
        new, is_large = (
            Layer(name, shape, count, latent.num_entries),
            math.prod(shape) > MANY_ENTRIES,
        )
        wider = replace(latent, layers=(*latent.layers, new))
        ties = [node for node in nodes if node.sources & layers.keys()]
        links: list[LinkedTerms] = []
        with suppress(NoColumnError):
            links = [part for node in ties for part in _links(graph, node, layers, new)]
        is_hard = not all(is_possible(part.logs).all() for part in links)
        rest = [node for node in nodes if not (links and node in ties)]
        if (is_large or is_hard) and all(graph.summands(node, name) is not None for node in rest):
            latent = wider
            if links:
                latent = replace(wider, summed={**latent.summed, len(layers): tuple(links)})
    return latent


def _links(
    graph: DependenceGraph, node: Node, layers: Mapping[str, Layer], summed: Layer
) -> list[LinkedTerms]:
    """Take a site apart into terms of one entry of a layer, and of one of the summed site."""
    name, *others = sorted(node.sources - {summed.name}, key=lambda name: name not in layers)
    summands = None if others else graph.summands(node, name, idle=True)
    is_small = layers[name].num_values * summed.num_values <= _MOST_LINKED_CELLS
    if not (summands and is_small) or any(summand.scalars for summand in summands):
        raise NoColumnError
    return [
        _terms(graph, summand, layers[name], summed) for summand in summands if summand.node.sources
    ]


def _terms(graph: DependenceGraph, summand: Summand, layer: Layer, summed: Layer) -> LinkedTerms:
    """Tabulate a summand over the value k of a layer's entry, and that of a summed entry.

    Which summed entry a term takes can depend on k, as in allowed[word, tag].
    """
    node, shape = summand.node, (layer.num_values, summed.num_values)

    def targets_under(value: int) -> np.ndarray:
        owners = graph.given(layer.name, value).owners(node, summed.name).ravel()
        if np.any(owners == SEVERAL):
            raise NoColumnError
        return summed.start + np.maximum(owners, 0)  # a term that takes none is alike for all

    def logs_at(values: Mapping[str, object]) -> np.ndarray:
        logs = summand.weight * graph.value(node, values).ravel().astype(float)
        if np.isnan(logs).any():
            raise NoColumnError
        return np.where(is_possible(logs), logs, -np.inf)

    target_rows, targets = distinct_rows(map(targets_under, range(shape[0])), shape[0])
    pairs = ({layer.name: k, summed.name: v} for k, v in np.ndindex(shape))
    log_rows, logs = distinct_rows(map(logs_at, pairs), math.prod(shape))
    owners = summand.owners.ravel()
    entries = np.where(owners == NOBODY, owners, owners + layer.start)
    links = LinkedTerms(
        entries, log_rows, logs.reshape(-1, *shape), target_rows, targets.astype(np.int32)
    )

    rng, values = np.random.default_rng(0), np.zeros(summed.entries.stop + 1, int)
    for each in (layer, summed):  # a check of the proof
        values[each.entries] = rng.integers(each.num_values, size=each.size)
    found = links.logs[
        log_rows, values[entries], values[links.targets[target_rows, values[entries]]]
    ]
    if not np.allclose(found, logs_at(by_site([layer, summed], values))):
        raise NoColumnError
    return links
