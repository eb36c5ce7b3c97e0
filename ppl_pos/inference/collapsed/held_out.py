"""A program on a text of which some sentences are held out: what trains, and what is scored.

The score of a sentence has the site that emits the words, and the priors of all that it reads. A
tag sequence that is observed at the tags of words counts as drawing them, since a tag that is
looked up by the word would give the word away.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.latent import (
    Column,
    Draws,
    LatentStructure,
    Layer,
    LinkedTerms,
    parts_of,
)
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.measures.context import OUTCOME


class NoScoreError(Exception):
    """The probability of new words cannot be worked out under a program. The text says why."""


class HeldOut:
    """A program on a text, divided into its training and its held-out sentences."""

    def __init__(self, latent: LatentStructure, is_held: NDArray[np.bool_]) -> None:
        """is_held: [sentences]."""
        self.corpus, self.is_held = latent.corpus, is_held
        self.held_tokens = np.repeat(is_held, latent.corpus.lengths)
        emitting = [site.site for site in latent.sites if site.emits(latent.corpus)]
        if not emitting:
            raise NoScoreError("no one site of it emits the words of all tokens")
        self.latent = _untied(latent, emitting[0], self.held_tokens)
        self.sites = {site.site: site for site in self.latent.sites}
        self.words = self.sites[emitting[0]]

    @cached_property
    def is_new(self) -> NDArray[np.bool_]:
        """[entries + 1] whether each entry is read by held-out tokens, and by no others."""
        read, held = np.zeros((2, self.latent.num_entries + 1), bool), self.held_tokens
        sites = [site for site in self.latent.sites if self.is_by_token(site)]
        for column in (self.latent.classes, *(column for site in sites for column in site.columns)):
            read[held.view(np.uint8), column.first] = read[held.view(np.uint8), column.second] = 1
        read[:, NOBODY] = False
        return read[1] & ~read[0]

    @cached_property
    def is_unseen(self) -> NDArray[np.bool_]:
        """[word types] whether each word occurs only in held-out sentences."""
        return self.training.corpus.frequencies == 0

    @cached_property
    def training(self) -> LatentStructure:
        """The program in which the draws of held-out tokens and of new entries are absent."""
        latent, kept = self.latent, np.flatnonzero(~self.held_tokens)
        corpus = replace(latent.corpus, words=self.corpus.words[kept])
        return replace(
            latent,
            corpus=replace(corpus, lengths=corpus.lengths[~self.is_held]),
            sites=tuple(replace(site, is_absent=self._is_absent(site)) for site in latent.sites),
            classes=latent.classes.take(kept),
            summed={n: tuple(map(self._known_links, links)) for n, links in latent.summed.items()},
        )

    @cached_property
    def ending(self) -> Draws | None:
        """The sequence that draws the ends of the sentences, which is that of the words' tags."""
        assert self.words.tags
        layers = (layer for layer in self.latent.layers if self.words.tags.reads(layer))
        for site in filter(None, (self.sites.get(layer.name) for layer in layers)):
            if site.is_sequence and np.array_equal(site.lengths, self.corpus.lengths):  # type: ignore[arg-type]
                return site
        return None

    def is_by_token(self, site: Draws) -> bool:
        """Tell whether a site has one draw for each token, under that token's tag."""
        return site.tags is not None and site.outcomes.length == len(self.held_tokens)

    def _is_absent(self, site: Draws) -> NDArray[np.bool_]:
        is_absent = self.is_new[entries_of(site)].any(axis=1)
        if self.is_by_token(site):
            ends = np.cumsum(site.lengths) - 1 if site.is_sequence else []  # type: ignore[arg-type]
            is_absent |= np.append(self.held_tokens, self.held_tokens[ends])
        return is_absent

    def _known_links(self, links: LinkedTerms) -> LinkedTerms:
        kept = ~self.is_new[links.entries]
        listed = ("entries", "log_rows", "target_rows")
        return links._replace(**{name: getattr(links, name)[kept] for name in listed})


def entries_of(site: Draws) -> NDArray:
    """Return [draws, some] all the entries that each draw reads, with NOBODY to fill up."""
    columns = map(site.column, (OUTCOME, *parts_of(site.measure.hierarchy)))
    read = [
        entries
        for column in columns
        for entries in column[:2]
        if entries.max(initial=NOBODY) > NOBODY
    ]
    return np.column_stack([np.full(site.count, NOBODY, np.int32), *read])


def _untied(latent: LatentStructure, emitting: str, is_held: NDArray) -> LatentStructure:
    """Give each held-out token an entry of its own, if the words' tags are an observed sequence."""
    tags = next(site.tags for site in latent.sites if site.site == emitting)
    assert tags
    names = {layer.name for layer in latent.layers}
    observed = (site for site in latent.sites if site.is_sequence and site.site not in names)
    sequence = next((site for site in observed if site.outcomes.is_same(tags)), None)
    if not (sequence and tags.is_identity):
        return latent
    layer = Layer(sequence.site, is_held.shape, sequence.num_tags, latent.num_entries)
    entries = np.arange(layer.start, layer.entries.stop, dtype=np.int32)

    def untied(column: Column) -> Column:
        if column.length != len(is_held) or column.is_known:
            return column
        first, second = (np.where(is_held & (x == tags.first), entries, x) for x in column[:2])
        return column._replace(first=first, second=second)

    def of_site(site: Draws) -> Draws:
        covariates = {key: untied(column) for key, column in site.covariates.items()}
        site = replace(site, outcomes=untied(site.outcomes), covariates=covariates)
        return replace(site, tags=site.tags and untied(site.tags))

    return replace(latent, layers=(*latent.layers, layer), sites=tuple(map(of_site, latent.sites)))


def with_text(corpus: Corpus, text: Corpus) -> tuple[Corpus, NDArray[np.bool_]]:
    """Return the corpus and then the text, and [sentences] whether each is the text's."""
    longer = corpus._followed_by(text)
    return longer, np.arange(len(longer.lengths)) >= len(corpus.lengths)
