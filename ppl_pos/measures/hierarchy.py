"""Random measures as plain descriptions. Nothing is drawn here: a kernel integrates them out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.measures.context import COVARIATE, MARK, Context, Covariate

Outcome: TypeAlias = Literal["tags", "words", "characters"]


@dataclass(frozen=True, eq=False)
class Uniform:
    """The fixed distribution at the root of a chain of measures."""

    over: Outcome
    size: int
    corpus: Corpus | None = None
    truncated: bool = False  # whether its tags stand in for infinitely many


@dataclass(frozen=True, eq=False)
class Spelled:
    """The distribution over words that draws each character, then an end mark, from a measure."""

    characters: "PitmanYor"
    reverse: bool
    over: Outcome = "words"


@dataclass(frozen=True, eq=False)
class Mixture:
    """The distribution that picks one of its components by weight, and draws from that."""

    components: tuple["MixtureComponent", ...]

    @property
    def over(self) -> Outcome:
        return self.components[0].over


@dataclass(frozen=True, eq=False)
class PointMass:
    """The distribution that always draws an earlier tag again."""

    context: Context
    over: Outcome = "tags"


class MeasureIdentity:
    """What a measure shares with its copies.

    While a program runs, it lists the calls of the sites that have drawn from the measure.
    """

    def __init__(self) -> None:
        self.draws: list | None = None


class DishCounts(NamedTuple):
    """The customers and tables of a fitted measure. Each array is [dishes with customers]."""

    keys: dict[Context, NDArray[np.int32]]  # the value of each context, and of OUTCOME
    customers: NDArray[np.int32]
    tables: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class PitmanYor:
    """G_c ~ PY(discount, concentration, base), independently for each value c of `given`."""

    name: str
    base: "Measure"
    given: tuple[Context, ...]
    discount: Any
    concentration: Any
    counts: DishCounts | None = None  # if given, the measure is the posterior after them
    per: Context | None = None  # the context for each value of which there are hyperparameters
    covariates: tuple[Covariate, ...] = ()  # those of its base, and then its own
    identity: MeasureIdentity = field(default_factory=MeasureIdentity)

    @property
    def num_hyper_groups(self) -> int:
        """How many discounts and concentrations it has: one, or one for each value of `per`."""
        return max((*np.shape(self.discount), *np.shape(self.concentration)), default=1)

    @property
    def hyperparameters(self) -> NDArray[np.float64]:
        """[hyper groups, 2] its discounts and concentrations, which must be concrete."""
        return np.column_stack(np.broadcast_arrays(self.discount, self.concentration)).astype(float)

    def hyperparameters_at(self, context: Mapping[Context, Any]) -> tuple[Any, Any]:
        """Return the discount and concentration in a context, or their means for an unseen one."""
        if self.per is None:
            return self.discount, self.concentration
        hyperparameters, value = self.hyperparameters, context.get(self.per, MARK)
        if self.per.sequence == COVARIATE.name:
            value = np.minimum(value, len(hyperparameters))
            hyperparameters = np.vstack([hyperparameters, hyperparameters.mean(axis=0)])
        return hyperparameters[value, 0], hyperparameters[value, 1]

    @property
    def over(self) -> Outcome:
        return self.base.over

    @property
    def chain(self) -> tuple["PitmanYor", ...]:
        """This measure and those that it backs off to, in that order."""
        return (self, *self.base.chain) if isinstance(self.base, PitmanYor) else (self,)

    @property
    def root_base(self) -> Uniform | Spelled | Mixture | PointMass:
        """The base of the last measure in the chain, where backing off ends."""
        return self.base.root_base if isinstance(self.base, PitmanYor) else self.base

    @property
    def hierarchy(self) -> tuple["PitmanYor", ...]:
        """This measure and all below it, with characters and a mixture's components, each once."""
        return distinct(
            [self, *(level for top in measures_in(self.base) for level in top.hierarchy)]
        )

    @property
    def uniform(self) -> Uniform:
        """The first uniform distribution under it all, through any spelling or mixture."""
        return next(level.base for level in self.hierarchy if isinstance(level.base, Uniform))

    @property
    def computed(self) -> list[Covariate]:
        """The covariates of its hierarchy whose values are the library's arrays."""
        listed = (
            covariate
            for level in self.hierarchy
            for covariate in level.covariates
            if not covariate.size
        )
        return list(dict.fromkeys(listed))

    def with_values(
        self, hyperparameters: NDArray, computed: Iterable[NDArray] = ()
    ) -> "PitmanYor":
        """Return a copy with concrete hyperparameters and covariates.

        hyperparameters: [hyper groups of the hierarchy, 2].
        computed: the ids of each of its `computed`.
        """
        ends = np.cumsum([level.num_hyper_groups for level in self.hierarchy])
        identities = (level.identity for level in self.hierarchy)
        by_identity = dict(
            zip(identities, np.split(np.asarray(hyperparameters, float), ends), strict=False)
        )
        known = dict(zip(self.computed, (Covariate(ids, 1) for ids in computed), strict=True))

        def copy(measure: Any) -> Any:
            if isinstance(measure, Spelled):
                return replace(measure, characters=copy(measure.characters))
            if isinstance(measure, Mixture):
                return Mixture(tuple(map(copy, measure.components)))
            if not isinstance(measure, PitmanYor):
                return measure
            values = by_identity[measure.identity]
            a, b = values.T if measure.per else values[0].tolist()
            covariates = tuple(known.get(each, each) for each in measure.covariates)
            base = copy(measure.base)
            return replace(measure, base=base, discount=a, concentration=b, covariates=covariates)

        return copy(self)

    def with_covariates(self, covariates: tuple[Covariate, ...]) -> "PitmanYor":
        """Return a copy of a fitted chain, which has lost its covariates, with these."""
        base = self.base
        base = base.with_covariates(covariates) if isinstance(base, PitmanYor) else base
        return replace(self, base=base, covariates=covariates)


class MixtureComponent(PitmanYor):
    """One way through a mixture: a level at which each customer opens a table.

    Its weight stands in the place of a concentration, so it is sampled as hyperparameters are.
    """


Measure: TypeAlias = Uniform | Spelled | Mixture | PointMass | PitmanYor


def measures_in(base: Measure) -> tuple[PitmanYor, ...]:
    """Return the random measures that a draw from a base goes to next."""
    if isinstance(base, Mixture):
        return base.components
    if isinstance(base, Spelled):
        return (base.characters,)
    return (base,) if isinstance(base, PitmanYor) else ()


def distinct(measures: Iterable[PitmanYor]) -> tuple[PitmanYor, ...]:
    """Return the measures without repeats, where a copy counts as its original."""
    return tuple({measure.identity: measure for measure in measures}.values())


def uniform_tags(num_tags: int, *, truncated: bool = False) -> Uniform:
    """Return the uniform distribution over the tags and the sentence boundary.

    Args:
        num_tags: The number of tags, not counting the boundary.
        truncated: Whether that number only stands in for infinitely many. The sampler then warns
            if a draw uses them all.

    Examples:
        >>> from ppl_pos.measures import uniform_tags
        >>> uniform_tags(12).size
        13
    """
    if not isinstance(num_tags, Integral) or num_tags < 1:
        raise InputError(f"the number of tags must be a positive integer, not {num_tags!r}")
    return Uniform("tags", int(num_tags) + 1, truncated=truncated)


def uniform_words(corpus: Corpus) -> Uniform:
    """Return the uniform distribution over a corpus's distinct words.

    Args:
        corpus: The text whose vocabulary is used.

    Examples:
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.measures import uniform_words
        >>> uniform_words(Corpus.from_sentences([["the", "dog"], ["the", "cat"]])).size
        3
    """
    return Uniform("words", len(corpus._fitted_vocabulary), corpus)


def uniform_chars(corpus: Corpus) -> Uniform:
    """Return the uniform distribution over a corpus's characters and the end of a word.

    Args:
        corpus: The text whose alphabet is used.

    Examples:
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.measures import uniform_chars
        >>> uniform_chars(Corpus.from_sentences([["a", "cat"]])).size  # a, c, t and the end
        4
    """
    return Uniform("characters", len(set("".join(corpus._fitted_vocabulary))) + 1, corpus)


def spelled_by(characters: PitmanYor, *, reverse: bool = False) -> Spelled:
    """Return a base distribution over words that spells them one character at a time.

    Args:
        characters: A `pitman_yor` measure over characters.
        reverse: Whether to spell from the last character to the first.

    Examples:
        >>> from ppl_pos import Corpus, measures as m
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> char = m.pitman_yor("char", m.uniform_chars(corpus), discount=0.5, concentration=1.0)
        >>> m.spelled_by(char, reverse=True).reverse
        True
    """
    require_random(characters, "characters", "spelled_by")
    return Spelled(characters, reverse)


def require_random(measure: object, over: Outcome, user: str) -> None:
    if not isinstance(measure, PitmanYor):
        raise UnsupportedProgramError(
            f"{user} takes a measure made by pitman_yor, over {over}. To draw straight from a "
            "base, put one over it with discount=0.0 and concentration=1e9"
        )
    if measure.over != over:
        raise UnsupportedProgramError(
            f"{user} takes a measure over {over}, but '{measure.name}' is over {measure.over}"
        )
