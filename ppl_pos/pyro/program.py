"""A Pyro program of random measures as a function of its continuous sites."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.distributions import Transform

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.program import Evaluation, check_start
from ppl_pos.inference.collapsed.sites import (
    check_site,
    measures_of,
    structure_of,
    tags_site_of,
    unsupported,
)
from ppl_pos.inference.traces import Sampled, Site, Trace
from ppl_pos.measures.token_sites import TagsSite
from ppl_pos.pyro.tensors import as_array, as_tensor
from ppl_pos.pyro.tracing import free_form, log_densities, run, zero_tags

_INTO_PYTHON = {
    "item",
    "tolist",
    "numpy",
    "__array__",
    "__bool__",
    "__float__",
    "__index__",
    "__int__",
}


class _LeftTorchError(Exception):
    pass


class _FromSites(Sampled, torch.Tensor):
    """torch keeps a subclass through every operation, which shows what depends on what."""

    @classmethod
    def __torch_function__(cls, function: Callable, *rest: Any, **named: Any) -> Any:
        if getattr(function, "__name__", "") in _INTO_PYTHON:
            raise _LeftTorchError
        return super().__torch_function__(function, *rest, **named)


class _FromTags(_FromSites):
    pass


class Program:
    """A model bound to its arguments, and checked to be one that the core can collapse.

    A point is one vector of all the continuous sites, unconstrained.
    """

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
        self.model, self.args, self._kwargs = model, args, kwargs
        self._dtype = torch.get_default_dtype()
        self.shapes: dict[str, torch.Size] = {}
        trace, densities = self._discover()
        self.structure, self.tags_site = structure_of(trace), tags_site_of(trace)["name"]
        if not isinstance(trace[self.tags_site]["value"], _FromTags):
            raise unsupported(self.tags_site, "is given a value")
        _reject_other_uses_of_tags(trace, densities)
        self._transforms = {name: trace[name]["transform"] for name in self.shapes}
        self.origin = as_array(torch.zeros(sum(shape.numel() for shape in self.shapes.values())))
        self._no_tags = torch.zeros((), dtype=torch.long).expand(len(self.structure.corpus.words))
        self._numbers = _recorded(
            partial(self._numbers_at, tags=self._no_tags), self._tensor(self.origin)
        )
        self._values = _recorded(self._values_at, self._tensor(self.origin), self._no_tags)
        self._reported = [n for n, s in trace.items() if n in self.shapes or _is_deterministic(s)]
        self._check_recording()
        start = self.evaluate(self.origin)
        self.first_hyperparameters = start.hyperparameters
        check_start(self.structure, start)

    def __reduce__(self) -> tuple:
        return Program, (self.model, self.args, self._kwargs)

    def evaluate(self, point: NDArray) -> Evaluation:
        numbers = self._numbers(self._tensor(point)).numpy()
        return Evaluation(numbers[0], numbers[1], numbers[2:].reshape(-1, 2))

    def probe(self) -> list[float]:
        """The program's numbers at one arbitrary point, which tell it from another."""
        log_prior, _, pairs = self.evaluate(np.random.default_rng(0).normal(size=self.origin.shape))
        return [float(log_prior), *pairs.ravel().tolist()]

    def constrain(self, point: NDArray, tags: NDArray) -> dict[str, NDArray]:
        """The continuous sites on their own scales, and the deterministic sites."""
        needed = len(self._reported) > len(self.shapes)
        ids = torch.from_numpy(tags.astype(np.int64)) if needed else self._no_tags
        _, *values = self._values(self._tensor(point), ids)
        return {name: as_array(v).copy() for name, v in zip(self._reported, values, strict=True)}

    def unravel(self, point: NDArray | torch.Tensor) -> dict[str, torch.Tensor]:
        parts = self._tensor(point).split([shape.numel() for shape in self.shapes.values()] or [0])
        return {n: part.view(s) for (n, s), part in zip(self.shapes.items(), parts, strict=False)}

    def transforms(self) -> dict[str, Transform]:
        """To the unconstrained scale, as Pyro's MCMC takes them."""
        for name, transform in self._transforms.items():
            if isinstance(transform(torch.zeros(self.shapes[name])), Sampled):
                fault = (
                    "has a support that depends on another site, which Pyro's MCMC cannot follow"
                )
                raise UnsupportedProgramError(f"site '{name}' {fault}: draw a share, and scale it")
        return {name: transform.inv for name, transform in self._transforms.items()}

    def _tensor(self, point: NDArray | torch.Tensor) -> torch.Tensor:
        return point if torch.is_tensor(point) else torch.from_numpy(point).to(self._dtype)

    def _discover(self) -> tuple[Trace, dict[str, torch.Tensor]]:
        latest = ""

        def fill(site: Site) -> torch.Tensor | None:
            nonlocal latest
            latest = site["name"]
            check_site(site)
            if site["type"] != "sample" or site["value"] is not None:
                return None
            if isinstance(site["fn"], TagsSite):
                return zero_tags(site["fn"]).as_subclass(_FromTags)
            if (form := free_form(site)) is None:
                raise unsupported(latest, "is discrete and not observed")
            site["transform"], self.shapes[latest] = form
            return site["transform"](torch.zeros(form[1]).as_subclass(_FromSites))

        try:
            trace = run(partial(self.model, *self.args, **self._kwargs), fill)
            return trace, log_densities(trace)
        except _LeftTorchError as error:
            fault = "is followed by a Python branch or NumPy call on a sampled value; use torch"
            raise unsupported(latest, fault) from error

    def _trace(self, point: torch.Tensor, tags: torch.Tensor) -> tuple[Trace, torch.Tensor]:
        values, log_jacobians = self.unravel(point), [torch.zeros(())]

        def fill(site: Site) -> torch.Tensor | None:
            if site["name"] not in values:
                return tags if site["name"] == self.tags_site else None
            free, (transform, _) = values[site["name"]], free_form(site)  # type: ignore[misc]
            value = transform(free)
            log_jacobians.append(transform.log_abs_det_jacobian(free, value).sum())
            return value

        return run(partial(self.model, *self.args, **self._kwargs), fill), sum(log_jacobians)

    def _numbers_at(self, point: torch.Tensor, tags: torch.Tensor) -> torch.Tensor:
        """An `Evaluation`, as one vector."""
        trace, log_jacobian = self._trace(point, tags)
        pairs = [x for level in measures_of(trace) for x in (level.discount, level.concentration)]
        numbers = [sum(log_densities(trace).values()), log_jacobian, *pairs]
        return torch.stack([as_tensor(number).to(self._dtype) for number in numbers]).detach()

    def _values_at(self, point: torch.Tensor, tags: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """The point comes first, since a recording needs an output."""
        trace, _ = self._trace(point, tags)
        sites = (s for name, s in trace.items() if name in self.shapes or _is_deterministic(s))
        return point, *(as_tensor(site["value"]) for site in sites)

    def _check_recording(self) -> None:
        """A recording holds whatever left torch as a constant, so it is tried at another point."""
        rng = np.random.default_rng(0)
        point = self._tensor(rng.normal(size=self.origin.shape))
        tags = torch.from_numpy(rng.integers(self.structure.num_tags, size=len(self._no_tags)))
        recorded = (self._numbers(point), *self._values(point, tags))
        direct = (self._numbers_at(point, tags), *self._values_at(point, tags))
        if not all(
            map(partial(torch.allclose, rtol=1e-4, atol=1e-5, equal_nan=True), recorded, direct)
        ):
            raise UnsupportedProgramError(
                "the program is not a function of its sites in torch alone: it draws outside "
                "pyro.sample, or copies sampled values, as torch.tensor([a, b]) does"
            )


def _reject_other_uses_of_tags(trace: Trace, densities: dict[str, torch.Tensor]) -> None:
    """The core knows the tags' factors from the structure, and would miss any other."""
    terms = {m.name: m.discount + m.concentration for m in measures_of(trace)}
    for name, term in (terms | densities).items():
        if isinstance(term, _FromTags):
            raise unsupported(name, "depends on the tags")


def _recorded(function: Callable, *example: torch.Tensor) -> Callable:
    """Its torch operations alone. They are many times faster than Pyro, and need no lock."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of constants, which `_check_recording` looks into
        return torch.jit.trace(lambda *inputs: function(*inputs), example, check_trace=False)


def _is_deterministic(site: Site) -> bool:
    return site["type"] == "deterministic"
