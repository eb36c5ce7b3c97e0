"""A Pyro program of random measures as a function of its continuous sites."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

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
from ppl_pos.inference.traces import SAMPLED, Site, Trace
from ppl_pos.measures.token_sites import TagsSite
from ppl_pos.pyro.recording import LeftTorchError, Recording
from ppl_pos.pyro.tensors import as_array
from ppl_pos.pyro.tracing import free_form, log_densities, run, zero_tags


class _Outcome(NamedTuple):
    """Of running the program once."""

    trace: Trace
    terms: list[tuple[str, Any]]  # what each site or measure adds to the numbers
    numbers: torch.Tensor  # an `Evaluation`, as one vector
    values: dict[str, torch.Tensor]  # of the continuous and the deterministic sites


class Program:
    """A model bound to its arguments, and checked to be one that the core can collapse.

    A point is one vector of all the continuous sites, unconstrained.
    """

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
        self.model, self.args, self._kwargs = model, args, kwargs
        self._dtype = torch.get_default_dtype()
        with torch.inference_mode(False), Recording() as recording:
            trace, terms, numbers, values = self._run(recording.input)
        for value in (*(s["value"] for s in trace.values()), *(term for _, term in terms)):
            if recording.sources(value):
                setattr(value, SAMPLED, True)
        self.structure, self.tags_site = structure_of(trace), tags_site_of(trace)["name"]
        if self.tags_site not in recording.sources(trace[self.tags_site]["value"]):
            raise unsupported(self.tags_site, "is given a value")
        for name, term in terms:  # the core knows the tags' factors, and would miss any other
            if self.tags_site in recording.sources(term):
                raise unsupported(name, "depends on the tags")

        forms = {name: site["form"] for name, site in trace.items() if "form" in site}
        self.shapes: dict[str, torch.Size] = {name: shape for name, (_, shape) in forms.items()}
        self._transforms = {name: transform for name, (transform, _) in forms.items()}
        self._shifting = [name for name in forms if recording.sources(values[name]) - {name}]
        self.origin = as_array(torch.zeros(sum(shape.numel() for shape in self.shapes.values())))
        self._reported = list(values)
        self.reads_tags = recording.is_used(self.tags_site) or any(
            self.tags_site in recording.sources(value) for value in values.values()
        )
        self._numbers = recording.replay([numbers], [*forms])
        inputs = [*forms, self.tags_site] if self.reads_tags else [*forms]
        self._values = recording.replay([*values.values()], inputs)
        self._check_recording()
        start = self.evaluate(self.origin)
        self.first_hyperparameters = start.hyperparameters
        check_start(self.structure, start)

    def __reduce__(self) -> tuple:
        return Program, (self.model, self.args, self._kwargs)

    def evaluate(self, point: NDArray) -> Evaluation:
        numbers = self._numbers(self._inputs(point))[0].numpy()
        return Evaluation(numbers[0], numbers[1], numbers[2:].reshape(-1, 2))

    def probe(self) -> list[float]:
        """The program's numbers at one arbitrary point, which tell it from another."""
        log_prior, _, pairs = self.evaluate(np.random.default_rng(0).normal(size=self.origin.shape))
        return [float(log_prior), *pairs.ravel().tolist()]

    def constrain(self, point: NDArray, tags: NDArray) -> dict[str, NDArray]:
        """The continuous sites on their own scales, and the deterministic sites."""
        values = self._values(self._inputs(point, tags if self.reads_tags else None))
        return {name: as_array(v).copy() for name, v in zip(self._reported, values, strict=True)}

    def unravel(self, point: NDArray | torch.Tensor) -> dict[str, torch.Tensor]:
        vector = torch.as_tensor(point, dtype=self._dtype)
        parts = vector.split([shape.numel() for shape in self.shapes.values()] or [0])
        return {n: part.view(s) for (n, s), part in zip(self.shapes.items(), parts, strict=False)}

    def transforms(self) -> dict[str, Transform]:
        """To the unconstrained scale, as Pyro's MCMC takes them."""
        for name in self._shifting:
            fault = "has a support that depends on another site, which Pyro's MCMC cannot follow"
            raise UnsupportedProgramError(f"site '{name}' {fault}: draw a share, and scale it")
        return {name: transform.inv for name, transform in self._transforms.items()}

    def _inputs(self, point: NDArray, tags: NDArray | None = None) -> dict[str, torch.Tensor]:
        """Copies, since a program may write to its values."""
        ids = {} if tags is None else {self.tags_site: torch.from_numpy(tags.astype(np.int64))}
        return self.unravel(point.copy()) | ids

    def _run(self, choose: Callable[[str, torch.Tensor], torch.Tensor]) -> _Outcome:
        """choose: from a latent site's name and zeros of its shape, its unconstrained value."""
        latest, jacobians = "", {}

        def fill(site: Site) -> torch.Tensor | None:
            nonlocal latest
            latest = site["name"]
            check_site(site)
            if site["type"] != "sample" or site["value"] is not None:
                return None
            if isinstance(site["fn"], TagsSite):
                return choose(latest, zero_tags(site["fn"]))
            if (form := free_form(site)) is None:
                raise unsupported(latest, "is discrete and not observed")
            transform, shape = site["form"] = form
            value = transform(free := choose(latest, torch.zeros(shape)))
            jacobians[latest] = transform.log_abs_det_jacobian(free, value).sum()
            return value

        try:
            trace = run(partial(self.model, *self.args, **self._kwargs), fill)
            densities = log_densities(trace)
        except LeftTorchError as error:
            fault = "is followed by a Python branch or NumPy call on a sampled value; use torch"
            raise unsupported(latest, fault) from error
        pairs = [(m.name, x) for m in measures_of(trace) for x in (m.discount, m.concentration)]
        numbers = [sum(densities.values()), sum(jacobians.values()), *(x for _, x in pairs)]
        reported = (n for n, s in trace.items() if n in jacobians or s["type"] == "deterministic")
        return _Outcome(
            trace,
            [*pairs, *densities.items(), *jacobians.items()],
            torch.stack([torch.as_tensor(x).to(self._dtype) for x in numbers]).detach(),
            {name: torch.as_tensor(trace[name]["value"]) for name in reported},
        )

    def _check_recording(self) -> None:
        """A recording holds a random draw as a constant, so it is tried at another point."""
        rng = np.random.default_rng(0)
        point = rng.normal(size=self.origin.shape)
        tags = rng.integers(self.structure.num_tags, size=len(self.structure.corpus.words))
        recorded = (*self._numbers(self._inputs(point)), *self._values(self._inputs(point, tags)))
        inputs = self._inputs(point, tags)
        _, _, numbers, values = self._run(inputs.get)  # type: ignore[arg-type]
        close = partial(torch.allclose, rtol=1e-4, atol=1e-5, equal_nan=True)
        if not all(map(close, recorded, (numbers, *values.values()))):
            raise UnsupportedProgramError(
                "the program is not a function of its sites in torch alone: it draws outside "
                "pyro.sample, or changes from one run to the next"
            )
