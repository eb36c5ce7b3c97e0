"""Packing the outcome and the contexts of a draw into the bit fields of one key.

From the lowest bit up, a key has the outcome, the *kind*, and a field for each other context. The
kind numbers the combinations of known covariates, or for a letter those of the letters before it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.latent import Draws, Part, part_of, parts_of
from ppl_pos.measures.context import CHAR, OUTCOME, Covariate, letter_events, ranks
from ppl_pos.measures.hierarchy import Mixture, PitmanYor, Spelled, distinct
from ppl_pos.runtime.arrays import Indices, first_of_each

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
