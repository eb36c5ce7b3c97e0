"""Checking a measure's base and contexts, as a program or a saved run declares them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.context import CHAR, COVARIATE, TAG, Context, Covariate
from ppl_pos.measures.hierarchy import Measure, Outcome, PitmanYor, Spelled

_CONTEXTS: dict[Outcome, tuple[Context, ...]] = {
    "tags": (TAG[-3], TAG[-2], TAG[-1]),
    "words": (TAG[-1], TAG[0]),
    "characters": (TAG[0], CHAR[-2], CHAR[-1]),
}


def checked_measure(
    name: str, base: Measure, given: Any, per: Any, hyperparameters: Callable[[], tuple[Any, Any]]
) -> PitmanYor:
    """hyperparameters: draws the discount and the concentration, once the contexts are checked."""
    if not isinstance(base, Measure):
        raise UnsupportedProgramError(
            f"measure '{name}': the base must come from uniform_tags, uniform_words, "
            f"uniform_chars, spelled_by or pitman_yor, and is a {type(base).__name__}"
        )
    if not isinstance(given, Sequence) or isinstance(given, str):
        example = given if isinstance(given, Context) else "TAG[0], corpus.covariate('document')"
        raise UnsupportedProgramError(f"measure '{name}': given takes a list, as in [{example}]")
    covariates = list(base.covariates if isinstance(base, PitmanYor) else ())
    contexts = tuple(sorted({_as_context(name, part, covariates) for part in given}))
    _check_contexts(name, base, contexts)
    discount, concentration = hyperparameters()
    asked = None if per is None else _as_context(name, per, covariates)
    shapes = {tuple(np.shape(discount)), tuple(np.shape(concentration))} - {()}
    index = _index_of_hyperparameters(name, shapes, contexts, asked)
    return PitmanYor(name, base, contexts, discount, concentration, None, index, tuple(covariates))


def _as_context(name: str, part: Any, covariates: list[Covariate]) -> Context:
    """A covariate is known by its values, and is added to the list if it is new."""
    if isinstance(part, Context):
        return part
    covariate = _as_covariate(name, part)
    same = [np.array_equal(known.ids, covariate.ids) for known in covariates]
    if not any(same):
        covariates.append(covariate)
    return COVARIATE[[*same, True].index(True)]


def _as_covariate(name: str, part: Any) -> Covariate:
    if isinstance(part, Corpus):
        return Covariate(part.words, len(part.vocabulary), part._covariate_name)
    try:
        values = np.asarray(part)
    except TypeError:  # it is traced
        values = np.empty(0)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "biuUO":
        raise UnsupportedProgramError(
            f"measure '{name}' is given a {type(part).__name__} that is no context. Write TAG[0] "
            "or TAG[-1] for a tag. For a covariate, give a Corpus such as "
            "corpus.covariate('document'), or a NumPy array of integers or strings with a value "
            "for each observation; put real numbers into bins"
        )
    if values.dtype.kind in "UO" or not 0 <= values.min() <= values.max() < 2**31:
        ids = {value: index for index, value in enumerate(dict.fromkeys(values.tolist()))}
        values = np.array([ids[value] for value in values.tolist()])
    return Covariate(values.astype(np.int32), int(values.max()) + 1)


def _check_contexts(name: str, base: Measure, given: Sequence[Context]) -> None:
    def is_possible(context: Context) -> bool:
        is_covariate = context.sequence == COVARIATE.name
        return base.over == "words" if is_covariate else context in _CONTEXTS[base.over]

    for context in given:
        if not is_possible(context):
            raise UnsupportedProgramError(
                f"measure '{name}' is given {_describe(context)}, but a measure over {base.over} "
                f"can be given only {list(_CONTEXTS[base.over])}"
                + " and covariates"
                * (base.over == "words")
            )
    below = base.characters if isinstance(base, Spelled) else base
    if isinstance(below, PitmanYor):
        for context in filter(is_possible, below.given):
            if context not in given:
                raise UnsupportedProgramError(
                    f"measure '{name}' must be given {_describe(context)}, as its base "
                    f"'{below.name}' is"
                )


def _index_of_hyperparameters(
    name: str, shapes: set[tuple[int, ...]], given: Sequence[Context], asked: Context | None
) -> Context | None:
    """shapes: those of the hyperparameters that are arrays."""
    if not shapes and asked is None:
        return None
    possible = [context for context in given if context.sequence != CHAR.name]
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise UnsupportedProgramError(
            f"measure '{name}' takes hyperparameters that are scalars, or with `per` vectors of "
            f"one length, as from dist.Beta(1.0, 1.0).expand([num_tags]); the arrays here have "
            f"the shapes {sorted(shapes)}"
        )
    if not possible or asked not in (None, *possible):
        raise UnsupportedProgramError(
            f"measure '{name}' has {min(shapes)[0]} values of a hyperparameter, so `per` must be "
            "a tag or a covariate that the measure is given"
        )
    return asked or possible[-1]


def _describe(context: Context) -> str:
    return "a covariate" if context.sequence == COVARIATE.name else repr(context)
