"""Finding the `Structure` of a program in its trace."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.tagging import has_one_tag_per_word
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.sites import (
    SUPPORTED,
    CollapsedSites,
    Form,
    entries_of,
    unsupported,
)
from ppl_pos.inference.collapsed.structure import Level, Observation, Spelling, Structure
from ppl_pos.inference.dependence import SEVERAL, Graph
from ppl_pos.inference.traces import Site
from ppl_pos.measures.context import COVARIATE, TAG
from ppl_pos.measures.hierarchy import PitmanYor, Spelled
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


class StructureReader:
    def __init__(
        self, sites: CollapsedSites, graph: Graph, forms: dict[str, Form], units_site: str
    ) -> None:
        self._sites, self._graph, self._forms, self._units_site = sites, graph, forms, units_site
        (self._num_units,), self._num_tags = forms[units_site][0], forms[units_site][1] or 0
        self._names: dict[int, str] = {}  # of each measure so far, by its identity
        self.choices_site: str | None = None  # the latent site on which observed values depend

    def read(self, given: Corpus | None, has_plain_sites: bool) -> Structure:
        """given: the corpus among the program's arguments. has_plain_sites: that read the tags."""
        sequence, word_tags = self._sites.sequence, self._sites.word_tags
        if not self._sites.emissions and not has_plain_sites:
            fault = "the program has no Emission site, and no other that depends on the tags"
            raise UnsupportedProgramError(f"{fault}. {SUPPORTED}")
        for site in filter(None, (sequence, word_tags)):
            if site["fn"].num_tags != self._num_tags:
                fault = (
                    f"has {site['fn'].num_tags} tags, but '{self._units_site}' has {self._num_tags}"
                )
                raise unsupported(site["name"], fault)
        units, self._words = self._units(given), given and given.words
        if given and np.array_equal(units, given.words):
            units = given.words  # and no second copy
        self._first_tokens = first_of_each(units)
        if len(self._first_tokens) != self._num_units or self._first_tokens.max() == len(units):
            raise unsupported(self._units_site, "has an entry that is the tag of no token")

        transitions = self._levels(sequence, sequence["fn"].measure) if sequence else ()
        # Checkpoints hold the levels in this order.
        emissions = sorted(self._sites.emissions, key=lambda site: -len(_base_of(site).vocabulary))
        found = [(self._observation(site, units), _base_of(site)) for site in emissions]
        is_hmm = bool(sequence and sequence["name"] == self._units_site and not has_plain_sites)
        words, text = _words_among(found, given, units, is_hmm)
        text = text or (word_tags["fn"].corpus if word_tags else None)
        if not text or len(text.words) != len(units):
            raise unsupported(self._units_site, "does not tag the tokens of the program's corpus")

        lengths = sequence["fn"].lengths if sequence else text.lengths
        corpus = Corpus(text.vocabulary, text.words, lengths.astype(np.int32))
        corpus._with(_new_words=text._new_words)  # so that either can decode generated words
        features = [
            _with_function(own, base, corpus, units) for own, base in found if own is not words
        ]
        if word_tags:
            levels = self._levels(word_tags, word_tags["fn"].measure)
            prior = Observation(word_tags["name"], levels, self._first_tokens, None, self._num_tags)
            tied = word_tags["fn"].corpus
            function = str if tied is given else tied._function
            by_word = _values_of(function, tied, corpus)
            is_right = by_word is not None and is_gathered(units, by_word, corpus.words)
            features.append(replace(prior, function=function if is_right else None))
        choices = self._forms[self.choices_site] if self.choices_site else Form((0,), 0)
        return Structure(
            corpus,
            self._num_tags,
            transitions,
            words,
            tuple(features),
            ties=None if is_counting(units) else units,
            choices=(int(np.prod(choices.shape)), choices.num_values or 0),
            truncated=any(site["fn"].measure.uniform.truncated for site in self._sites.all),
        )

    def _units(self, given: Corpus | None) -> Indices:
        """[tokens] the entry of the latent site that is the tag of each."""
        if site := self._sites.sequence:
            units, lengths = self._entries(site, site["value"]), site["fn"].lengths
            if lengths.min() < 1:
                raise unsupported(site["name"], "has a sentence without tokens")
            if len(units) != lengths.sum():
                raise unsupported(site["name"], f"needs a tag for each of {lengths.sum()} tokens")
            return units
        if site := self._sites.word_tags:
            units = site["fn"].corpus.words
            return units[given.words] if given and len(units) == len(given.vocabulary) else units
        if given and self._num_units == len(given.words):
            return np.arange(self._num_units, dtype=np.int32)
        if given and (self._num_units == len(given.vocabulary) or not self._sites.emissions):
            return given.words
        return max(
            (self._entries(site, site["fn"].tags) for site in self._sites.emissions), key=len
        )

    def _entries(self, site: Site, tags: object) -> Indices:
        return entries_of(site["name"], tags, self._graph, self._units_site, self._num_tags)

    def _observation(self, site: Site, units: Indices) -> Observation:
        name, measure, base = site["name"], site["fn"].measure, _base_of(site)
        entries, (values, choosers) = self._entries(site, site["fn"].tags), self._values(site)
        if values.shape[: 1 if choosers is not None else None] != entries.shape:
            raise unsupported(
                name,
                f"has {len(entries)} tags, but observes an array of shape {values.shape}. For a "
                "value at each token, give word_tags[corpus.words]; for one a word, take it from "
                "corpus.types",
            )
        if not _are_ids_of(base, values, entries, units, self._words):
            raise unsupported(name, "must observe ids from `.words` of its measure's own corpus")
        is_of_tokens = np.array_equal(entries, units)
        if TAG[-1] in measure.given and not (is_of_tokens and choosers is None):
            raise unsupported(
                name, "is given TAG[-1], so it must observe a fixed value at each token"
            )
        for covariate in measure.covariates:
            if len(covariate.ids) != len(entries):
                fault = f"has {len(entries)} observations, but a covariate has {len(covariate.ids)}"
                raise unsupported(name, fault)
        levels, spelling = self._levels(site, measure), None
        if isinstance(foot := measure.foot, Spelled):
            spelling = Spelling(self._levels(site, foot.characters), foot.reverse, base.vocabulary)
        tokens = None if is_of_tokens else self._first_tokens[entries]
        ids = (tokens, values.astype(np.int32, copy=False), len(base.vocabulary))
        return Observation(name, levels, *ids, spelling, measure.covariates, choosers)

    def _values(self, site: Site) -> tuple[NDArray, Indices | None]:
        """[events] values; or [events, choices], and the entry of the choices that picks each."""
        value, graph = site["value"], self._graph
        if isinstance(value, Corpus):
            raise unsupported(site["name"], "observes a Corpus: give it that corpus's `.words`")
        if not (node := graph.node(value)) or not node.sources:
            return graph.value(value), None
        name, *others = sorted(node.sources)
        count, owners = self._forms[name].num_values, graph.owners(node, name)
        is_usable = count and name != self._units_site and self.choices_site in (None, name)
        if others or not is_usable or owners.ndim != 1 or np.any(owners == SEVERAL):
            raise unsupported(
                site["name"],
                f"observes a value that depends on '{name}'. A program can have one such site, "
                "which is discrete and not the tags, and each value depends on one entry of it, as "
                "in stems[np.arange(len(cuts)), cuts]",
            )
        self.choices_site = name
        values = np.stack([graph.value(value, choice) for choice in range(count or 0)], axis=1)
        return values, np.maximum(owners, 0)

    def _levels(self, site: Site, measure: PitmanYor) -> tuple[Level, ...]:
        levels = []
        for own in measure.chain:
            if id(own) in self._names:
                fault = f"measure '{own.name}' serves two sites: declare one for each"
                raise UnsupportedProgramError(f"{fault}. {SUPPORTED}")
            name = own.name
            while name in self._names.values():  # as under two scopes
                name = f"{site['name']}.{name}"
            self._names[id(own)] = name
            self._check_strata(own)
            levels.append(Level.of(own)._replace(name=name))
        return tuple(levels)

    def _check_strata(self, measure: PitmanYor) -> None:
        if (per := measure.per) is None:
            return
        if per.sequence == COVARIATE.name:
            needed, what = measure.covariates[per.offset].size, "value of its covariate"
            needed = max(needed, measure.num_strata)
        elif per == TAG[0]:
            needed, what = self._num_tags, "tag"
        else:
            needed, what = self._num_tags + 1, f"value of {per}, with the boundary last"
        if measure.num_strata != needed:
            raise UnsupportedProgramError(
                f"measure '{measure.name}' has {measure.num_strata} values of a hyperparameter, "
                f"but needs {needed}: one for each {what}"
            )


def _base_of(site: Site) -> Corpus:
    return site["fn"].measure.uniform.corpus


def _are_ids_of(
    base: Corpus, values: NDArray, entries: Indices, units: Indices, words: Any
) -> bool:
    """Ids of another corpus would be in range too, so each must be one that its unit has here.

    words: [tokens] of the program's corpus, if it is known.
    """
    size = len(base.vocabulary)
    if values.dtype.kind not in "iub" or np.any((values < 0) | (values >= size)):
        return False
    if values.ndim > 1 or np.array_equal(values, base.words):
        return True
    observed = entries * np.int64(size) + values
    return any(  # the base has an entry for each token, word or unit
        np.isin(observed, units * np.int64(size) + base.words[index]).all()
        for index in (np.arange(len(units)), words, units)
        if index is not None and len(index) == len(units) and index.max() + 1 == len(base.words)
    )


def _words_among(
    found: list[tuple[Observation, Corpus]], given: Corpus | None, units: Indices, is_hmm: bool
) -> tuple[Observation | None, Corpus | None]:
    """The site of the words, if any, and the corpus whose word types `TypeGibbs` ties.

    A plain HMM that emits only another text, and functions of it, is a model of that text.
    """
    texts = [(own, base) for own, base in found if _emits_all_of(own, base, units)]
    for own, base in texts:
        if not given or base._has_words_of(given):
            return own, base
    if is_hmm and texts and len(texts) == len(found) and texts[0][1]._function:
        largest = texts[0][1]
        if all(has_one_tag_per_word(largest, base.words) for _, base in texts):
            return texts[0]
    return None, given


def _emits_all_of(own: Observation, base: Corpus, units: Indices) -> bool:
    is_of_tokens = own.is_at_each_of(len(units))
    return is_of_tokens and own.values is not None and np.array_equal(own.values, base.words)


def _with_function(own: Observation, base: Corpus, corpus: Corpus, units: Indices) -> Observation:
    """With the function that made its corpus, if it observes that at each token, word or unit."""
    function = base._function
    if (
        function is str
        or own.values is None
        or own.choosers is not None
        or own.has_further_contexts
    ):
        return own
    by_word, words = _values_of(function, base, corpus), corpus.words
    at_each_token = own.is_at_each_of(len(words))
    if by_word is None or not is_gathered(
        own.values, by_word, words if at_each_token else words[own.tokens]
    ):
        return own

    def is_once_each(groups: Indices) -> bool:
        """Of the [tokens] groups, all of whose tokens must have one value."""
        counts = count_each(groups[own.tokens], groups.max() + 1)
        return bool(np.all(counts == 1)) and as_table(gather(by_word, words), groups) is not None

    is_regular = at_each_token or is_once_each(words) or is_once_each(units)
    if is_regular or is_once_each(counting(len(words))):
        return replace(own, function=function)
    return own


def _values_of(function: Callable | None, base: Corpus, corpus: Corpus) -> Indices | None:
    """[word types] the base's id of what the function gives for each, if it applies."""
    with suppress(Exception):  # it can be a function of some other corpus's words
        if function:
            values = [str(function(word)) for word in corpus.vocabulary]
            return base._ids_of(values).astype(np.int32)
    return None
