"""Pyro's own SVI and MCMC on a program whose tags are summed out, a step at a time."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np
import torch
from pyro.infer import NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.optim import ClippedAdam
from pyro.params.param_store import normalize_param_name

from ppl_pos.estimators.problem import Problem
from ppl_pos.inference.summed.estimator import (
    STEP_SIZES,
    PosteriorDraws,
    ProgramEstimator,
    markov_schedule,
    normal_draws,
)
from ppl_pos.pyro.minibatches import minibatch
from ppl_pos.pyro.states import StatePart, adam_parts, hmc_parts, is_plain_hmc, resume, tensor_part
from ppl_pos.pyro.summed_program import PyroSummed, isolated
from ppl_pos.pyro.tensors import checked_device

_NETWORK_STEP = 0.01  # a weight in a network moves every word at once


def variational(program: PyroSummed, problem: Problem) -> PosteriorDraws:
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
    program: PyroSummed, problem: Problem, build_kernel: Callable = NUTS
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
    def _program(self, problem: Problem | None) -> Iterator[PyroSummed]:
        seed, device = 0, None  # the device may be on the workers alone
        if problem:
            seed = int(problem.rng.integers(2**31))
            device = None if self.device is None else checked_device(self.device)
        # A line search needs more digits than a float32 has, and Adam does not.
        dtype = torch.get_default_dtype() if self.kernel == "svi" else torch.float64
        with isolated(seed, dtype, device):
            program = PyroSummed(self.model, self.corpus, self.num_tags, self.allowed)
            try:
                yield program
            finally:
                program.load(program.origin)  # a param can be the user's own tensor
