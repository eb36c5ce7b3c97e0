"""Pyro's own SVI and MCMC on a program whose tags are summed out, a step at a time.

What Adam and HMC hold between two steps goes into a checkpoint as plain arrays.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyro
import torch
from numpy.typing import NDArray
from pyro.infer import HMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.infer.mcmc import BlockMassMatrix
from pyro.optim import ClippedAdam, PyroOptim
from pyro.params.param_store import normalize_param_name

from ppl_pos.estimators.problem import Problem, are_finite
from ppl_pos.inference.marginalized.estimator import (
    STEP_SIZES,
    PosteriorDraws,
    ProgramEstimator,
    markov_schedule,
    normal_draws,
)
from ppl_pos.pyro.distributions import minibatch
from ppl_pos.pyro.marginalized_program import PyroMarginalized, isolated
from ppl_pos.pyro.tensors import as_array, checked_device


class StatePart(NamedTuple):
    """One array of a state, and how to put a saved one in its place."""

    array: NDArray
    restore: Callable[[NDArray], object]
    is_valid: Callable[[NDArray], bool] = are_finite


def resume(problem: Problem, parts: Callable[[], list[StatePart]]) -> bool:
    """Restore the parts and torch's generators from a checkpoint, and tell if there was one."""

    def whole() -> list[StatePart]:
        return [*parts(), *_generator_parts()]

    def is_valid(*arrays: NDArray) -> bool:
        return all(part.is_valid(array) for part, array in zip(whole(), arrays, strict=True))

    saved = problem.resume(lambda: [part.array for part in whole()], is_valid, scheduled=True)
    if saved:
        for part, array in zip(whole(), saved, strict=True):
            part.restore(array)
    return bool(saved)


def tensor_part(tensor: torch.Tensor) -> StatePart:
    """Describe a tensor of the state. It may hold infinities, as a mask does."""
    return StatePart(
        as_array(tensor),
        lambda array: tensor.data.copy_(torch.as_tensor(array)),
        lambda array: not np.isnan(array).any(),
    )


def adam_parts(adam: PyroOptim) -> Iterator[StatePart]:
    """Yield each param with the decayed step size and the moments of its own optimizer."""
    for param in sorted(adam.optim_objs, key=pyro.get_param_store().param_name):
        optimizer = adam.optim_objs[param]
        yield tensor_part(param)
        yield _number_part(optimizer.param_groups[0], "lr", float, least=0)
        if moments := optimizer.state.get(param):
            yield _number_part(moments, "step", int, least=0)
            yield from map(tensor_part, (moments["exp_avg"], moments["exp_avg_sq"]))


def is_plain_hmc(kernel: Any) -> bool:
    """Tell whether a kernel is one whose whole state `hmc_parts` knows."""
    return type(kernel) in (HMC, NUTS) and type(kernel.mass_matrix_adapter) is BlockMassMatrix


def hmc_parts(kernel: Any, problem: Problem) -> Iterator[StatePart]:
    """Yield HMC's count of steps, divergences and adaptation, which Pyro keeps private."""
    adapter, masses = kernel._adapter, kernel.mass_matrix_adapter
    windows = adapter.adaptation_schedule
    yield _number_part(vars(kernel), "_t", int, problem.done, problem.done)
    yield StatePart(
        np.isin(np.arange(problem.iterations), kernel._divergences),
        lambda array: setattr(kernel, "_divergences", np.flatnonzero(array).tolist()),
    )
    ended = sum(0 < window.end <= problem.done for window in windows)
    yield _number_part(vars(adapter), "_current_window", int, 0, ended)
    yield _number_part(vars(adapter), "step_size", float, least=0)
    if adapter.adapt_step_size:
        averaging = vars(adapter._step_size_adapt_scheme)
        yield _number_part(averaging, "_t", int, least=0)
        for name in ("prox_center", "_x_avg", "_g_avg"):
            yield _number_part(averaging, name, float)
    for sites, matrix in masses.inverse_mass_matrix.items():
        yield StatePart(as_array(matrix), partial(_set_inverse_mass, masses, sites), _is_mass)
        if welford := masses._adapt_scheme.get(sites):  # after the matrix, which resets it
            yield _number_part(vars(welford), "n_samples", int, least=0)
            yield _sum_part(vars(welford), "_mean", matrix.new_zeros(len(matrix)))
            yield _sum_part(vars(welford), "_m2", torch.zeros_like(matrix))


def _number_part(
    holder: dict, name: str, kind: type, least: float = -np.inf, most: float = np.inf
) -> StatePart:
    return StatePart(
        np.array(kind(holder[name])),
        lambda array: holder.update({name: kind(array)}),
        lambda array: are_finite(array) and least <= array.item() <= most,
    )


def _sum_part(holder: dict, name: str, zeros: torch.Tensor) -> StatePart:
    """Describe a running sum, which is the number 0 until something is added to it."""
    return StatePart(
        as_array(zeros + holder[name]), lambda array: holder.update({name: zeros.new_tensor(array)})
    )


def _set_inverse_mass(masses: Any, sites: tuple[str, ...], array: NDArray) -> None:
    masses.inverse_mass_matrix = {sites: masses.inverse_mass_matrix[sites].new_tensor(array)}


def _is_mass(array: NDArray) -> bool:
    return are_finite(array) and (array if array.ndim == 1 else np.linalg.eigvalsh(array)).min() > 0


def _generator_parts() -> Iterator[StatePart]:
    """Yield the states of the CPU's random generator, and of that of the device in use."""
    yield StatePart(
        as_array(torch.get_rng_state()),
        lambda array: torch.set_rng_state(torch.from_numpy(array)),
        partial(_is_generator_state, "cpu"),
    )
    if (device := torch.empty(0).device).type != "cpu":
        library = getattr(torch, device.type)
        yield StatePart(
            as_array(library.get_rng_state(device)),
            lambda array: library.set_rng_state(torch.from_numpy(array), device),
            partial(_is_generator_state, device),
        )


def _is_generator_state(device: Any, array: NDArray) -> bool:
    try:
        torch.Generator(device).set_state(torch.from_numpy(array))
    except RuntimeError:
        return False
    return True


_NETWORK_STEP = 0.01  # a weight in a network moves every word at once


def variational(program: PyroMarginalized, problem: Problem) -> PosteriorDraws:
    """Fit a Normal guide by Adam on minibatches. Params get a point estimate."""
    start = program.constrain(program.start(problem))
    values = {name: torch.as_tensor(start[name]) for name in program.latent}
    guide = AutoNormal(program.model, init_loc_fn=init_to_value(values=values))
    first, last = STEP_SIZES
    decay = (last / first) ** (1 / problem.iterations)
    in_networks = {
        normalize_param_name(name)
        for name, leaf in program.leaves.items()
        if isinstance(leaf, torch.nn.Parameter)
    }

    def options(name: str) -> dict[str, float]:
        step = _NETWORK_STEP if name in in_networks else first
        return {"lr": step, "lrd": decay, "clip_norm": math.inf}

    model = minibatch(program.model)
    svi = SVI(model, guide if values else lambda: None, ClippedAdam(options), Trace_ELBO())
    program.train(True)
    if problem.will_resume:
        svi.step()  # only a step makes the guide's params and Adam's moments
    resume(problem, lambda: [*adam_parts(svi.optim), *map(tensor_part, program.buffers())])
    for _ in problem.remaining():
        problem.report(-svi.step())
    program.train(False)

    centre = program.leaves | {name: guide._get_loc_and_scale(name)[0] for name in values}
    scale = {name: torch.zeros_like(leaf) for name, leaf in program.leaves.items()}
    scale |= {name: guide._get_loc_and_scale(name)[1] for name in values}
    return normal_draws(problem, program.ravel(centre), program.ravel(scale))


def markov_chain(
    program: PyroMarginalized, problem: Problem, build_kernel: Callable = NUTS
) -> PosteriorDraws:
    """Run one chain of a Pyro kernel, by default NUTS, with checkpoints where it can."""
    warmup, kept = markov_schedule(program, problem)
    program.load(program.start(problem))
    kernel = build_kernel(program.model)
    kernel.initial_params = params = {n: v.detach().clone() for n, v in program.latent.items()}
    kernel.setup(warmup)
    points = torch.zeros(len(kept), program.origin.size, dtype=torch.float64, device="cpu")

    def parts() -> list[StatePart]:
        so_far = points[: kept.searchsorted(problem.done)]
        return [*map(tensor_part, (so_far, *params.values())), *hmc_parts(kernel, problem)]

    if is_plain_hmc(kernel) and resume(problem, parts):  # no other kernel's state is known
        kernel.clear_cache()
    for number in problem.remaining():
        params = kernel.sample(params)
        point = program.ravel(params)
        if number in kept:
            points[kept.searchsorted(number)] = torch.from_numpy(point)
        problem.report(program.log_joint(point)[0])
    diverged = kernel.diagnostics().get("divergences")
    statistics = {} if diverged is None else {"diverging": np.isin(kept - warmup, diverged)}
    return PosteriorDraws(points.numpy(), statistics, settled=True)


class PyroEstimator(ProgramEstimator):
    """Fits a Pyro program whose tags are summed out.

    Chains take turns, since Pyro's state is global. torch spreads each over the cores.
    """

    variational: ClassVar = staticmethod(variational)
    markov_chain: ClassVar = staticmethod(markov_chain)

    @contextmanager
    def _program(self, problem: Problem | None) -> Iterator[PyroMarginalized]:
        seed, device = 0, None  # the device may be on the workers alone
        if problem:
            seed = int(problem.rng.integers(2**31))
            device = None if self.device is None else checked_device(self.device)
        # A line search needs more digits than a float32 has, and Adam does not.
        dtype = torch.get_default_dtype() if self.kernel == "svi" else torch.float64
        with isolated(seed, dtype, device):
            program = PyroMarginalized(self.model, self.corpus, self.num_tags, self.allowed)
            try:
                yield program
            finally:
                program.load(program.origin)  # a param can be the user's own tensor
