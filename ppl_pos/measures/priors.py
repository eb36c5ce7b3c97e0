"""Declaring a random measure in a program, with its hyperparameters as ordinary sites."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.context import Context
from ppl_pos.measures.declaring import checked_measure, checked_mixture
from ppl_pos.measures.hierarchy import Measure, Mixture, PitmanYor
from ppl_pos.measures.library import (
    dist,
    in_pyro,
    is_distribution,
    is_running,
    sample,
    warn_if_vectorized,
)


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
        base: A uniform distribution, `spelled_by(...)`, a `mixture`, or another measure to back off
            to.
        given: The context, which must determine the base's. It can hold tags such as `TAG[-1]`,
            functions of them such as `TAG[0].map(table)`, and covariates. A covariate is a `Corpus`
            or an array with a value for each draw, and can be computed from latent sites.
        discount: A value in [0, 1), or a prior for one. By default Beta(1, 1).
        concentration: A positive value, or a prior for one. By default Gamma(10, rate=10).
        per: If the discount or the concentration is an array, the entry of `given` that indexes it,
            or a function of a tag there. By default the nearest tag.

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

    def hyperparameters() -> tuple[Any, Any]:
        a = dist.Beta(1.0, 1.0) if discount is None else discount
        b = dist.Gamma(10.0, rate=10.0) if concentration is None else concentration
        return _hyperparameter(f"{name}_discount", a), _hyperparameter(f"{name}_concentration", b)

    measure = checked_measure(name, base, given, per, hyperparameters)
    measure.identity.draws = [] if is_running() else None
    return measure


def mixture(name: str, components: Sequence[Measure | Context], weights: Any = None) -> Mixture:
    """Declare a base that draws from one of several components, chosen anew for each draw.

    Args:
        name: The mixture's name. If its weights have a prior, their site is `<name>_weights`.
        components: Measures or bases over the same outcomes. Over tags, one can be an earlier tag
            such as `TAG[-1]`, which is then drawn again.
        weights: A positive number for each component, or a prior for all of them. They are divided
            by their sum. By default a flat Dirichlet.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos.measures import TAG, mixture, pitman_yor, uniform_tags
        >>> with handlers.seed(rng_seed=0), handlers.trace() as sites:
        ...     sticky = mixture("sticky", [uniform_tags(3), TAG[-1]])
        ...     bigram = pitman_yor("bigram", sticky, [TAG[-1]], discount=0.0, concentration=1.0)
        >>> list(sites)
        ['sticky_weights']
    """

    def drawn(count: int) -> Any:
        ones = sys.modules["torch"].ones(count) if in_pyro() else np.ones(count)
        prior = dist.Dirichlet(ones) if weights is None else weights
        return sample(f"{name}_weights", prior) if is_distribution(prior) else prior

    return checked_mixture(name, components, drawn)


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
