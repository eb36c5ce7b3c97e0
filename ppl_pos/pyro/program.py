"""A Pyro program of random measures as a function of its latent sites."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Transform

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.latent import Discrete, Tabulated
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Evaluation, Terms
from ppl_pos.inference.collapsed.programs.reading import (
    CollapsedSites,
    Form,
    check_site,
    discrete_range,
    unsupported,
)
from ppl_pos.inference.dependence import NOBODY, Owners, table_column
from ppl_pos.inference.traces import (
    SAMPLED,
    TRACING,
    Site,
    Trace,
    bad_start,
    named_values,
    underlying,
    users_line,
)
from ppl_pos.pyro.distributions import stacked_hyperparameters
from ppl_pos.pyro.graph import TorchGraph
from ppl_pos.pyro.recording import LeftTorchError, Recording
from ppl_pos.pyro.tensors import as_array
from ppl_pos.pyro.tracing import free_form, log_densities, run


class _Execution(NamedTuple):
    """What one run of the program gives."""

    trace: Trace
    densities: dict[str, Tensor]
    log_jacobian: Tensor
    values: dict[str, Tensor]  # of the latent and the deterministic sites


class Program(BoundProgram):
    """A Pyro program on its arguments, recorded once and replayed at any values of its sites."""

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> None:
        super().__init__(model, args, kwargs)
        self._zeros: dict[str, Tensor] = {}  # of each latent site
        forms: dict[str, Form] = {}

        def first(name: str, zeros: Tensor, num_values: int | None) -> Tensor:
            self._zeros[name], forms[name] = zeros.clone(), Form(tuple(zeros.shape), num_values)
            return recording.input(name, zeros)

        with torch.inference_mode(False), Recording() as recording:
            outcome = self._run(first)
        trace, graph = outcome.trace, TorchGraph(recording, self._zeros)
        for value in filter(recording.sources, CollapsedSites(trace).inputs()):
            setattr(value, SAMPLED, True)
        self._read(trace, graph, forms, outcome.densities, as_array(torch.zeros(0)).dtype)

        with torch.inference_mode(False), recording:
            numbers = {terms: self._numbers(outcome, terms) for terms in Terms}
        self._needs = dict.fromkeys(Terms, forms.keys()) | {Terms.PRIOR: self.shapes.keys()}
        self._replays = {t: recording.replay(numbers[t], self._needs[t]) for t in Terms}
        self._log_priors = recording.replay(
            [prior.handle for prior in self._priors.values()], self.shapes
        )
        reported = self._reported(outcome)
        self.reads_tags = any(map(recording.is_used, self.held)) or any(
            self.held[0] in recording.sources(value) for value in reported.values()
        )
        self._names, self._values = list(reported), recording.replay([*reported.values()], forms)
        self._transforms = {name: site["form"][0] for name, site in trace.items() if "form" in site}
        self._shifting = [
            name for name in self._transforms if recording.sources(trace[name]["value"]) - {name}
        ]
        self._check_recording()
        self._check_start()

    def evaluate_now(
        self,
        unconstrained: NDArray,
        discrete: Discrete,
        terms: Terms,
        slopes: NDArray | None = None,
    ) -> Evaluation:
        with torch.inference_mode(False), torch.enable_grad():
            vector = torch.tensor(unconstrained, requires_grad=terms == Terms.ALL_WITH_GRADIENT)
            inputs = self._inputs(vector, () if terms == Terms.PRIOR else discrete)
            log_density, log_jacobian, hyperparameters = self._replays[terms](inputs)
            gradient = np.zeros_like(unconstrained)
            if vector.requires_grad:
                target = (
                    log_density + log_jacobian + (torch.as_tensor(slopes) * hyperparameters).sum()
                )
                gradient = as_array(torch.autograd.grad(target, vector)[0])
        return Evaluation(
            as_array(log_density), as_array(log_jacobian), as_array(hyperparameters), gradient
        )

    def tabulate_now(
        self,
        unconstrained: NDArray,
        discrete: Discrete,
        rows: Mapping[int, NDArray] | None = None,
        site: str | None = None,
    ) -> Tabulated:
        each = self._rows_of(rows).items()
        return {
            layer: self._table(layer, unconstrained, discrete, ids, site) for layer, ids in each
        }

    def constrain(self, unconstrained: NDArray, discrete: Discrete) -> dict[str, NDArray]:
        """Return the deterministic sites, and the latent ones but the tags, on their own scales."""
        values = self._values(self._inputs(torch.tensor(unconstrained), discrete))
        return {name: as_array(v).copy() for name, v in zip(self._names, values, strict=True)}

    def point_of(self, sites: Mapping[str, NDArray]) -> NDArray:
        free = {name: torch.as_tensor(sites[name]) for name in self.shapes}
        free |= {name: transform(free[name]) for name, transform in self.transforms().items()}
        parts = (as_array(value).ravel() for value in free.values())
        return np.concatenate([self.origin[:0], *parts]).astype(self.origin.dtype)

    def log_priors(self, unconstrained: NDArray) -> dict[str, NDArray]:
        logs = self._log_priors(self._inputs(torch.tensor(unconstrained), ()))
        return {
            n: as_array(x.sum()).astype(unconstrained.dtype)
            for n, x in zip(self._priors, logs, strict=True)
        }

    def completed(
        self, sites: Mapping[str, NDArray], unconstrained: NDArray
    ) -> Mapping[str, NDArray]:
        """Restore the deterministic sites and the integer types, which Pyro's MCMC loses."""
        return self.constrain(unconstrained, self.discrete_of(sites))

    def start_by(self, strategy: Callable, seed: int) -> dict[str, Tensor]:
        """Return the unconstrained values that one of Pyro's init strategies chooses."""
        named = named_values(strategy, "pyro", {*self.forms, self.tags_site})
        values = {n: named[n] for n in named if n == self.tags_site or self.forms[n].num_values}

        def fill(site: Site) -> Tensor | None:
            if site["type"] != "sample" or site["value"] is not None:
                return None
            name, form = site["name"], None if discrete_range(site) else free_form(site)
            if form is None:
                return self._zeros[name].clone()
            if (value := strategy(site)) is None:
                return form[0](self._zeros[name].clone())
            value, shape = (
                torch.as_tensor(value).to(self._zeros[name]),
                form[0].forward_shape(form[1]),
            )
            if value.shape not in (shape, ()):
                raise bad_start(name, tuple(shape))
            values[name] = form[0].inv(value := value.expand(shape).clone()).detach()
            if not (values[name].isfinite().all() and site["fn"].support.check(value).all()):
                raise bad_start(name, tuple(shape))
            return value

        with TRACING, torch.random.fork_rng():
            torch.manual_seed(seed)
            run(partial(self.model, *self.args, **self._kwargs), fill)
        return values

    def unravel(self, unconstrained: Tensor) -> dict[str, Tensor]:
        """Split a vector of unconstrained values into a view for each site."""
        return {
            name: unconstrained[part].view(self.shapes[name]) for name, part in self.slices.items()
        }

    def transforms(self) -> dict[str, Transform]:
        """Return each site's map to the unconstrained scale, as Pyro's MCMC takes it."""
        for name in self._shifting:
            fault = "has a support that depends on another site, which Pyro's MCMC cannot follow"
            raise UnsupportedProgramError(f"site '{name}' {fault}: draw a share, and scale it")
        return {name: transform.inv for name, transform in self._transforms.items()}

    def _inputs(self, unconstrained: Tensor, discrete: Discrete) -> dict[str, Tensor]:
        """Return the inputs of a replay. It may write to them, so the point must be a copy."""
        inputs = self.unravel(
            unconstrained.clone() if unconstrained.requires_grad else unconstrained
        )
        for name, value in zip(self.held, discrete, strict=False):
            inputs[name] = torch.tensor(value).view(self.forms[name].shape)
        return {n: x.to(self._zeros[n].dtype) for n, x in inputs.items()}

    def _table(
        self,
        layer: int,
        unconstrained: NDArray,
        discrete: Discrete,
        rows: NDArray,
        site: str | None,
    ) -> NDArray:
        """Return [rows, values of the layer] the log density under each value of a latent layer."""

        def segment_sum(terms: Tensor, owners: Owners) -> Tensor:
            owned = owners != NOBODY
            sums = np.bincount(rows[owners[owned]], as_array(terms)[owned], rows.max() + 1)
            return torch.from_numpy(sums)

        column = table_column(self._summands(layer, site), self._graph, segment_sum)
        inputs = self._inputs(torch.tensor(unconstrained), discrete)
        latent, _, count, _ = self.latent.layers[layer]
        each = (inputs | {latent: torch.full_like(inputs[latent], k)} for k in range(count))
        return as_array(torch.stack(list(map(column, each)), 1)).astype(self.origin.dtype)

    def _numbers(self, outcome: _Execution, terms: Terms) -> list[Tensor]:
        """Return the log density of these terms, the log Jacobian and the hyperparameters."""
        densities = [outcome.densities[name] for name in self.names_of(terms, outcome.densities)]
        sums = [x.sum(dtype=torch.float64) if x.dim() else x for x in densities]
        log_density = sum(sums, torch.zeros((), dtype=torch.float64))
        hyperparameters = stacked_hyperparameters(self.measures_of(outcome.trace))
        return [log_density, outcome.log_jacobian, hyperparameters]

    def _reported(self, outcome: _Execution) -> dict[str, Tensor]:
        return self.recorded(outcome.values)

    def _run(self, choose: Callable[[str, Tensor, int | None], Tensor]) -> _Execution:
        """Run the program once under Pyro.

        choose: gives a latent site's unconstrained value, from its name, zeros of its shape, and
        its number of values if it is discrete.
        """
        latest, latent, log_jacobian = "", set(), torch.zeros(())

        def fill(site: Site) -> Tensor | None:
            nonlocal latest, log_jacobian
            latest = site["name"]
            check_site(site)
            if site["type"] != "sample" or site["value"] is not None:
                return None
            latent.add(latest)
            if possible := discrete_range(site):
                shape = site["fn"].shape(torch.Size(site["kwargs"].get("sample_shape", ())))
                is_real = isinstance(underlying(site), _WITH_REAL_VALUES)
                zeros = torch.zeros(shape, dtype=None if is_real else torch.long)
                return choose(latest, zeros, len(possible))
            transform, shape = site["form"] = free_form(site)  # type: ignore[misc]
            value = transform(free := choose(latest, torch.zeros(shape), None))
            log_jacobian = log_jacobian + transform.log_abs_det_jacobian(free, value).sum()
            return value

        try:
            trace = run(partial(self.model, *self.args, **self._kwargs), fill)
            densities = log_densities(trace)
        except LeftTorchError as error:
            fault = "is followed by a Python branch or NumPy call on a sampled value"
            raise unsupported(latest, f"{fault}{users_line(error)}; use torch") from error
        reported = (
            n for n, site in trace.items() if n in latent or site["type"] == "deterministic"
        )
        values = {name: torch.as_tensor(trace[name]["value"]) for name in reported}
        return _Execution(trace, densities, log_jacobian, values)

    def _check_recording(self) -> None:
        """Refuse a program whose replay differs from a new run of it.

        A recording holds a random draw as a constant, so it is tried at another point.
        """
        rng = np.random.default_rng(0)
        unconstrained, discrete = self.any_point(rng), self.any_discrete(rng)

        def inputs() -> dict[str, Tensor]:
            return self._inputs(torch.tensor(unconstrained), discrete)

        recorded, given = (*self._replays[Terms.ALL](inputs()), *self._values(inputs())), inputs()
        outcome = self._run(lambda name, *_: given[name])
        again = (*self._numbers(outcome, Terms.ALL), *self._reported(outcome).values())
        if not all(
            map(partial(torch.allclose, rtol=1e-4, atol=1e-5, equal_nan=True), recorded, again)
        ):
            raise UnsupportedProgramError(
                "the program is not a function of its sites in torch alone: it draws outside "
                "pyro.sample, or changes from one run to the next"
            )


_WITH_REAL_VALUES = (torch.distributions.Bernoulli, torch.distributions.Binomial)
