"""A program as a hidden Markov model of its classes, as far as it is one.

The dense sampler, the merged start and a saved run know a program in this form.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.traces import is_sampled
from ppl_pos.measures.context import CHAR, COVARIATE, TAG, Context, Covariate
from ppl_pos.measures.hierarchy import (
    DishCounts,
    Measure,
    MixtureComponent,
    PitmanYor,
    Spelled,
    Uniform,
    uniform_chars,
    uniform_tags,
)
from ppl_pos.runtime.arrays import Indices, as_table, counting, first_of_each, is_counting

_DEFAULT_HYPERPARAMETERS = (0.5, 1.0)  # of a level that the program lacks


class Level(NamedTuple):
    """One measure of a hierarchy, without the values of its hyperparameters."""

    name: str
    given: tuple[Context, ...]
    dirichlet: bool  # whether the discount is always 0 and the base is uniform
    per: Context | None = None
    num_hyper_groups: int = 1  # one for each value of `per`
    strength: float | None = None  # the concentration, if it is one fixed number with no discount
    is_component: bool = False  # of a mixture, with its weight as the concentration

    @classmethod
    def of(cls, measure: PitmanYor) -> "Level":
        if isinstance(measure, MixtureComponent):
            return cls(measure.name, (), dirichlet=False, is_component=True)
        is_zero = not is_sampled(measure.discount) and not np.asarray(measure.discount).any()
        dirichlet = is_zero and isinstance(measure.base, Uniform)
        is_fixed = is_zero and not measure.per and not is_sampled(measure.concentration)
        strength = float(measure.concentration) if is_fixed else None
        return cls(
            measure.name, measure.given, dirichlet, measure.per, measure.num_hyper_groups, strength
        )


class Hierarchy:
    """Some levels, in the order of every array of their hyperparameters.

    Such an array has the shape [hyper groups, 2]. A *hyperparameter group* is the restaurants that
    share a discount and a concentration: a whole level, or its part for one value of `per`.
    """

    levels: tuple[Level, ...]

    @cached_property
    def hyper_groups(self) -> dict[str, slice]:
        """By its name, each level's rows in an array of [hyper groups, 2] hyperparameters."""
        ends = np.cumsum([level.num_hyper_groups for level in self.levels]).tolist()
        pairs = zip(self.levels, ends, strict=True)
        return {level.name: slice(end - level.num_hyper_groups, end) for level, end in pairs}

    @property
    def num_hyper_groups(self) -> int:
        return sum(level.num_hyper_groups for level in self.levels)

    def by_name(self, hyperparameters: NDArray) -> dict[str, NDArray]:
        """Split [..., hyper groups, 2] hyperparameters by level."""
        return {name: hyperparameters[..., rows, :] for name, rows in self.hyper_groups.items()}

    def hyperparameters_from(self, by_name: Mapping[str, NDArray]) -> NDArray[np.float64]:
        """Invert `by_name`. A level that had another number of groups gets their mean."""
        draws = next((array.shape[:-2] for array in by_name.values()), ())
        result = np.tile(_DEFAULT_HYPERPARAMETERS, (*draws, self.num_hyper_groups, 1))
        for name in self.hyper_groups.keys() & by_name.keys():
            ours, theirs = result[..., self.hyper_groups[name], :], by_name[name]
            ours[:] = theirs if ours.shape == theirs.shape else theirs.mean(axis=-2, keepdims=True)
        return result


class Measures(NamedTuple):
    """The fitted measures of `Structure.as_hmm`, with their counts."""

    transitions: PitmanYor
    emissions: PitmanYor
    features: tuple[PitmanYor, ...]


class SpellingModel(NamedTuple):
    """The character model by which a site spells its values."""

    levels: tuple[Level, ...]
    reverse: bool  # whether words are spelled from the end
    vocabulary: tuple[str, ...]  # what each value spells


@dataclass(frozen=True, eq=False)
class Observation:
    """The draws of one site from a chain of measures. Each is an event, under one token's tag."""

    site: str
    levels: tuple[Level, ...]
    listed_tokens: Indices | None  # [events], unless each token has one, in order
    values: Indices | None  # [events]; None if what is drawn is the tag itself
    num_values: int
    spelling: SpellingModel | None = None
    covariates: tuple[Covariate, ...] = ()
    function: Callable | None = None  # of the word: its value, or for a tag, its unit
    counts: NDArray[np.int64] | None = None  # [events] if each stands for several

    @property
    def num_events(self) -> int:
        return len(self.values if self.listed_tokens is None else self.listed_tokens)  # type: ignore[arg-type]

    @property
    def tokens(self) -> Indices:
        """[events] the token whose tag each is under."""
        return counting(self.num_events) if self.listed_tokens is None else self.listed_tokens

    def is_at_each_of(self, num_tokens: int) -> bool:
        listed = self.listed_tokens
        return self.num_events == num_tokens and (listed is None or is_counting(listed))

    @property
    def weights(self) -> NDArray[np.int64]:
        """[events] how many observations each stands for."""
        return np.broadcast_to(np.int64(1), self.num_events) if self.counts is None else self.counts

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        return self.levels + (self.spelling.levels if self.spelling else ())

    @property
    def has_further_contexts(self) -> bool:
        return not set(self.levels[0].given) <= {TAG[0]}

    @property
    def contexts(self) -> dict[Context, Indices]:
        return {COVARIATE[index]: covariate.ids for index, covariate in enumerate(self.covariates)}

    def of_events(self, events: NDArray, tokens: NDArray) -> "Observation":
        """Return the observation with only these events, now at these tokens."""
        return replace(
            self,
            listed_tokens=tokens.astype(np.int32),
            values=None if self.values is None else self.values[events],
            covariates=tuple(
                replace(covariate, ids=covariate.ids[events]) for covariate in self.covariates
            ),
        )


@dataclass(frozen=True, eq=False)
class Structure(Hierarchy):
    """The collapsed sites that depend on the classes alone.

    A unit is an entry of the latent site of the tags: a token, or tokens that are tied to one tag.
    Each chain lists its most specific level first.
    """

    corpus: Corpus
    num_tags: int
    transitions: tuple[Level, ...]  # none if there is no tag sequence
    words: Observation | None  # of the corpus's own words
    features: tuple[Observation, ...] = ()  # all others
    ties: Indices | None = None  # [tokens] the unit of each, unless each is its own
    truncated: bool = field(default=False, kw_only=True)
    left_out: tuple[str, ...] = field(default=(), kw_only=True)  # the other sites and layers
    spells: bool = field(default=False, kw_only=True)  # whether a stand-in for the words should

    @property
    def observations(self) -> tuple[Observation, ...]:
        return (self.words, *self.features) if self.words else self.features

    @cached_property
    def levels(self) -> tuple[Level, ...]:  # type: ignore[override]
        return (
            *self.transitions,
            *(level for observation in self.observations for level in observation.hierarchy),
        )

    @property
    def is_plain(self) -> bool:
        """Whether no observation is given more than its own tag."""
        return not any(observation.has_further_contexts for observation in self.observations)

    @cached_property
    def units(self) -> Indices:
        """[tokens] the unit of each."""
        return counting(len(self.corpus.words)) if self.ties is None else self.ties

    @cached_property
    def first_tokens(self) -> Indices:
        """[units] the first token of each."""
        return self.units if self.ties is None else first_of_each(self.ties)

    @cached_property
    def ties_each_word(self) -> bool:
        """Whether all tokens of a word are in one unit."""
        return self.unit_of_word is not None

    @cached_property
    def unit_of_word(self) -> Indices | None:
        """[word types] the unit of each word, or None unless the program ties all its tokens."""
        return None if self.ties is None else as_table(self.ties, self.corpus.words)

    @cached_property
    def first_of_word(self) -> Indices:
        """[word types] the first token of each."""
        return first_of_each(self.corpus.words)

    def as_hmm(self) -> "Structure":
        """Return the structure with stand-ins for transitions or word emissions that it lacks."""
        if self.transitions and self.words:
            return self
        bigram = (Level("stand-in bigram", (TAG[-1],), False), Level("stand-in unigram", (), False))
        corpus, emission = self.corpus, (Level("stand-in emission", (TAG[0],), False),)
        characters = (
            Level("stand-in character bigram", (CHAR[-1], TAG[0]), False),
            Level("stand-in character", (TAG[0],), False),
        )
        spelling = SpellingModel(characters, False, corpus.vocabulary) if self.spells else None
        words = Observation("", emission, None, corpus.words, len(corpus.vocabulary), spelling)
        return replace(self, transitions=self.transitions or bigram, words=self.words or words)

    def measures(
        self, hyperparameters: NDArray, counts: Sequence[DishCounts] = ()
    ) -> list[PitmanYor]:
        """Build the measure of the sequence, if any, and of each observation.

        counts: of each level.
        """
        by_level = self.by_name(np.array(hyperparameters, float))
        counts_of = dict(zip(self.hyper_groups, counts, strict=False))

        def stack(levels: Sequence[Level], base: Measure) -> PitmanYor:
            (name, given, _, per, *_), *below = levels
            a, b = by_level[name].T if per else by_level[name][0].tolist()
            base = stack(below, base) if below else base
            return PitmanYor(name, base, given, a, b, counts_of.get(name), per)

        def measure(observation: Observation) -> PitmanYor:
            if observation.values is None:
                return stack(observation.levels, uniform_tags(self.num_tags))
            corpus = self.corpus if observation is self.words else None
            if observation.spelling is None:
                return stack(observation.levels, Uniform("words", observation.num_values, corpus))
            empty = np.empty(0, np.int32)
            spelled = corpus or Corpus(observation.spelling.vocabulary, empty, self.corpus.lengths)
            characters = stack(observation.spelling.levels, uniform_chars(spelled))
            return stack(observation.levels, Spelled(characters, observation.spelling.reverse))

        sequence = (
            [stack(self.transitions, uniform_tags(self.num_tags))] if self.transitions else []
        )
        return [*sequence, *map(measure, self.observations)]

    def of_part(self, part: Corpus, tokens: NDArray) -> tuple["Structure", NDArray]:
        """Restrict the structure to some sentences. Also returns the old number of each new unit.

        tokens: [the part's tokens] their places in the whole.
        """
        units, index = np.unique(self.units[tokens], return_inverse=True)
        place, first = np.full(len(self.units), -1), np.full(len(self.first_tokens), -1)
        place[tokens], first[units] = np.arange(len(tokens)), first_of_each(index)

        def within(observation: Observation) -> Observation:
            # An observation that is not made at each token lasts as long as its unit.
            is_of_tokens = observation.num_events == len(place)
            new = (
                place[observation.tokens] if is_of_tokens else first[self.units[observation.tokens]]
            )
            return observation.of_events(np.flatnonzero(new >= 0), new[new >= 0])

        words = self.words and replace(
            within(self.words),
            values=part.words,
            num_values=len(part.vocabulary),
            spelling=self.words.spelling
            and self.words.spelling._replace(vocabulary=part.vocabulary),
        )
        features = tuple(feature for feature in map(within, self.features) if feature.num_events)
        ties = None if self.ties is None else index.astype(np.int32)
        return replace(self, corpus=part, words=words, features=features, ties=ties), units

    def fingerprint(self) -> int:
        """Return 31 bits that tell it from others. Checkpoints hold them, so they must stay."""
        levels = ", ".join(
            f"Level(name={name!a}, given={given}, dirichlet={dirichlet})"
            for name, given, dirichlet, *_ in self.levels
        )
        reverse = bool(self.words and self.words.spelling and self.words.spelling.reverse)
        checksum = zlib.crc32(f"(({levels}), {reverse}, {self.corpus.vocabulary!a})".encode())
        for array in self._data():
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        return checksum >> 1

    def is_like(self, other: "Structure") -> bool:
        """Tell whether it has a saved one's measures and observations, and leaves out as much."""
        levels = [
            [(level.name, level.given) for level in structure.levels] for structure in (self, other)
        ]
        pairs = zip_longest(self._data(), other._data())
        is_same = levels[0] == levels[1] and {*self.left_out} >= {*other.left_out}
        return is_same and all(np.array_equal(*pair) for pair in pairs)

    def values_by_word(self, observation: Observation) -> Indices | None:
        """Return [word types] the value of each, if every token observes a function of its word."""
        words = self.corpus.words
        if observation.values is None or not observation.is_at_each_of(len(words)):
            return None
        by_word = as_table(observation.values, words)
        unused = len(self.corpus.vocabulary) - len(self.first_of_word)
        return None if by_word is None else np.pad(by_word.astype(np.int32), (0, unused))

    def counted(self, observation: Observation) -> Observation:
        """Merge an observation's events by word, if they are equal while the word has one tag."""
        if (
            observation.has_further_contexts
            or (by_word := self.values_by_word(observation)) is None
        ):
            return observation
        words = np.flatnonzero(counts := self.corpus.frequencies)
        tokens, values = self.first_of_word[words], by_word[words]
        return replace(observation, listed_tokens=tokens, values=values, counts=counts[words])

    def _data(self) -> Iterator[NDArray]:
        """Yield the arrays that identify the text and what is observed of it."""
        yield from (self.corpus.words, self.corpus.lengths)
        for observation in self.features:
            by_word = self.values_by_word(observation)
            parts = (observation.tokens, observation.values) if by_word is None else (by_word,)
            yield from (part for part in parts if part is not None)
        for observation in self.observations:
            yield from observation.contexts.values()
        if self.ties is not None:
            yield self.ties
