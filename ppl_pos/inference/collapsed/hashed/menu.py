"""A program's levels, routes and draws, as the records that the core reads."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.hashed.core import orders
from ppl_pos.inference.collapsed.hashed.core.chain import DRAW, TERM
from ppl_pos.inference.collapsed.hashed.core.index import LEVEL
from ppl_pos.inference.collapsed.hashed.keys import Field, KeyFormat, families
from ppl_pos.inference.collapsed.latent import Column, Draws, LatentStructure, part_of
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.measures.context import OUTCOME, ranks
from ppl_pos.measures.hierarchy import (
    Component,
    Measure,
    Mixture,
    PitmanYor,
    PointMass,
    Spelled,
    Uniform,
)
from ppl_pos.runtime.arrays import Indices, counting
from ppl_pos.runtime.jit import Records


class Encoding:
    """A program's levels, routes and draws, encoded as records for the compiled code.

    Levels are numbered as the program's, and sites by family.
    """

    def __init__(self, latent: LatentStructure) -> None:
        self._latent, self._families = latent, families(latent.sites)
        self.number = {level.identity: number for number, level in enumerate(latent.measures)}
        format_of = {level.identity: keys for keys in self._families for level in keys.measures}
        self.formats = [format_of[level.identity] for level in latent.measures]
        self.levels, self.kinds = self._levels()

        self._routes: list[dict] = []
        self._steps: list[int] = []
        self._functions = [counting(max(layer.num_values for layer in latent.layers))]
        self.varying: list[set[Field]] = [set() for _ in self.formats]  # the fields of each level
        self.sites: list[tuple[Draws, NDArray]] = []  # with the most letters that each draw spells
        draws, terms = [np.empty(0, DRAW)], [np.empty(0, TERM)]
        spans, letters = [np.zeros(1, np.int32)], [np.empty(0, np.int64)]
        for keys in self._families:
            self._first_word = sum(map(len, spans)) - 1
            spans.append(keys.spans[1:] + sum(map(len, letters)))
            letters.append(keys.letters)
            for site, columns, kinds in zip(keys.sites, keys.columns, keys.kinds, strict=True):
                site_draws, site_terms = self._draws(keys, columns, kinds)
                site_draws["first_term"] += sum(map(len, terms))
                site_draws["route"] = self._add_routes(keys, site.measure)
                draws.append(site_draws)
                terms.append(site_terms)
                self.sites.append((site, _most_letters(keys, columns[OUTCOME])))
        self.draws, self.terms = np.concatenate(draws), np.concatenate(terms)
        self.functions = np.concatenate(self._functions).astype(np.int32)
        routes = np.zeros(len(self._routes), orders.ROUTE)
        for route, fields in zip(routes, self._routes, strict=True):
            for name, value in fields.items():
                route[name] = value
        self.routing = orders.Routing(
            routes,
            np.array(self._steps, np.int64),
            np.concatenate(spans).astype(np.int32),
            np.concatenate(letters),
        )

    def base_of(self, level: int) -> float:
        """Return the uniform probability that a level finally backs off to, or 1 if none."""
        return _uniform(self.formats[level], self._latent.measures[level].root_base)

    def possible_keys(self, level: int) -> tuple[int, int]:
        """Return bounds on the numbers of a level's dishes and restaurants."""
        keys, measure = self.formats[level], self._latent.measures[level]
        is_known = measure.over == "characters" or all(x[OUTCOME].is_known for x in keys.columns)
        kinds: NDArray = keys.kind.of(keys.letters)
        outcomes: NDArray = keys.outcome.of(keys.letters)
        if measure.over != "characters":
            kinds = np.concatenate(keys.kinds)
            outcomes = np.concatenate([columns[OUTCOME].rows for columns in keys.columns])
        projection = keys.projection(measure)
        kinds = ranks([] if projection is None else [projection[kinds]], len(kinds))
        contexts, count = math.prod(field.size for field in keys.contexts(measure)), kinds.max() + 1
        pairs = ranks([kinds, outcomes]).max() + 1 if is_known else int(count) * keys.outcome.size
        return contexts * int(pairs), contexts * int(count)

    def _levels(self) -> tuple[Records, Indices]:
        levels, kinds = np.zeros(len(self.formats), LEVEL), [np.zeros(1, np.int32)]
        strata = self._latent.strata.values()
        for level, keys, measure, span in zip(
            levels, self.formats, self._latent.measures, strata, strict=True
        ):
            level["contexts"] = sum(field.mask for field in keys.contexts(measure))
            level["outcome"], level["kind_shift"] = keys.outcome.mask, keys.kind.shift
            if (projection := keys.projection(measure)) is not None:
                level["kind_mask"] = keys.kind.mask >> keys.kind.shift
                level["first_kind"] = sum(map(len, kinds))
                kinds.append(projection)
            if measure.per:
                per = keys.fields[part_of(measure, measure.per)]
                level["per_shift"], level["per_mask"] = per.shift, per.mask >> per.shift
            backs_off = isinstance(measure.base, PitmanYor) and not isinstance(measure, Component)
            level["parent"] = self.number[measure.base.identity] if backs_off else NONE  # type: ignore[union-attr]
            level["stratum"] = span.start
        return levels, np.concatenate(kinds)

    def _add_routes(self, keys: KeyFormat, top: PitmanYor) -> int:
        """Add the route of a measure, those through its mixtures, and then those of its letters."""
        head, spellings = len(self._routes), list[tuple[dict, Spelled]]()

        def add(measure: Measure, component: int) -> None:
            chain, base = (
                (measure.chain, measure.root_base)
                if isinstance(measure, PitmanYor)
                else ((), measure)
            )
            steps = [*(self.number[level.identity] for level in chain), NONE]
            route: dict = {"level": steps[0], "component": component, "outcome": keys.outcome.mask}
            route |= {"first_step": len(self._steps), "last_step": len(self._steps) + len(chain)}
            route |= {"base_kind": _BASE_KINDS[type(base)], "base": _uniform(keys, base)}
            route["backs_off_word"] = (
                top.over == "words" and len(chain) + isinstance(base, Mixture) > 1
            )
            self._routes.append(route)
            self._steps += steps
            if isinstance(base, PointMass):
                route["copied"] = keys.fields[base.context].shift
            elif isinstance(base, Spelled):
                spellings.append((route, base))
            for level in base.components if isinstance(base, Mixture) else ():
                add(level.base, self.number[level.identity])
            route["end"] = len(self._routes)

        add(top, NONE)
        for route, spelled in spellings:
            route["letters"] = self._add_routes(keys, spelled.characters)
            route["first_word"] = self._first_word + keys.first_word[spelled.reverse]
            route["inherited"] = keys.closure(spelled.characters.hierarchy)
        return head

    def _draws(self, keys: KeyFormat, columns: Mapping, kinds: Indices) -> tuple[Records, Records]:
        """Return a site's draws and their terms. An element that reads no entry is known bits."""
        draws = np.zeros(len(kinds), DRAW)
        draws["known"] = kinds.astype(np.int64) << keys.kind.shift
        by_field = {keys.fields[part]: col for part, col in columns.items() if part in keys.fields}
        varies = {f: (col.first > NOBODY) | (col.second > NOBODY) for f, col in by_field.items()}
        draws["terms"] = sum(mask.astype(np.uint16) for mask in varies.values())
        draws["first_term"] = np.cumsum(draws["terms"]) - draws["terms"]
        terms, places = np.empty(draws["terms"].sum(dtype=int), TERM), draws["first_term"].copy()
        for field, column in by_field.items():
            known = np.where(varies[field], 0, column.tables[column.rows, 0, 0])
            draws["known"] |= known.astype(np.int64) << field.shift
            if varies[field].any():
                terms[places[varies[field]]] = self._terms(column, field)[varies[field]]
                places += varies[field]
                for level in keys.measures:
                    if field != keys.outcome or level.over != "characters":
                        self.varying[self.number[level.identity]].add(field)
        return draws, terms

    def _terms(self, column: Column, field: Field) -> Records:
        terms, (count, firsts, seconds) = np.empty(column.length, TERM), column.tables.shape
        for name, entries in (("first", column.first), ("second", column.second)):
            terms[name] = np.where(entries == NOBODY, self._latent.num_entries, entries)
        offsets = sum(map(len, self._functions)) + np.arange(count) * firsts * seconds
        self._functions.append(column.tables.ravel())
        if seconds == 1:  # the core is quicker where it knows the identity
            offsets[(column.tables[:, :, 0] == counting(firsts)).all(axis=1)] = 0
        terms["offset"] = offsets[column.rows]
        terms["stride"], terms["shift"] = seconds, field.shift
        return terms


_BASE_KINDS = {
    Uniform: orders.UNIFORM,
    PointMass: orders.POINT_MASS,
    Mixture: orders.MIXTURE,
    Spelled: orders.SPELLED,
}


def _uniform(keys: KeyFormat, base: Measure) -> float:
    """Return a base's probability if it is uniform, or 1. `WordTags` never draw the boundary."""
    return 1 / (base.size - (keys.sites[0].tags is None)) if isinstance(base, Uniform) else 1.0


def _most_letters(keys: KeyFormat, outcomes: Column) -> NDArray:
    """Return for each draw the length of the longest word that it can spell."""
    if not len(keys.letters):
        return np.zeros(outcomes.length, np.int32)
    return np.diff(keys.spans)[outcomes.tables].max(axis=(1, 2))[outcomes.rows]
