"""Reading the trace of any program, and checking the init strategies that go site by site.

A trace has NumPyro's layout, under Pyro too.
"""

import os
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from traceback import extract_tb
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.measures.token_sites import CollapsedSite
from ppl_pos.runtime.user_code import describe

if TYPE_CHECKING:
    import jax

Site: TypeAlias = dict[str, Any]
Trace: TypeAlias = dict[str, Site]
Values: TypeAlias = dict[str, "jax.Array"]

TRACING = threading.RLock()
"""NumPyro and Pyro each have one stack of handlers for all threads, so one may run a program."""


_LIBRARIES = ("jax", "numpy", "numpyro", "ppl_pos", "pyro", "torch")

SAMPLED = "_ppl_pos_sampled"
"""An attribute of the tensors of a Pyro program that stand where a NumPyro program has tracers."""


def is_sampled(value: object) -> bool:
    """Tell whether, while a program is read, a value depends on a latent site."""
    library = sys.modules.get("jax")  # a saved run is read without it
    return bool(library and isinstance(value, library.core.Tracer)) or hasattr(value, SAMPLED)


def underlying(site: Site) -> Any:
    """Return a site's distribution, without any mask or expansion."""
    distribution: Any = site.get("fn")
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return distribution


def refused(site: str, fault: str, supported: str) -> UnsupportedProgramError:
    return UnsupportedProgramError(f"site '{site}' {fault}. {supported}")


def check_any_site(site: Site, supported: str) -> None:
    """Refuse what no way of fitting supports."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise refused(site["name"], "is a subsampled plate", supported)


def sites_of_kind(trace: Trace, kind: Any, supported: str, required: bool = True) -> list[Site]:
    """List the sites with this kind of distribution, and refuse any that is masked or scaled."""
    found = [site for site in trace.values() if isinstance(underlying(site), kind)]
    for site in found:
        wrapped = kind not in type(site["fn"]).__bases__
        if wrapped or site["cond_indep_stack"] or site["scale"] is not None:
            fault = (
                "is masked, scaled, subclassed or inside a plate, but must stand alone and whole"
            )
            raise refused(site["name"], fault, supported)
        if site["kwargs"].get("sample_shape"):
            raise refused(site["name"], "has a sample shape", supported)
    if required and not found:
        raise UnsupportedProgramError(f"the program has no {kind.public_name} site. {supported}")
    return found


def log_densities(trace: dict[str, Site]) -> Values:
    """Return the log density of each site that is not collapsed, not yet summed."""
    return {
        name: log_prob(site, site["value"]) * (1.0 if site["scale"] is None else site["scale"])
        for name, site in trace.items()
        if site["type"] == "sample" and not isinstance(underlying(site), CollapsedSite)
    }


def log_prob(site: Site, value: Any) -> Any:
    """Call a site's `log_prob`. If the shapes disagree, name the site, as the libraries do not."""
    try:
        return site["fn"].log_prob(value)
    except (TypeError, ValueError, RuntimeError) as error:
        ours, theirs = tuple(site["fn"].shape()), tuple(np.shape(value))
        if all(
            1 in pair or pair[0] == pair[1] for pair in zip(ours[::-1], theirs[::-1], strict=False)
        ):
            raise
        raise UnsupportedProgramError(
            f"site '{site['name']}' observes an array of shape {theirs}, but its distribution has "
            f"the shape {ours}. To go from words to tokens, index with corpus.words"
        ) from error


def users_line(error: BaseException) -> str:
    """Return the last line of the program that an error passed through, as " (FILE, line N)"."""
    folders = tuple(
        str(Path(sys.modules[name].__file__ or "").parent) + os.sep
        for name in _LIBRARIES
        if name in sys.modules
    )
    frames = [
        frame for frame in extract_tb(error.__traceback__) if not frame.filename.startswith(folders)
    ]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""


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
