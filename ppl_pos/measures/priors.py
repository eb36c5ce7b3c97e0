"""Declaring a random measure in a program, with its hyperparameters as ordinary sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.context import CHAR, COVARIATE, TAG, Context, Covariate
from ppl_pos.measures.hierarchy import Measure, Outcome, PitmanYor, Spelled
from ppl_pos.measures.library import dist, is_distribution, sample, warn_if_vectorized

_CONTEXTS: dict[Outcome, tuple[Context, ...]] = {
    "tags": (TAG[-3], TAG[-2], TAG[-1]),
    "words": (TAG[-1], TAG[0]),
    "characters": (TAG[0], CHAR[-2], CHAR[-1]),
}


def pitman_yor(
    name: str,
    base: Measure,
    given: Sequence[Context | Corpus | np.ndarray] = (),
    *,
    discount: Any = None,
    concentration: Any = None,
    per: Context | Corpus | np.ndarray | None = None,
) -> PitmanYor:
    """Declare a Pitman-Yor measure for each value of the context `given`, all drawn around `base`.

    Args:
        name: The measure's name. Its sites are `<name>_discount` and `<name>_concentration`.
        base: A uniform distribution, `spelled_by(...)`, or another measure to back off to.
        given: The context, such as `[TAG[-1]]` for the previous tag. It must include the base's.
            Over words, it can also hold a `Corpus` or an array with a value for each observation.
        discount: A value in [0, 1), or a prior for one. By default Beta(1, 1).
        concentration: A positive value, or a prior for one. By default Gamma(10, rate=10).
        per: If the discount or the concentration is an array, the entry of `given` that indexes it.
            By default the nearest tag.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos.measures import TAG, pitman_yor, uniform_tags
        >>> with handlers.seed(rng_seed=0), handlers.trace() as sites:
        ...     unigram = pitman_yor("unigram", uniform_tags(3), discount=0.0)
        ...     bigram = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
        >>> list(sites)
        ['unigram_concentration', 'bigram_discount', 'bigram_concentration']
    """
    warn_if_vectorized()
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
    if discount is None:
        discount = dist.Beta(1.0, 1.0)
    if concentration is None:
        concentration = dist.Gamma(10.0, rate=10.0)
    discount = _hyperparameter(f"{name}_discount", discount)
    concentration = _hyperparameter(f"{name}_concentration", concentration)
    asked = None if per is None else _as_context(name, per, covariates)
    shapes = {tuple(np.shape(discount)), tuple(np.shape(concentration))} - {()}
    index = _index_of_hyperparameters(name, shapes, contexts, asked)
    return PitmanYor(name, base, contexts, discount, concentration, None, index, tuple(covariates))


def _hyperparameter(site: str, value: Any) -> Any:
    if is_distribution(value):
        return sample(site, value)
    if isinstance(value, str | Context) or callable(value):
        raise UnsupportedProgramError(
            f"'{site}' takes a number, an array or a prior, not {value!r}"
        )
    try:
        return np.asarray(value, float) if isinstance(value, list | tuple) else value
    except (TypeError, ValueError):
        raise UnsupportedProgramError(f"'{site}' is a list: stack it into one array") from None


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
