"""Running a Pyro program into a trace with NumPyro's layout, so that one reader serves both."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import Transform, biject_to

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.traces import TRACING, Site, Trace, log_prob
from ppl_pos.measures.library import RefuseNumPyro
from ppl_pos.measures.token_sites import CollapsedSite, MarginalizedSite, TagsSite

Fill = Callable[[Site], Any]
"""Sees each site, and gives it a value or None."""


class _Recorder(Messenger):
    def __init__(self, fill: Fill) -> None:
        self.trace: Trace = {}
        self._fill = fill

    def _process_message(self, message: dict[str, Any]) -> None:
        if message["type"] not in ("sample", "param"):
            return
        name, site = message["name"], _as_site(message)
        if name in self.trace and site["type"] not in ("param", "plate"):
            raise UnsupportedProgramError(f"two sites are named '{name}'")
        self.trace[name] = site
        if (value := self._fill(site)) is not None:
            message["value"] = value

    def _postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "param"):
            self.trace[message["name"]]["value"] = message["value"]


def run(model: Callable[[], Any], fill: Fill) -> Trace:
    """Run a program, with values from `fill`, and return its trace.

    Validation is off, since a trial value outside a support is the sampler's to reject.
    """
    with TRACING, pyro.validation_enabled(False), RefuseNumPyro(), _Recorder(fill) as recorder:
        model()
    return recorder.trace


def _as_site(message: dict[str, Any]) -> Site:
    site, scale = dict(message), message["scale"]
    if site_is_subsample(message):
        fn, given = message["fn"], message["value"]
        size = fn.subsample_size if given is None else len(given)
        site |= {"type": "plate", "args": (fn.size, size)}
    elif message["infer"].get("_deterministic"):
        site["type"] = "deterministic"
    elif message["type"] == "sample" and message["args"]:
        site["kwargs"] = {"sample_shape": message["args"][0]}
    if message["mask"] is None and not torch.is_tensor(scale) and scale == 1:
        site["scale"] = None
    return site


def free_form(site: Site) -> tuple[Transform, torch.Size] | None:
    """Return the map from a latent site's unconstrained values and their shape, if it has any."""
    if not hasattr(site["fn"], "support") or site["fn"].support.is_discrete:
        return None
    transform = biject_to(site["fn"].support)
    shape = site["fn"].shape(torch.Size(site["kwargs"].get("sample_shape", ())))
    return transform, torch.Size(map(int, transform.inverse_shape(shape)))


def zero_tags(sequence: TagsSite) -> torch.Tensor:
    return torch.zeros(int(sequence.lengths.sum()), dtype=torch.long)


def log_densities(trace: Trace) -> dict[str, torch.Tensor]:
    """Return the elementwise log density of each site, except those over the tokens."""
    with TRACING, pyro.validation_enabled(False):
        return {
            name: _log_density(site)
            for name, site in trace.items()
            if site["type"] == "sample"
            and not isinstance(site["fn"], CollapsedSite | MarginalizedSite)
        }


def _log_density(site: Site) -> torch.Tensor:
    density = log_prob(site, torch.as_tensor(site["value"]))
    return scale_and_mask(density, 1.0 if site["scale"] is None else site["scale"], site["mask"])
