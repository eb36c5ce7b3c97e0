"""Reading a Pyro `MCMC` that the user has run, and shortening its summary."""

from copy import copy
from functools import partial, wraps
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC

from ppl_pos.errors import InputError
from ppl_pos.inference.mcmc_adapter import (
    NOT_RUN,
    FinishedMCMC,
    collapsed_kernel,
    note_on,
    sites_by_token,
)
from ppl_pos.pyro.tensors import as_array

STATISTICS = {"log_joint": "lp", "accept_prob": "acceptance_rate"}
"""Pyro's MCMC has no extra fields, so they travel with the draws. The values are ArviZ's names."""


def read_mcmc(mcmc: MCMC) -> FinishedMCMC:
    if mcmc._samples is None:
        raise InputError(NOT_RUN)
    draws = {name: as_array(value) for name, value in mcmc.get_samples(None, True).items()}
    if collapsed_kernel(mcmc.kernel):
        if missing := [name for name in STATISTICS if name not in draws]:
            raise InputError(f"a run needs the kernel's statistics: add {missing} to save_params")
        statistics = {new: draws.pop(old) for old, new in STATISTICS.items()}
    elif "divergences" in mcmc._diagnostics[0]:
        numbers = range(mcmc.num_samples)
        diverging = [np.isin(numbers, chain["divergences"]) for chain in mcmc._diagnostics]
        statistics = {"diverging": np.array(diverging)}
    else:
        statistics = {}
    lengths = (mcmc.num_samples, mcmc.warmup_steps)
    again = partial(_run, mcmc.kernel, lengths, mcmc.num_chains)
    given = bool(mcmc.sampler.initial_params)
    return FinishedMCMC(
        mcmc.kernel, mcmc._args, mcmc._kwargs, sum(lengths), draws, statistics, given, again
    )


def shorten_summary() -> None:
    """Patch `MCMC.summary` to leave out the sites with a value for each token.

    Pyro gives a kernel no say in the summary. Under any other kernel it is unchanged.
    """
    whole = MCMC.summary

    @wraps(whole)
    def summary(mcmc: MCMC, *args: Any, **kwargs: Any) -> None:
        inner = collapsed_kernel(mcmc.kernel)
        if inner is None or mcmc._samples is None:
            return whole(mcmc, *args, **kwargs)
        draws, shown = mcmc._samples, copy(mcmc)
        left_out = sites_by_token(inner._program_of(mcmc._args, mcmc._kwargs)) & draws.keys()
        shown._samples = {n: draws[n] for n in draws if n not in {*left_out, "accept_prob"}}
        shown._diagnostics = [{}]  # a Gibbs sampler has no divergences to count
        whole(shown, *args, **kwargs)
        if left_out:
            print(note_on(left_out))

    MCMC.summary = summary


def _run(kernel: Any, lengths: tuple[int, int], chains: int, *args: Any, **kwargs: Any) -> MCMC:
    """Run the same MCMC again on other arguments.

    The chains take turns, since parallel ones would need the program to be picklable.
    """
    runs = []
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for _ in range(chains):
            runs.append(mcmc := MCMC(copy(kernel), *lengths, disable_progbar=True))
            mcmc.run(*args, **kwargs)
    mcmc._samples = {
        name: torch.cat([run._samples[name] for run in runs]) for name in mcmc._samples
    }
    mcmc._diagnostics, mcmc.num_chains = [run._diagnostics[0] for run in runs], chains
    return mcmc
