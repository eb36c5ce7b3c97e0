"""What a program's sites say about the tags of a text that it was not fitted to.

A feature or a tie that is a function of the word is applied to new words. For any other site, the
program is run on the training text followed by the new one, at the last draw of its parameters.
If it is more than a hidden Markov model, the new text's latent entries are then sampled.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import WordFunction
from ppl_pos.inference.collapsed.structure import Observation
from ppl_pos.measures.context import MARK, OUTCOME
from ppl_pos.measures.hierarchy import PitmanYor, Spelled
from ppl_pos.measures.predictive import log_predictive, log_root_base, log_word_tags, novelty
from ppl_pos.measures.word_tables import SiteTable, Speller, WordTables
from ppl_pos.runs.fitted.final_draw import NO_CODE, FinalDraw, ProgramCode
from ppl_pos.runtime.arrays import first_of_each
from ppl_pos.runtime.forking import require_jax

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram
    from ppl_pos.runs.tagging.classes import PreparedText


class NewTextScorer:
    """The `EmissionScorer` of a sampler's run, which follows the program's sites."""

    def __init__(self, final: FinalDraw, code: ProgramCode | None, corpus: Corpus) -> None:
        self._final, self._code, self._corpus = final, code, corpus
        structure, self._num_tags = final.structure, final.structure.num_tags
        self._is_tied_by_word = structure.ties is not None and np.array_equal(
            structure.ties, corpus.words
        )
        self._warned: set[str] = set()

    @cached_property
    def unseen(self) -> WordTables:
        final, emissions = self._final, self._final.measures.emissions
        scores = np.log(novelty(emissions, self._num_tags))[None]
        words = self._site_table("words", str, {}, emissions, scores)
        features = zip(final.structure.features, final.measures.features, strict=True)
        return WordTables(
            (words, *(self._by_function(*pair) for pair in features if pair[0].function))
        )

    @cached_property
    def further_sites(self) -> list[str]:
        final = self._final
        features = (feature.site for feature in final.structure.features if not feature.function)
        return [*dict.fromkeys([*self._beyond_hmm, *features, *final.tabulated, *final.general])]

    def of_tokens(self, text: Corpus) -> NDArray[np.float64] | None:
        """Return [tokens, K] scores from the further sites, or None if they say nothing."""
        final, features = self._final, self._final.structure.features
        others = [index for index in range(len(features)) if not features[index].function]
        sites = [*(features[index].site for index in others), *final.tabulated]
        left_out = self._beyond_hmm
        if self._code is None and (sites or left_out):
            self._warn([*left_out, *sites, *final.general], NO_CODE)
        elif final.general:
            self._warn(final.general, "it does not depend on each tag separately")
        all_known = self._is_tied_by_word and self._corpus._ids.keys() >= set(text.vocabulary)
        if not sites or left_out or all_known:
            return None
        program = self._longer(text, sites)
        return self._of_longer(program, others) if program else None

    def resampled(self, text: Corpus, hmm: "PreparedText") -> sparse.csr_array | None:
        """Sample [tokens, K] shares. The HMM gives the start, and each word's classes."""
        final = self._final
        all_known = self._is_tied_by_word and self._corpus._ids.keys() >= set(text.vocabulary)
        if not (left_out := self._beyond_hmm) or all_known:
            return None
        if not (program := self._longer(text, [*left_out, *final.tabulated])):
            return None
        from ppl_pos.runs.fitted.resampling import padded_point, sampled_shares

        rows = hmm.tables.emissions[hmm.rows[first_of_each(text.words)]]
        allowed = dict(zip(text.vocabulary, np.split(rows.indices, rows.indptr[1:-1]), strict=True))
        parameters = padded_point(program, final.parents)
        return sampled_shares(final, program, parameters, hmm.decode(False), allowed)

    def _longer(self, text: Corpus, sites: Sequence[str]) -> "BoundProgram | None":
        """Bind the program to the training text and this one. sites: those that need it."""
        if self._code is None:
            return None
        require_jax()
        longer = self._corpus._followed_by(text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the fit has given them
                program = self._code.bind(longer, self._num_tags)
        except Exception as error:  # its data may be made for the training text alone
            self._warn(sites, f"the program fails on a longer text with {error!r}")
            return None
        if not program.structure.corpus._has_words_of(longer):
            self._warn(sites, "the program does not tag a text that is added to its corpus")
            return None
        return program

    @cached_property
    def _beyond_hmm(self) -> list[str]:
        """The sites for whose sake new text is tagged by sampling."""
        structure = self._final.structure
        further = (site.site for site in structure.observations if site.has_further_contexts)
        return [*structure.left_out, *further]

    def _by_function(self, feature: Observation, measure: PitmanYor) -> SiteTable:
        """Tabulate a feature or a tie that is a function of the word."""
        corpus, function, num_tags = self._corpus, feature.function, self._num_tags
        assert function
        ids, tokens = self._final.classes[feature.tokens], feature.tokens
        if feature.values is not None:
            first = first_of_each(feature.values)
            ids = np.flatnonzero(first < len(tokens))
            tokens = tokens[first[ids]]
        values = [str(function(corpus.vocabulary[word])) for word in corpus.words[tokens]]
        if feature.values is None:  # a word of a known unit has that unit's class
            tied = np.where(np.eye(num_tags, dtype=bool), 0.0, -np.inf)
            rows = dict(zip(values, ids.tolist(), strict=True))
            scores = np.vstack([tied, log_word_tags(measure, num_tags)])
            return SiteTable(feature.site, function, rows, scores)
        base = np.vstack([log_root_base(measure, values, num_tags), np.zeros(num_tags)])
        scores = log_predictive(measure, {OUTCOME: np.append(ids, MARK)}, base)
        rows = {value: row for row, value in enumerate(values)}
        return self._site_table(feature.site, function, rows, measure, scores)

    def _site_table(
        self, site: str, function: WordFunction, rows: dict, measure: PitmanYor, scores: NDArray
    ) -> SiteTable:
        """Add the base measure, which the last row of the scores still lacks."""
        if isinstance(base := measure.root_base, Spelled):
            return SiteTable(site, function, rows, scores, Speller.of(base, self._num_tags))
        scores[-1] -= np.log(measure.uniform.size)
        return SiteTable(site, function, rows, scores)

    def _of_longer(self, program: "BoundProgram", features: list[int]) -> NDArray[np.float64]:
        """Score the new tokens, under a program that is bound to the training text and them."""
        final, structure, count = self._final, program.structure, len(self._corpus.words)
        is_known = structure.first_tokens < count
        rows = np.where(is_known, -1, np.cumsum(~is_known) - 1)  # of each unit among the new ones
        scores = np.zeros((int(np.sum(~is_known)), self._num_tags))
        if (table := self._table(program)) is not None:
            scores += table[~is_known]
        sites = {feature.site: feature for feature in structure.features}
        for index in features:
            fitted, measure = final.structure.features[index], final.measures.features[index]
            feature = sites.get(fitted.site)
            found = feature and self._of_events(feature, fitted, measure, rows[structure.units])
            if not found:
                self._warn([fitted.site], "it observes other values once a text is added")
                continue
            np.add.at(scores, rows[structure.units[found[0].tokens]], found[1])

        units = structure.units[count:]
        result = np.full((len(units), self._num_tags), -np.inf)
        result[~is_known[units]] = scores[rows[units[~is_known[units]]]]
        tied = np.flatnonzero(is_known[units])  # to a token of the training text
        result[tied, final.classes[structure.first_tokens[units[tied]]]] = 0.0
        return result

    def _of_events(
        self, feature: Observation, fitted: Observation, measure: PitmanYor, rows: NDArray
    ) -> tuple[Observation, NDArray] | None:
        """Return a feature's events in the new units, and their [events, K] scores.

        rows: [tokens] -1 for those of a unit that training had. None if its events have changed.
        """
        events, old = (
            np.flatnonzero(rows[feature.tokens] >= 0),
            feature.tokens < len(self._corpus.words),
        )
        new = feature.of_events(events, feature.tokens[events])
        if feature.values is None or fitted.values is None or new.values is None:
            return new, np.tile(log_word_tags(measure, self._num_tags), (len(events), 1))
        columns = {}
        for part, ids in (feature.contexts | {OUTCOME: feature.values}).items():
            # New tokens can add events to a known unit, after those of training.
            known = (fitted.contexts | {OUTCOME: fitted.values}).get(part, np.empty(0))
            if (to_fitted := _renumbering(ids[old][: len(known)], known, ids.max())) is None:
                return None
            columns[part] = to_fitted[ids[events]]
        values = new.values.tolist()
        spellings = (
            [feature.spelling.vocabulary[v] for v in values]
            if feature.spelling
            else [""] * len(values)
        )
        return new, log_predictive(
            measure, columns, log_root_base(measure, spellings, self._num_tags)
        )

    def _table(self, program: "BoundProgram") -> NDArray | None:
        """Return [units, K] scores of the tabulated sites, unless the new text has changed them."""
        from ppl_pos.runs.fitted.resampling import padded_point

        final, structure = self._final, program.structure
        found = program.tabulate_now(
            padded_point(program, final.parents), program.any_discrete()
        ).get(0)
        count, end = len(final.classes), final.ends[final.chosen]
        if end.table is None or found is None:
            return None
        # A unit with tokens in both texts can have more terms now.
        units = structure.units[final.structure.first_tokens]
        alone = ~np.isin(units, structure.units[count:])
        now, then = (x.clip(-1e30) for x in (found[units[alone]], end.table[alone]))
        if not np.allclose(now, then, rtol=1e-3, atol=1e-2):
            self._warn(
                final.tabulated, "it scores the training text differently once a text is added"
            )
            return None
        return found

    def _warn(self, sites: Sequence[str], cause: str) -> None:
        if fresh := [f"'{site}'" for site in sites if site not in self._warned]:
            self._warned.update(sites)
            message = (
                f"new text is tagged without the site{'s' * (len(fresh) > 1)} {', '.join(fresh)}"
            )
            warnings.warn(f"{message}, because {cause}", stacklevel=2)


def _renumbering(ids: NDArray, fitted: NDArray, highest: int) -> NDArray | None:
    """Map each id to its fitted id or MARK, if the two arrays differ only in their numbering."""
    if ids.shape != fitted.shape:
        return None
    result = np.full(highest + 1, MARK)
    result[ids] = fitted
    return result if np.array_equal(result[ids], fitted) else None
