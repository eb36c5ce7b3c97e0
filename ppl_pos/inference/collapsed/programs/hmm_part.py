"""Finding the part of a program that is a hidden Markov model of its classes."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.core.customers import MAX_LAG
from ppl_pos.inference.collapsed.dense.numbering import MAX_DISHES
from ppl_pos.inference.collapsed.latent import Column, Draws, LatentStructure
from ppl_pos.inference.collapsed.programs.reading import foreign_ids, units_of
from ppl_pos.inference.collapsed.structure import Level, Observation, SpellingModel, Structure
from ppl_pos.measures.context import CHAR, COVARIATE, TAG, Context, Covariate
from ppl_pos.measures.hierarchy import Mixture, PitmanYor, Spelled
from ppl_pos.runtime.arrays import (
    Indices,
    as_table,
    count_each,
    counting,
    first_of_each,
    gather,
    is_counting,
    is_gathered,
)

_EARLIER_TAGS = {TAG[-lag] for lag in range(1, MAX_LAG + 1)}
_OF_OBSERVATIONS = {TAG[0], TAG[-1], CHAR[-1], CHAR[-2]}


class StructureReader:
    """Makes a `Structure` of the collapsed sites that depend on the classes alone."""

    def __init__(self, latent: LatentStructure, given: Corpus | None, num_tags: int) -> None:
        """given: the corpus among the program's arguments."""
        self._latent, self._given, self._num_tags = latent, given, num_tags
        self._units = units_of(latent)
        self._levels = {
            m.identity: level for m, level in zip(latent.measures, latent.levels, strict=True)
        }
        self._users = Counter(m.identity for site in latent.sites for m in site.measure.hierarchy)

    def read(self, tied: dict[str, Corpus]) -> Structure:
        """Return the structure. tied: the corpus of each `WordTags` site."""
        latent, corpus, units = self._latent, self._latent.corpus, self._units
        transitions, words, features, kept = tuple[Level, ...](), None, [], set()
        for draws in latent.sites:
            if draws.is_sequence:
                if transitions or not self._are_transitions(draws):
                    continue
                transitions = self._chain(draws.measure)
            elif (observation := self._observation(draws)) is None:
                continue
            elif observation.values is None:
                features.append(self._with_units(observation, tied[observation.site]))
            elif words is None and draws.emits(corpus) and observation.listed_tokens is None:
                words = observation
            else:
                base = draws.measure.uniform.corpus
                assert base
                features.append(_with_function(observation, base, corpus, self._entries))
            kept.add(draws.site)
        others = [site for site in latent.sites if site.site not in kept]
        layers = latent.layers if units is None else latent.layers[1:]
        spelling = (site.measure.hierarchy for site in others if site.emits(corpus))
        return Structure(
            corpus,
            self._num_tags,
            transitions,
            words,
            tuple(features),
            ties=None if units is None or is_counting(units) else units,
            truncated=any(hierarchy.measure.uniform.truncated for hierarchy in latent.sites),
            left_out=tuple(dict.fromkeys([*(x.site for x in others), *(x.name for x in layers)])),
            spells=any(isinstance(level.base, Spelled) for levels in spelling for level in levels),
        )

    @property
    def _entries(self) -> Indices:
        """[tokens] the unit of each token."""
        return counting(self._latent.classes.length) if self._units is None else self._units

    def _chain(self, measure: PitmanYor) -> tuple[Level, ...]:
        return tuple(self._levels[level.identity] for level in measure.chain)

    def _has_only(self, draws: Draws, contexts: set[Context]) -> bool:
        """Tell whether a site has its measures to itself, with no mixture and no other contexts."""
        for level in draws.measure.hierarchy:
            below = level.base.given if isinstance(level.base, PitmanYor) else ()
            if self._users[level.identity] > 1 or isinstance(level.base, Mixture):
                return False
            if not ({*below, level.per} - {None} <= {*level.given} <= contexts):
                return False
        return draws.num_tags == self._num_tags

    def _are_transitions(self, draws: Draws) -> bool:
        fits = (self._num_tags + 1) ** (len(draws.measure.given) + 1) <= MAX_DISHES
        is_plain = fits and self._has_only(draws, _EARLIER_TAGS)
        return is_plain and draws.outcomes.is_same(self._latent.classes)

    def _observation(self, draws: Draws) -> Observation | None:
        """Return a site as an observation under the classes, or None if it is not one."""
        measure, tags, units = draws.measure, draws.tags or draws.outcomes, self._units
        is_of_units = units is not None and tags.is_identity and self._is_of_units(tags)
        is_of_tokens = tags.is_same(self._latent.classes)
        if not (is_of_units or is_of_tokens):
            return None
        tokens = None if is_of_tokens else first_of_each(self._entries)[tags.first]
        if draws.tags is None:
            if not (is_of_units and self._has_only(draws, set())):
                return None
            tokens = first_of_each(self._entries)[tags.first]
            return Observation(draws.site, self._chain(measure), tokens, None, self._num_tags)

        base, values = measure.uniform.corpus, draws.outcomes.rows
        if not (base and draws.outcomes.is_known):
            return None
        words = self._given.words if self._given else None
        if is_of_units and not _are_ids_of(base, values, tags.first, self._entries, words):
            raise foreign_ids(draws.site)
        contexts = _OF_OBSERVATIONS | {COVARIATE[i] for i in range(len(measure.covariates))}
        columns = [draws.covariates.get(covariate) for covariate in measure.covariates]
        if not self._has_only(draws, contexts if is_of_tokens else contexts - {TAG[-1]}):
            return None
        if not all(column is None or column.is_known for column in columns):
            return None
        covariates = tuple(
            Covariate(column.rows, column.num_values) if column else covariate
            for covariate, column in zip(measure.covariates, columns, strict=True)
        )
        spelling = None
        if isinstance(root_base := measure.root_base, Spelled):
            spelling = SpellingModel(
                self._chain(root_base.characters), root_base.reverse, base.vocabulary
            )
        ids = tokens, values, len(base.vocabulary)
        return Observation(draws.site, self._chain(measure), *ids, spelling, covariates)

    def _is_of_units(self, tags: Column) -> bool:
        return tags.first.max(initial=0) < self._latent.layers[0].size

    def _with_units(self, prior: Observation, tied: Corpus) -> Observation:
        """Give the prior of the units the function that made their corpus, if that ties them."""
        corpus, function = self._latent.corpus, str if tied is self._given else tied._function
        by_word = _values_of(function, tied, corpus)
        is_right = by_word is not None and is_gathered(self._entries, by_word, corpus.words)
        return replace(prior, function=function if is_right else None)


def _are_ids_of(
    base: Corpus, values: NDArray, entries: Indices, units: Indices, words: NDArray | None
) -> bool:
    """Tell whether the values can be ids from the base's own corpus.

    Ids of another corpus would be in range too, so each must be one that its unit has here. Nothing
    is known of a longer base.

    words: [tokens] of the program's corpus, if it is known.
    """
    if np.array_equal(values, base.words) or len(base.words) > len(units):
        return True
    size = np.int64(len(base.vocabulary))
    return any(  # the base has an entry for each token, word or unit
        np.isin(entries * size + values, units * size + base.words[index]).all()
        for index in (np.arange(len(units)), words, units)
        if index is not None and len(index) == len(units) and index.max() + 1 == len(base.words)
    )


def _with_function(
    observation: Observation, base: Corpus, corpus: Corpus, units: Indices
) -> Observation:
    """Add the function that made a site's corpus, if it is observed once a token, word or unit."""
    function = base._function
    if function is str or observation.values is None or observation.has_further_contexts:
        return observation
    by_word, words = _values_of(function, base, corpus), corpus.words
    at_each_token = observation.is_at_each_of(len(words))
    if by_word is None or not is_gathered(
        observation.values, by_word, words if at_each_token else words[observation.tokens]
    ):
        return observation

    def is_once_each(groups: Indices) -> bool:
        """Tell whether each of the [tokens] groups has one value, and is observed once."""
        counts = count_each(groups[observation.tokens], groups.max() + 1)
        return bool(np.all(counts == 1)) and as_table(gather(by_word, words), groups) is not None

    is_regular = at_each_token or is_once_each(words) or is_once_each(units)
    if is_regular or is_once_each(counting(len(words))):
        return replace(observation, function=function)
    return observation


def _values_of(function: Callable | None, base: Corpus, corpus: Corpus) -> Indices | None:
    """Return [word types] the base's id of the function's value for each, if it applies."""
    with suppress(Exception):  # it can be a function of some other corpus's words
        if function:
            values = [str(function(word)) for word in corpus.vocabulary]
            return base._ids_of(values).astype(np.int32)
    return None
