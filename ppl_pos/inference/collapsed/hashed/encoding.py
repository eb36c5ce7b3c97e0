"""Encoding a program's levels, routes and draws as the keys and records that the core reads.

A key packs a draw's outcome and contexts into the bit fields of one integer. From the lowest bit
up, it has the outcome, the *kind*, and a field for each other context. The kind numbers the
combinations of known covariates, or for a letter those of the letters before it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.hashed.core import orders
from ppl_pos.inference.collapsed.hashed.core.chain import DRAW, TERM
from ppl_pos.inference.collapsed.hashed.core.index import LEVEL
from ppl_pos.inference.collapsed.latent import (
    Column,
    Draws,
    LatentStructure,
    Part,
    part_of,
    parts_of,
)
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.measures.context import CHAR, OUTCOME, Covariate, letter_events, ranks
from ppl_pos.measures.hierarchy import (
    Measure,
    Mixture,
    MixtureComponent,
    PitmanYor,
    PointMass,
    Spelled,
    Uniform,
    distinct,
)
from ppl_pos.runtime.arrays import Indices, counting, first_of_each
from ppl_pos.runtime.jit import Records

_BITS = 63
_EARLIER_LETTERS = (CHAR[-2], CHAR[-1])


class Field(NamedTuple):
    """A run of bits in a key."""

    shift: int
    size: int  # how many values it can have

    @property
    def end(self) -> int:
        return self.shift + max((self.size - 1).bit_length(), 1)

    @property
    def mask(self) -> int:
        return (1 << self.end) - (1 << self.shift)

    def of(self, keys: NDArray[np.int64]) -> NDArray[np.int64]:
        return (keys & self.mask) >> self.shift


class KeyFormat:
    """The bit fields of the keys of a family of sites, which share measures with no others."""

    def __init__(self, sites: Sequence[Draws]) -> None:
        num_tags = max(site.num_tags for site in sites)
        self.sites = [replace(site, num_tags=num_tags) for site in sites]
        self.measures = distinct(level for site in sites for level in site.measure.hierarchy)
        self.columns = [
            {part: site.column(part) for part in (OUTCOME, *parts_of(site.measure.hierarchy))}
            for site in self.sites
        ]
        mixtures = [level.base for level in self.measures if isinstance(level.base, Mixture)]
        self.has_mixtures = bool(mixtures)
        self._mixture_of = {part.identity: mix for mix in mixtures for part in mix.components}
        self._values: dict[Part, NDArray] = {}  # [kinds] of each context that is part of the kind

        kinds, (letters, letter_kinds) = self._number_kinds(), self._number_letters()
        outcomes = max(columns[OUTCOME].num_values for columns in self.columns)
        self.outcome = Field(0, max(outcomes, int(letters.max(initial=0)) + 1))
        self.kind = Field(self.outcome.end, int(max(kinds.max(), letter_kinds.max(initial=0))) + 1)
        self.kinds = np.split(kinds, np.cumsum([site.count for site in sites])[:-1])
        self.letters = letters | letter_kinds.astype(np.int64) << self.kind.shift
        self.fields: dict[Part, Field] = {OUTCOME: self.outcome}
        self._add_fields()

    def contexts(self, level: PitmanYor) -> set[Field]:
        """Return the fields that tell one of a level's restaurants from another."""
        return {self.fields[part] for part in self._given(level) if part in self.fields}

    def closure(self, levels: Iterable[PitmanYor]) -> int:
        """Return the mask of all fields that these levels read."""
        return sum({self.fields[part].mask for part in parts_of(levels) if part in self.fields})

    def components(self, level: PitmanYor) -> Sequence[PitmanYor]:
        """Return all components of the mixture that a level is in, or else the level alone."""
        mixture = self._mixture_of.get(level.identity)
        return mixture.components if mixture else [level]

    def below(self, level: PitmanYor) -> Sequence[PitmanYor]:
        """Return the level's hierarchy. For a component, that is the whole mixture's."""
        return distinct(lower for top in self.components(level) for lower in top.hierarchy)

    def projection(self, level: PitmanYor) -> Indices | None:
        """Map each kind to the first that a level cannot tell from it. None if all are alike."""
        known = [self._values[part] for part in self._given(level) if part in self._values]
        return first_of_each(groups := ranks(known))[groups] if known else None

    def decode(self, level: PitmanYor, keys: NDArray[np.int64]) -> dict:
        """Return the outcome and each context of the level's dishes, as `DishCounts` has them."""
        outcomes = self.outcome.of(keys)
        result = {OUTCOME: self._alphabet[outcomes] if level.over == "characters" else outcomes}
        for context in level.given:
            if (part := part_of(level, context)) in self._values:
                result[context] = self._values[part][self.kind.of(keys)]
            else:
                result[context] = self.fields[part].of(keys)
        return {part: values.astype(np.int32) for part, values in result.items()}

    def _given(self, level: PitmanYor) -> list[Part]:
        """List a level's contexts, with its base's covariates, which those determine."""
        below = [lower for lower in self.below(level) if lower.over == level.over]
        if level.identity in self._mixture_of:
            letters = [part for lower in below for part in lower.given if part in _EARLIER_LETTERS]
            return [*parts_of(self.below(level)), *letters]
        covariates = [part for part in parts_of(below) if isinstance(part, Covariate)]
        return [*(part_of(level, context) for context in level.given), *covariates]

    def _number_kinds(self) -> Indices:
        """Return the kind of each draw of each site."""
        indexing = {part_of(level, level.per) for level in self.measures if level.per}
        known = {}
        for part in parts_of(self.measures):
            columns = [by_part.get(part) for by_part in self.columns]
            is_known = all(column.is_known for column in filter(None, columns))
            if is_known and isinstance(part, Covariate) and part not in indexing:
                pairs = zip(columns, self.sites, strict=True)
                known[part] = np.concatenate(
                    [col.rows if col else np.zeros(site.count, np.int32) for col, site in pairs]
                )
        kinds = ranks(list(known.values()), sum(site.count for site in self.sites))
        self._values |= {part: ids[first_of_each(kinds)] for part, ids in known.items()}
        return kinds

    def _number_letters(self) -> tuple[NDArray[np.int64], Indices]:
        """Return the outcome and the kind of each letter of each word, in each direction."""
        spellings = [level.base for level in self.measures if isinstance(level.base, Spelled)]
        self.first_word: dict[bool, int] = {}  # of `spans`, by whether it is spelled in reverse
        self.spans, events = np.zeros(1, np.int32), []
        for reverse, spelled in {spelled.reverse: spelled for spelled in spellings}.items():
            assert spelled.characters.uniform.corpus
            letters, first = letter_events(spelled.characters.uniform.corpus.vocabulary, reverse)
            self.first_word[reverse] = len(self.spans) - 1
            self.spans = np.append(self.spans, first[1:] + self.spans[-1])
            events.append(letters)
        if not events:
            return np.empty(0, np.int64), np.empty(0, np.int32)
        joined = {part: np.concatenate([each[part] for each in events]) for part in events[0]}
        kinds = ranks([joined[part] for part in _EARLIER_LETTERS])
        self._values |= {part: joined[part][first_of_each(kinds)] for part in _EARLIER_LETTERS}
        self._alphabet, outcomes = np.unique(joined[OUTCOME], return_inverse=True)
        return outcomes.astype(np.int64), kinds

    def _add_fields(self) -> None:
        """Give each remaining context a field. Covariates with equal values share one."""
        shift = self.kind.end
        for part in (part for part in parts_of(self.measures) if part not in self._values):
            if same := next((old for old in self.fields if self._are_same(old, part)), None):
                self.fields[part] = self.fields[same]
                continue
            size = max(columns[part].num_values for columns in self.columns if part in columns)
            self.fields[part] = Field(shift, size)
            shift = self.fields[part].end
        if shift > _BITS:
            raise InputError(
                f"measure '{self.measures[0].name}' has too many contexts: with those of its base "
                f"and its outcome they take {shift} bits, and the limit is {_BITS}"
            )

    def _are_same(self, first: Part, second: Part) -> bool:
        pairs = [(columns.get(first), columns.get(second)) for columns in self.columns]
        are_covariates = isinstance(first, Covariate) and isinstance(second, Covariate)
        return are_covariates and all(x.is_same(y) if x and y else x is y for x, y in pairs)


def families(sites: Sequence[Draws]) -> list[KeyFormat]:
    """Group the sites that share a measure, or that both share one with a third."""
    groups: list[list[Draws]] = []
    for site in sites:
        identities = {level.identity for level in site.measure.hierarchy}
        sharing = [
            group
            for group in groups
            if any(level.identity in identities for x in group for level in x.measure.hierarchy)
        ]
        groups = [group for group in groups if group not in sharing]
        groups.append([*(other for group in sharing for other in group), site])
    return list(map(KeyFormat, groups))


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
        hyper_groups = self._latent.hyper_groups.values()
        for level, keys, measure, span in zip(
            levels, self.formats, self._latent.measures, hyper_groups, strict=True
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
            backs_off = isinstance(measure.base, PitmanYor) and not isinstance(
                measure, MixtureComponent
            )
            level["parent"] = self.number[measure.base.identity] if backs_off else NONE  # type: ignore[union-attr]
            level["hyper_group"] = span.start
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
