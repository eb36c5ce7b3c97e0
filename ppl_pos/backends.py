"""What `fit` needs of NumPyro or of Pyro. Each is imported when it is asked for."""

import sys
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError


class Backend(NamedTuple):
    """The functions and classes through which a fit uses one library."""

    find_hidden_markov: Callable  # in a program, which samples its tags if it has none
    program: Callable  # reads a program of random measures
    kernels: ModuleType  # with its TypeGibbs, TokenGibbs and KernelAlgorithm
    estimator: Callable  # fits a program whose tags are summed out
    read_mcmc: Callable  # reads an MCMC that the user has run


def load_backend(name: str | None) -> Backend:
    """Import NumPyro's side of the package, or for "pyro" Pyro's."""
    return _pyro() if name == "pyro" else _numpyro()


def backend_of(mcmc: object) -> Any:
    """Name the library that has made an MCMC, without importing the other."""
    for name in ("numpyro", "pyro"):
        if name in sys.modules and isinstance(mcmc, sys.modules[name].infer.MCMC):
            return name
    raise InputError(
        f"from_mcmc takes a numpyro.infer.MCMC or a pyro.infer.MCMC, not a {type(mcmc).__name__}"
    )


def backend_and_kernel(
    program: Callable, corpus: Corpus, num_tags: int, backend: str | None
) -> tuple[str, str]:
    """Choose the backend and the default kernel of a user's program.

    The backend is NumPyro, unless the program has sites of Pyro's.
    """
    from ppl_pos.measures.library import WrittenForPyroError

    if backend is None:
        with suppress(WrittenForPyroError):
            return backend_and_kernel(program, corpus, num_tags, "numpyro")
        backend = "pyro"
    summed = load_backend(backend).find_hidden_markov(program, corpus, num_tags)
    return backend, summed[0] if summed else "type"


def _numpyro() -> Backend:
    from ppl_pos.inference import kernels
    from ppl_pos.inference.collapsed.programs.numpyro_program import Program
    from ppl_pos.inference.marginalized.numpyro_estimator import NumPyroEstimator
    from ppl_pos.inference.marginalized.numpyro_program import find_hidden_markov
    from ppl_pos.inference.mcmc_adapter import read_mcmc

    return Backend(find_hidden_markov, Program, kernels, NumPyroEstimator, read_mcmc)


def _pyro() -> Backend:
    from ppl_pos.pyro import kernels
    from ppl_pos.pyro.estimator import PyroEstimator
    from ppl_pos.pyro.marginalized_program import find_hidden_markov
    from ppl_pos.pyro.mcmc_adapter import read_mcmc
    from ppl_pos.pyro.program import Program

    return Backend(find_hidden_markov, Program, kernels, PyroEstimator, read_mcmc)
