"""The init strategies of NumPyro and Pyro, such as `init_to_median`, which go site by site."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from ppl_pos.errors import InputError
from ppl_pos.runtime.user_code import describe


def named_values(strategy: Callable, library: str, latent: Collection[str]) -> Mapping[str, Any]:
    """Return the values of an `init_to_value`, and refuse a strategy of the other library."""
    function = strategy.func if isinstance(strategy, partial) else strategy
    owner = function.__module__.partition(".")[0]
    if owner in ("numpyro", "pyro") and owner != library:
        raise InputError(
            f"{describe(strategy)} is from {owner}, but the kernel runs under {library}"
        )
    values = getattr(strategy, "keywords", {}).get("values", {})
    for name in values.keys() - latent:
        raise InputError(f"{describe(strategy)} names '{name}', which is not a latent site")
    return values


def bad_start(site: str, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"the init strategy must give '{site}' a value inside its support, in the shape {shape}"
    )
