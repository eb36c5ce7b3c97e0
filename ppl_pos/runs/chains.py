"""Running a kernel's chains side by side, keeping summaries and not the draws of the tags."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import arviz_base
import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.program import Program, Values
from ppl_pos.runs.job import stack_chains
from ppl_pos.runs.marginals import Marginals
from ppl_pos.runs.schedule import OnSweep, Schedule, side_by_side


class ChainResult(NamedTuple):
    tags: NDArray[np.int32]  # [tokens] of maximum marginal probability
    sites: dict[str, NDArray]  # [sweeps, ...] for each site but the tags
    statistics: dict[str, NDArray]  # [sweeps] under ArviZ's names
    last_values: Values  # the continuous sites, unconstrained


def run_chains(
    kernel: Any,
    program: Program,
    arguments: tuple,
    schedule: Schedule,
    on_sweep: OnSweep,
    start: Callable[[np.random.Generator, Callable[[str], None]], NDArray] | None,
) -> list[ChainResult]:
    """start: gives a chain's [tokens] first tags, in place of the kernel's own initializer."""
    structure, compiling = program.structure, threading.Lock()

    def advance(state: Any) -> tuple[Any, dict[str, Values]]:
        state = kernel.sample(state, arguments, {})
        sites = kernel.postprocess_fn(arguments, {})(state.z)
        return state, {
            "sites": {name: value for name, value in sites.items() if name != program.tags_site},
            "statistics": {"lp": state.log_joint, "acceptance_rate": state.accept_prob},
        }

    step = jax.jit(advance, donate_argnums=0)

    def run_chain(chain: int, on_sweep: OnSweep) -> ChainResult:
        key = jax.random.fold_in(jax.random.key(schedule.seed), chain)
        rng = np.random.default_rng([schedule.seed, chain])
        first = {program.tags_site: start(rng, partial(on_sweep, chain))} if start else None
        with compiling:  # the first chain builds and compiles what all of them use
            state = kernel.init(key, schedule.warmup, first, arguments, {})
            sweep = _compile(step.lower(state))
        marginals = Marginals(structure.corpus, structure.num_tags, schedule.sweeps)
        records = []
        for number in range(schedule.sweeps):
            state, record = sweep(state)
            records.append(jax.tree.map(np.array, record))
            log_joint = float(records[-1]["statistics"]["lp"])
            if not np.isfinite(log_joint):
                raise InputError(f"the log joint is {log_joint} after sweep {number + 1}")
            if number >= schedule.warmup:
                marginals.add(np.asarray(state.z[program.tags_site]))
            on_sweep(chain, log_joint)
        history = jax.tree.map(lambda *values: np.stack(values), *records)
        last = {name: state.z[name] for name in program.origin}
        return ChainResult(marginals.decode(), history["sites"], history["statistics"], last)

    return side_by_side(schedule.chains, run_chain, on_sweep)


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """The work is on the host, so XLA's older code generator does as well in half the time."""
    try:
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # a release of XLA without that option
        return lowered.compile()


def to_posterior(results: list[ChainResult], warmup: int) -> xr.DataTree:
    """The draws in ArviZ's layout, with the warm-up in groups of its own."""
    groups = {}
    for group, chains in (
        ("posterior", [result.sites for result in results]),
        ("sample_stats", [result.statistics for result in results]),
    ):
        stacked = stack_chains(chains)
        groups[group] = {name: draws[:, warmup:] for name, draws in stacked.items()}
        if warmup:
            groups[f"warmup_{group}"] = {name: draws[:, :warmup] for name, draws in stacked.items()}
    return arviz_base.from_dict(groups, save_warmup=True, check_conventions=False)
