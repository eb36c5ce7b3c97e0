"""Checking a measure's base and contexts, as a program or a saved run declares them."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.context import CHAR, COVARIATE, TAG, Context, Covariate
from ppl_pos.measures.hierarchy import (
    Measure,
    Mixture,
    MixtureComponent,
    Outcome,
    PitmanYor,
    PointMass,
    Uniform,
    measures_in,
)

_POSSIBLE: dict[Outcome, str] = {
    "tags": "earlier tags, such as TAG[-1], and covariates",
    "words": "tags, such as TAG[0], and covariates",
    "characters": "TAG[0], CHAR[-1] and CHAR[-2]",
}
_BASES = "uniform_tags, uniform_words, uniform_chars, spelled_by, mixture or pitman_yor"


def checked_measure(
    name: str, base: Measure, given: Any, per: Any, hyperparameters: Callable[[], tuple[Any, Any]]
) -> PitmanYor:
    """Build a Pitman-Yor measure, or refuse a base or contexts that do not fit together.

    hyperparameters: draws the discount and the concentration, once the contexts are checked.
    """
    if not isinstance(base, Measure):
        raise UnsupportedProgramError(
            f"measure '{name}': the base must come from {_BASES}, and is a {type(base).__name__}"
        )
    if not isinstance(given, Sequence) or isinstance(given, str):
        example = given if isinstance(given, Context) else "TAG[0], corpus.covariate('document')"
        raise UnsupportedProgramError(f"measure '{name}': given takes a list, as in [{example}]")
    covariates = list(base.covariates if isinstance(base, PitmanYor) else ())
    declared = {_as_context(name, part, covariates, base.over) for part in given}
    contexts = tuple(sorted(declared | _implied(name, base, declared, covariates)))
    discount, concentration = hyperparameters()
    asked = None if per is None else _as_context(name, per, covariates, base.over)
    shapes = {tuple(np.shape(discount)), tuple(np.shape(concentration))} - {()}
    index = _index_of_hyperparameters(name, shapes, contexts, asked)
    return PitmanYor(name, base, contexts, discount, concentration, None, index, tuple(covariates))


def checked_mixture(name: str, components: Any, weights: Callable[[int], Any]) -> Mixture:
    """Build a mixture, or refuse components that are not over the same outcomes.

    weights: draws so many weights, once the components are checked.
    """
    listed = components if isinstance(components, Sequence) else []
    bases = [PointMass(part) if isinstance(part, Context) else part for part in listed]
    if len(bases) < 2 or not all(isinstance(base, Measure) for base in bases):
        raise UnsupportedProgramError(
            f"mixture '{name}' takes a list of two or more components, from {_BASES}"
        )
    for context in (base.context for base in bases if isinstance(base, PointMass)):
        if context.steps or not _is_possible(context, "tags") or context.sequence != TAG.name:
            fault = f"can repeat an earlier tag, such as TAG[-1], but not {context}"
            raise UnsupportedProgramError(f"mixture '{name}' {fault}")
    ranges = {_range_of(base) for base in bases if not isinstance(base, PointMass)}
    if len(ranges) != 1 or len({base.over for base in bases}) != 1:
        raise UnsupportedProgramError(
            f"mixture '{name}' needs components over the same tags, words or characters, of which "
            "one at least is a measure"
        )
    drawn = weights(len(bases))
    shape = (len(drawn),) if isinstance(drawn, list | tuple) else tuple(np.shape(drawn))
    if shape != (len(bases),):
        raise UnsupportedProgramError(
            f"mixture '{name}' needs {len(bases)} weights, which all contexts share, and has an "
            f"array in the shape {shape}"
        )
    shares = [drawn[index] for index in range(len(bases))]
    parts = enumerate(zip(bases, shares, strict=True))
    return Mixture(
        tuple(
            MixtureComponent(f"{name}[{i}]", base, (), 0.0, x / sum(shares))
            for i, (base, x) in parts
        )
    )


def _range_of(base: Any) -> object:
    """Return what tells the outcomes of one base from those of another."""
    while not isinstance(base, Uniform):
        base = next(
            level.base for level in measures_in(base) if not isinstance(level.base, PointMass)
        )
    return base.corpus.vocabulary if base.corpus else base.size


def _as_context(name: str, part: Any, covariates: list[Covariate], over: Outcome) -> Context:
    """Turn an entry of `given` into a context. A covariate with new values is added to the list."""
    if not isinstance(part, Context):
        covariate = part if isinstance(part, Covariate) else _as_covariate(name, part, over)
        same = [known.is_same(covariate) for known in covariates]
        if not any(same):
            covariates.append(covariate)
        part = COVARIATE[[*same, True].index(True)]
    if not _is_possible(part, over):
        raise UnsupportedProgramError(
            f"measure '{name}' is given {_describe(part)}, but a measure over {over} can be given "
            f"only {_POSSIBLE[over]}"
        )
    return part


def _as_covariate(name: str, part: Any, over: Outcome) -> Covariate:
    if isinstance(part, Corpus):
        ids, closing = dict(part._ids), None
        if over == "tags" and part._closing:
            closing = np.array([ids.setdefault(word, len(ids)) for word in part._closing()])
        return Covariate(part.words, len(ids), part._covariate_name, closing)
    jax, torch = sys.modules.get("jax"), sys.modules.get("torch")
    is_computed = isinstance(part, (jax.core.Tracer if jax else (), torch.Tensor if torch else ()))
    values = part if is_computed else np.asarray(part)
    if is_computed and values.ndim != 1:
        raise UnsupportedProgramError(
            f"measure '{name}' is given a latent array in the shape {tuple(values.shape)}, and "
            "needs a value for each draw: index it, as in styles[documents.words], or broadcast it"
        )
    if values.ndim != 1 or not len(values) or not (is_computed or values.dtype.kind in "biuUO"):
        raise UnsupportedProgramError(
            f"measure '{name}' is given a {type(part).__name__} that is no context. Write TAG[0] "
            "or TAG[-1] for a tag. For a covariate, give a Corpus such as "
            "corpus.covariate('document'), or an array of integers or strings with a value for "
            "each observation; put real numbers into bins"
        )
    return Covariate(part, 0) if is_computed else known_covariate(values)


def known_covariate(values: np.ndarray) -> Covariate:
    """Number the values, unless they can serve as ids."""
    if values.dtype.kind in "UO" or not 0 <= values.min() <= values.max() < 2**31:
        ids = {value: index for index, value in enumerate(dict.fromkeys(values.tolist()))}
        values = np.array([ids[value] for value in values.tolist()])
    return Covariate(values.astype(np.int32), int(values.max()) + 1)


def _is_possible(context: Context, over: Outcome) -> bool:
    if over == "characters":
        return context.unmapped in (TAG[0], CHAR[-1], CHAR[-2])
    if context.sequence == TAG.name:
        return over == "words" or context.offset < 0
    return context.sequence == COVARIATE.name


def _implied(
    name: str, base: Measure, given: set[Context], covariates: list[Covariate]
) -> set[Context]:
    """Refuse contexts that leave open one of the base's. Return the covariates that they imply."""
    ours = [covariate for index, covariate in enumerate(covariates) if COVARIATE[index] in given]
    implied = set()
    for below, part in _contexts_below(base):
        if isinstance(part, Context):
            is_met = not _is_possible(part, base.over) or any(c.determines(part) for c in given)
        elif is_met := any(covariate.determines(part) for covariate in ours):
            implied.add(_as_context(name, part, covariates, base.over))
        elif not part.size:  # a kernel compares it with the others
            is_met = any(not covariate.size for covariate in ours)
        if not is_met:
            raise UnsupportedProgramError(
                f"measure '{name}' must be given {_describe(part)}, as its base '{below}' is"
            )
    return implied


def _contexts_below(base: Measure) -> Iterator[tuple[str, Context | Covariate]]:
    """Yield what a base is given, with the name of the measure that is given it."""
    for level in measures_in(base):
        if isinstance(level.base, PointMass):
            yield level.name, level.base.context
        elif isinstance(level, MixtureComponent):
            yield from _contexts_below(level.base)
        for part in level.given:
            is_listed = part.sequence == COVARIATE.name and level.covariates
            yield level.name, level.covariates[part.offset] if is_listed else part


def _index_of_hyperparameters(
    name: str, shapes: set[tuple[int, ...]], given: Sequence[Context], asked: Context | None
) -> Context | None:
    """Return the context that indexes the hyperparameters, or None if they are scalars.

    shapes: those of the hyperparameters that are arrays.
    """
    if not shapes and asked is None:
        return None
    possible = [context for context in given if context.sequence != CHAR.name]
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise UnsupportedProgramError(
            f"measure '{name}' takes hyperparameters that are scalars, or with `per` vectors of "
            f"one length, as from dist.Beta(1.0, 1.0).expand([num_tags]); the arrays here have "
            f"the shapes {sorted(shapes)}"
        )
    if not any(asked is None or context.determines(asked) for context in possible):
        raise UnsupportedProgramError(
            f"measure '{name}' has {min(shapes)[0]} values of a hyperparameter, so `per` must be "
            "a tag or a covariate that the measure is given"
        )
    tags = [context for context in possible if context.sequence == TAG.name]
    return asked or min(tags, key=lambda context: abs(context.offset), default=possible[-1])


def _describe(context: Context | Covariate) -> str:
    is_covariate = isinstance(context, Covariate) or context.sequence == COVARIATE.name
    return "a covariate" if is_covariate else repr(context)
