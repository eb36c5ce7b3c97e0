"""Reading the trace of any program. It has NumPyro's layout, under Pyro too."""

import threading
from typing import Any, TypeAlias

import jax

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.measures.token_sites import CollapsedSite

Site: TypeAlias = dict[str, Any]
Trace: TypeAlias = dict[str, Site]
Values: TypeAlias = dict[str, jax.Array]

TRACING = threading.RLock()
"""NumPyro and Pyro each have one stack of handlers for all threads, so one may run a program."""


SAMPLED = "_ppl_pos_sampled"
"""An attribute of the tensors of a Pyro program that stand where a NumPyro program has tracers."""


def is_sampled(value: object) -> bool:
    """Whether, while a program is read, a value depends on a latent site."""
    return isinstance(value, jax.core.Tracer) or hasattr(value, SAMPLED)


def underlying(site: Site) -> Any:
    """The site's distribution, without any mask or expansion."""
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
    """The sites with this kind of distribution, each of which must count once and in full."""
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
    """The log density of each site that the core does not handle, not yet summed."""
    return {
        name: site["fn"].log_prob(site["value"]) * _scale(site)
        for name, site in trace.items()
        if site["type"] == "sample" and not isinstance(site["fn"], CollapsedSite)
    }


def _scale(site: Site) -> Any:
    return 1.0 if site["scale"] is None else site["scale"]
