"""The collapsed samplers as Pyro kernels."""

from functools import partial
from typing import Any

import arviz_base
import numpy as np
import torch
import xarray as xr
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch.distributions import Transform

from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.inference.kernel_options import KernelOptions, TokenOptions, TypeOptions, identical
from ppl_pos.pyro.program import Program
from ppl_pos.pyro.steps import State, Steps
from ppl_pos.pyro.tensors import as_array, as_ids, new_generator

Params = dict[str, torch.Tensor]

_STATISTICS = {"log_joint": "lp", "accept_prob": "acceptance_rate"}
"""Pyro's MCMC has no extra fields, so they travel with the draws. The values are ArviZ's names."""


class _CollapsedGibbs(KernelOptions, MCMCKernel):
    transforms: dict[str, Transform] | None = None
    _bound: tuple[dict, Steps] | None = None
    _latest: tuple[State, Params] | None = None
    _given: Params | None = None

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """The chain starts later: with parallel chains, MCMC calls this just for the transforms."""
        arguments = dict(enumerate(args)) | kwargs
        if self._bound is None or not identical(self._bound[0], arguments):
            self._bound = arguments, self._steps_of(Program(self._model, args, kwargs))
        program = self._steps.program
        for name in _STATISTICS.keys() & {program.tags_site, *program.shapes}:
            raise UnsupportedProgramError(f"site '{name}' has the name of a kernel's statistic")
        self._num_warmup, self._latest, self.transforms = warmup_steps, None, program.transforms()

    @property
    def initial_params(self) -> Params:
        if self._latest is None:
            self._check_warmup(self._num_warmup)
            return self._report(self._seat(self._given or {}))
        return self._latest[1]

    @initial_params.setter
    def initial_params(self, params: Params) -> None:
        self._given, self._latest = params, None

    def sample(self, params: Params) -> Params:
        """Params that are not the last ones returned are seated anew."""
        state, last = self._latest or (None, {})
        if state is None or not identical(params, last):
            state = self._seat(params)._replace(sweeps=state.sweeps if state else 0)
        return self._report(self._steps.sample(state))

    def logging(self) -> dict[str, str]:
        _, params = self._latest or (None, {})
        return {name: f"{float(params[name]):,.2f}" for name in _STATISTICS if name in params}

    def cleanup(self) -> None:
        self._given = self._latest = self.transforms = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None, "_latest": None, "transforms": None}

    @property
    def _steps(self) -> Steps:
        if self._bound is None:
            raise InputError("the kernel has not seen the model's arguments: call setup first")
        return self._bound[1]

    def _steps_of(self, program: Program) -> Steps:
        return Steps(program, self._moves, partial(self._first_tags, program))

    def _seat(self, params: Params) -> State:
        program = self._steps.program
        point = torch.tensor(program.origin)
        views = program.unravel(point)
        for name, value in params.items():
            if name in views:
                views[name].copy_(torch.as_tensor(value))
            elif name not in (program.tags_site, *_STATISTICS):
                raise InputError(f"initial_params names '{name}', which is not a latent site")
        tags = as_ids(params[program.tags_site]) if program.tags_site in params else None
        return self._steps.init(new_generator(), self._num_warmup, tags, as_array(point))

    def _report(self, state: State) -> Params:
        steps, dtype = self._steps, state.point.dtype
        arrays = {
            steps.program.tags_site: steps.sampler.token_tags(state.seating).astype(dtype),
            "log_joint": np.array(steps.log_joint(state), dtype),
            "accept_prob": np.array(state.accept_prob, dtype),
        }
        params = {name: torch.from_numpy(array) for name, array in arrays.items()}
        params |= steps.program.unravel(state.point.copy())
        self._latest = state, dict(params)
        return params


class TypeGibbs(TypeOptions, _CollapsedGibbs):
    """`ppl_pos.inference.TypeGibbs`, with the same arguments, for `pyro.infer.MCMC`.

    The draws hold the tags as floats, and `log_joint` and `accept_prob` beside the sites.
    """


class TokenGibbs(TokenOptions, _CollapsedGibbs):
    """`ppl_pos.inference.TokenGibbs`, with the same arguments, for `pyro.infer.MCMC`."""


def to_arviz(mcmc: MCMC) -> xr.DataTree:
    """The draws of a finished MCMC, with these kernels' statistics in `sample_stats`."""
    draws = {name: as_array(value) for name, value in mcmc.get_samples(None, True).items()}
    statistics = {new: draws.pop(old) for old, new in _STATISTICS.items() if old in draws}
    if isinstance(mcmc.kernel, _CollapsedGibbs):
        tags = mcmc.kernel._steps.program.tags_site
        draws |= {tags: draws[tags].astype(np.int32)} if tags in draws else {}
    groups = {"posterior": draws, "sample_stats": statistics}
    return arviz_base.from_dict({k: v for k, v in groups.items() if v}, check_conventions=False)
