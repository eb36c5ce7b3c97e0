"""A program's collapsed sites under the one rule, free of any probabilistic programming library.

A collapsed site is a list of draws from Pitman-Yor measures. A draw's outcome and each of its
contexts is either known, or a fixed function of a few entries of the discrete latent sites.
"""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.columns import Column, Layer
from ppl_pos.inference.collapsed.structure import Hierarchy, Level, Structure
from ppl_pos.measures.context import CHAR, COVARIATE, OUTCOME, Context, Covariate, neighbours
from ppl_pos.measures.hierarchy import PitmanYor, PointMass, distinct
from ppl_pos.runtime.arrays import Indices, as_table, counting

Part: TypeAlias = Context | Covariate
"""A context, or OUTCOME. A covariate stands for itself, since each measure numbers its own."""


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws of one collapsed site. A sequence also draws the boundary after each sentence."""

    site: str
    measure: PitmanYor  # whose hyperparameters are not used
    outcomes: Column
    tags: Column | None = None  # those that TAG stands for
    num_tags: int = 0
    lengths: NDArray | None = None  # of the sentences, if some context needs them
    covariates: Mapping[Covariate, Column] = field(default_factory=dict)  # the computed ones
    is_sequence: bool = False
    is_absent: NDArray[np.bool_] | None = None  # [count] whether each is held out of the seating

    @property
    def count(self) -> int:
        return self.outcomes.length + (len(self.lengths) if self.is_sequence else 0)  # type: ignore[arg-type]

    @property
    def columns(self) -> list[Column]:
        return [self.outcomes, *filter(None, [self.tags]), *self.covariates.values()]

    def emits(self, corpus: Corpus) -> bool:
        """Tell whether it observes the very words of a corpus."""
        base, outcomes = self.measure.uniform.corpus, self.outcomes
        is_known = base is not None and outcomes.is_known and base._has_words_of(corpus)
        return is_known and np.array_equal(outcomes.rows, corpus.words)

    def column(self, part: Part) -> Column:
        """Return the outcome or a context of each draw. The boundaries of a sequence come last."""
        if isinstance(part, Covariate):
            column = self.covariates.get(part) or Column.known(part.ids)
            if not self.is_sequence:
                return column
            if part.closing is not None:
                return Column.known(np.append(part.ids, part.closing))
            return column.take(np.append(counting(column.length), np.cumsum(self.lengths) - 1))  # type: ignore[arg-type]
        if part == OUTCOME and not self.is_sequence:
            return self.outcomes
        assert self.tags
        table = part.table(self.num_tags)
        if not (part.offset or self.is_sequence):
            return self.tags.mapped(table)
        places = neighbours(np.asarray(self.lengths), part.offset, self.is_sequence)
        return self.tags.mapped(table).take(places, outside=table[-1])


class LinkedTerms(NamedTuple):
    """Plain terms f(k, v) that tie an entry of a layer to one of a layer that is summed out."""

    entries: Indices  # [terms] the entry whose value is k, or NOBODY
    log_rows: Indices  # [terms]
    logs: NDArray  # [rows, k, v] log f
    target_rows: Indices  # [terms]
    targets: Indices  # [rows, k] the entry whose value is v


@dataclass(frozen=True, eq=False)
class LatentStructure(Hierarchy):
    """The collapsed sites of a program, and the layers that they depend on."""

    corpus: Corpus
    layers: tuple[Layer, ...]  # first those that the classes come from
    sites: tuple[Draws, ...]
    levels: tuple[Level, ...]
    classes: Column  # of each token
    # By its number, each layer that is summed out, with the terms that tie it to the others.
    summed: Mapping[int, tuple[LinkedTerms, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, structure: Structure) -> "LatentStructure":
        """Express a `Structure` in this more general form."""
        corpus, num_tags = structure.corpus, structure.num_tags
        layer = Layer("tags", structure.first_tokens.shape, num_tags, 0)
        classes, sites = Column.of_entries(structure.units, num_tags), []
        measures = structure.measures(np.tile([0.5, 1.0], (structure.num_strata, 1)))
        if structure.transitions:
            draws = Draws("", measures.pop(0), classes, classes, num_tags, corpus.lengths)
            sites.append(replace(draws, is_sequence=True))
        for observation, measure in zip(structure.observations, measures, strict=True):
            tags, measure = (
                classes.take(observation.tokens),
                measure.with_covariates(observation.covariates),
            )
            draws = Draws(observation.site, measure, tags)
            if observation.values is not None:
                known = Column.known(observation.values)
                draws = replace(draws, outcomes=known, tags=tags, lengths=corpus.lengths)
            sites.append(replace(draws, num_tags=num_tags))
        return cls(corpus, (layer,), tuple(sites), structure.levels, classes)

    @cached_property
    def measures(self) -> tuple[PitmanYor, ...]:
        """The measure of each level."""
        return distinct(level for site in self.sites for level in site.measure.hierarchy)

    @property
    def num_entries(self) -> int:
        return self.layers[-1].entries.stop

    @cached_property
    def class_layers(self) -> list[int]:
        """The numbers of the layers that the classes come from."""
        return [number for number, layer in enumerate(self.layers) if self.classes.reads(layer)]

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The layers that a sweep visits together, in its order. Those of the classes come last.

        Layers that share out the text, as two sequences may, are one group: a word can be in both.
        """
        groups: list[tuple[int, ...]] = [(number,) for number in self.class_layers]
        sizes = {self.layers[number].num_values for number in self.class_layers}
        if self.classes.tables.shape[2] == 1 and len(sizes) == 1:
            groups = [tuple(self.class_layers)]
        moved = (n for n in range(len(self.layers)) if n not in (*self.class_layers, *self.summed))
        return [*((number,) for number in moved), *groups]

    @cached_property
    def can_tie_words(self) -> bool:
        """Whether a word's tokens have one class as soon as their entries agree."""
        first, second, rows, _ = self.classes
        if self.classes.is_identity and len(self.class_layers) == 1:
            return True
        group_of = np.full(self.num_entries + 1, -1)
        for number, group in enumerate(self.groups):
            for layer in group:
                group_of[self.layers[layer].entries] = number
        alike = (rows, group_of[first], group_of[second])
        return all(as_table(array, self.corpus.words) is not None for array in alike)

    def fingerprint(self) -> int:
        """Return 31 bits that tell it from others. Checkpoints hold them, so they stay."""
        levels = [(level.name, level.given, level.dirichlet, level.per) for level in self.levels]
        bases = [type(measure.base).__name__ for measure in self.measures]
        layers = [(layer.shape, layer.num_values) for layer in self.layers]
        checksum = zlib.crc32(ascii((levels, bases, layers, self.corpus.vocabulary)).encode())
        listed = ((site, (OUTCOME, *parts_of(site.measure.hierarchy))) for site in self.sites)
        columns = (site.column(part) for site, parts in listed for part in parts)
        for column in chain([self.classes], columns):
            for array in column:
                checksum = zlib.crc32(np.ascontiguousarray(array, np.int32).data, checksum)
        return checksum >> 1


def part_of(level: PitmanYor, context: Context) -> Part:
    return level.covariates[context.offset] if context.sequence == COVARIATE.name else context


def parts_of(levels: Iterable[PitmanYor]) -> list[Part]:
    """List all that the levels are given, are indexed by or repeat, but for characters."""
    parts = []
    for level in levels:
        repeated = level.base.context if isinstance(level.base, PointMass) else None
        contexts = filter(None, (*level.given, level.per, repeated))
        parts += [part_of(level, context) for context in contexts if context.sequence != CHAR.name]
    return list(dict.fromkeys(parts))
