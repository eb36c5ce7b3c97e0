"""Reading a NumPyro `MCMC` that the user has run, and shortening its summary.

This is the one module that touches the private fields of NumPyro's `MCMC`, or replaces one of
its methods. tests/inference/test_numpyro_hooks.py lists what it relies on.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import partial, wraps
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.infer import MCMC, Gibbs

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.kernel_options import KernelOptions, is_built_in

NOT_RUN = "this MCMC has no draws yet: call mcmc.run first"
_STATISTICS = {
    "log_joint": "lp",
    "accept_prob": "acceptance_rate",
    "diverging": "diverging",
    "num_steps": "n_steps",
}


class FinishedMCMC(NamedTuple):
    """What `from_mcmc` needs of an MCMC that has been run, under either library."""

    kernel: Any
    args: tuple
    kwargs: Mapping[str, Any]
    sweeps: int  # of each chain, with the warm-up
    draws: dict[str, NDArray]  # [chains, draws, ...] each site on its own scale
    statistics: dict[str, NDArray]  # [chains, draws] under ArviZ's names
    had_init_params: bool
    again: Callable[..., Any]  # runs a like MCMC on other arguments of the model, and returns it


def read_mcmc(mcmc: MCMC) -> FinishedMCMC:
    """Take the draws, statistics and arguments from an MCMC, or refuse one that lacks them."""
    if mcmc.last_state is None:
        raise InputError(NOT_RUN)
    if mcmc.postprocess_fn is not None:
        raise InputError("a run needs the sites as the kernel gives them: leave out postprocess_fn")
    kernel, inner = mcmc.sampler, collapsed_kernel(mcmc.sampler)
    state, prefix = mcmc.last_state, _field_prefix(kernel, inner)
    for index in prefix.split(".")[1::2]:
        state = state.block_states[int(index)]
    state = getattr(state, "chain", state)
    warmup = getattr(state, "num_warmup", mcmc.num_warmup)
    if np.any(getattr(state, "i", np.inf) <= np.asarray(warmup)):
        raise InputError("this MCMC has only warmed up: call mcmc.run")

    fields, required = mcmc.get_extra_fields(True), ("log_joint", "accept_prob") if inner else ()
    if missing := tuple(prefix + name for name in required if prefix + name not in fields):
        raise InputError(f"a run needs the kernel's statistics: pass extra_fields={missing}")
    statistics = {
        new: np.asarray(fields[prefix + old])
        for old, new in _STATISTICS.items()
        if prefix + old in fields
    }
    draws, sweeps = jax.device_get(mcmc.get_samples(True)), mcmc.num_warmup + mcmc.num_samples
    names = ("num_warmup", "num_samples", "num_chains", "thinning")
    again = partial(
        _run_again, kernel, {name: getattr(mcmc, name) for name in names}, tuple(fields)
    )
    given = bool(inner and inner._had_init_params)
    return FinishedMCMC(kernel, mcmc._args, mcmc._kwargs, sweeps, draws, statistics, given, again)


def collapsed_kernel(kernel: Any) -> Any:
    """Return the collapsed kernel that a kernel is or holds, as `Gibbs` does, or None."""
    return next(collapsed_kernels(kernel), None)


def kernel_config_of(kernel: Any) -> KernelConfig | None:
    """Return a kernel's options, or None if it is a user's own, which may do anything."""
    inner = collapsed_kernel(kernel)
    while inner and type(kernel) is Gibbs:
        kernel = next(block for block, _ in kernel.blocks if collapsed_kernel(block) is inner)
    return inner._config if kernel is inner and is_built_in(inner) else None


def sites_by_token(program: BoundProgram) -> set[str]:
    """Name the sites that the seating holds. Each chain numbers their values in its own way."""
    return {program.tags_site, *program.held}


def note_on(left_out: set[str]) -> str:
    """Return the line that tells which sites a summary has left out."""
    return (
        f"Left out, as a mean of class numbers says nothing: {', '.join(sorted(left_out))}. "
        "See ppl_pos.from_mcmc(mcmc).diagnostics()."
    )


def shorten_print_summary() -> None:
    """Wrap `MCMC.print_summary` so that it leaves out the tags and shows `log_joint`.

    It would print a line for each token, and NumPyro gives a kernel no say in the summary. Under
    any other kernel the method does what it did.
    """
    whole = MCMC.print_summary

    @wraps(whole)
    def print_summary(mcmc: MCMC, *args: Any, **kwargs: Any) -> None:
        inner = collapsed_kernel(mcmc.sampler)
        if inner is None or mcmc.last_state is None or mcmc.sampler.sample_field != "z":
            return whole(mcmc, *args, **kwargs)
        draws, shown = mcmc.get_samples(True), copy(mcmc)
        left_out = sites_by_token(inner._program_of(mcmc._args, mcmc._kwargs)) & draws.keys()
        kept = {name: draws[name] for name in draws if name not in left_out}
        latent = dict(mcmc.last_state.z)  # the summary takes any other site for deterministic
        if (field := _field_prefix(mcmc.sampler, inner) + "log_joint") in mcmc._states:
            kept["log_joint"] = latent["log_joint"] = mcmc._states[field]
        shown._states, shown._states_flat = mcmc._states | {"z": kept}, None
        shown._last_state = SimpleNamespace(z=latent)
        whole(shown, *args, **kwargs)
        if left_out:
            print(note_on(left_out))

    MCMC.print_summary = print_summary


def collapsed_kernels(holder: Any, seen: frozenset[int] = frozenset()) -> Iterator[KernelOptions]:
    """Yield each of our kernels that a kernel is or holds."""
    if isinstance(holder, KernelOptions):
        yield holder
    elif id(holder) not in seen and hasattr(holder, "sample"):
        for value in getattr(holder, "__dict__", {}).values():
            for part in value if isinstance(value, list | tuple) else [value]:
                yield from collapsed_kernels(part, seen | {id(holder)})


def _field_prefix(kernel: Any, inner: Any) -> str:
    """Return what stands before the names of the inner kernel's extra fields."""
    if inner and isinstance(kernel, Gibbs):
        for index, (block, _) in enumerate(kernel.blocks):
            if collapsed_kernel(block) is inner:
                return f"block_states.{index}.{_field_prefix(block, inner)}"
    return ""


def _run_again(
    kernel: Any, lengths: dict, fields: tuple[str, ...], *args: Any, **kwargs: Any
) -> MCMC:
    """Run an MCMC with the same kernel and lengths on other arguments of the model."""
    mcmc = MCMC(copy(kernel), **lengths, chain_method="sequential", progress_bar=False)
    mcmc.run(jax.random.key(0), *args, extra_fields=fields, **kwargs)
    return mcmc
