"""Declaring a random measure in a program, with its hyperparameters as ordinary sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.context import CHAR, TAG, Context
from ppl_pos.measures.hierarchy import Measure, Outcome, PitmanYor, Spelled
from ppl_pos.measures.library import dist, is_distribution, sample

_CONTEXTS: dict[Outcome, tuple[Context, ...]] = {
    "tags": (TAG[-3], TAG[-2], TAG[-1]),
    "words": (TAG[0],),
    "characters": (TAG[0], CHAR[-2], CHAR[-1]),
}


def pitman_yor(
    name: str,
    base: Measure,
    given: Sequence[Context] = (),
    *,
    discount: Any = None,
    concentration: Any = None,
) -> PitmanYor:
    """Declare a Pitman-Yor measure for each value of the context `given`, all drawn around `base`.

    Args:
        name: The measure's name. Its sites are `<name>_discount` and `<name>_concentration`.
        base: A uniform distribution, `spelled_by(...)`, or another measure to back off to.
        given: The context, such as `[TAG[-1]]` for the previous tag. It must include the base's.
        discount: A value in [0, 1), or a prior for one. By default Beta(1, 1).
        concentration: A positive value, or a prior for one. By default Gamma(10, rate=10).

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos.measures import TAG, pitman_yor, uniform_tags
        >>> with handlers.seed(rng_seed=0), handlers.trace() as sites:
        ...     unigram = pitman_yor("unigram", uniform_tags(3), discount=0.0)
        ...     bigram = pitman_yor("bigram", base=unigram, given=[TAG[-1]])
        >>> list(sites)
        ['unigram_concentration', 'bigram_discount', 'bigram_concentration']
    """
    _check_measure(name, base, given)
    if discount is None:
        discount = dist.Beta(1.0, 1.0)
    if concentration is None:
        concentration = dist.Gamma(10.0, rate=10.0)
    return PitmanYor(
        name,
        base,
        tuple(sorted(set(given))),
        _hyperparameter(f"{name}_discount", discount),
        _hyperparameter(f"{name}_concentration", concentration),
    )


def _hyperparameter(site: str, value_or_prior: Any) -> Any:
    value = sample(site, value_or_prior) if is_distribution(value_or_prior) else value_or_prior
    if shape := tuple(np.shape(value)):
        raise UnsupportedProgramError(
            f"'{site}' has shape {shape}: a measure has one scalar for all its contexts"
        )
    return value


def _check_measure(name: str, base: Measure, given: Sequence[Context]) -> None:
    if not isinstance(base, Measure):
        raise UnsupportedProgramError(
            f"measure '{name}': the base must come from uniform_tags, uniform_words, "
            f"uniform_chars, spelled_by or pitman_yor, and is a {type(base).__name__}"
        )
    if not isinstance(given, Sequence):
        raise UnsupportedProgramError(f"measure '{name}': given takes a list, as in [{given}]")
    for context in given:
        if context not in _CONTEXTS[base.over]:
            raise UnsupportedProgramError(
                f"measure '{name}' is given {context}, but a measure over {base.over} can be "
                f"given only {list(_CONTEXTS[base.over])}"
            )
    below = base.characters if isinstance(base, Spelled) else base
    if isinstance(below, PitmanYor):
        for context in below.given:
            if context in _CONTEXTS[base.over] and context not in given:
                raise UnsupportedProgramError(
                    f"measure '{name}' must be given {context}, as its base '{below.name}' is"
                )
