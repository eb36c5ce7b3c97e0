"""What `fit` needs of NumPyro or of Pyro. Each is imported when it is asked for."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError


class Backend(NamedTuple):
    usual_optimizer: Callable  # of (program, corpus, num_tags), or None if its tags are sampled
    program: Callable  # reads a program of random measures
    stepper: Any  # and runs its chains
    estimator: Callable  # fits a program whose tags are summed out
    read_mcmc: Callable  # reads an MCMC that the user has run


def load_backend(name: str) -> Backend:
    return _pyro() if name == "pyro" else _numpyro()


def backend_of(mcmc: object) -> str:
    """A library that has made an MCMC is loaded already."""
    for name in ("numpyro", "pyro"):
        if name in sys.modules and isinstance(mcmc, sys.modules[name].infer.MCMC):
            return name
    raise InputError(
        f"from_mcmc takes a numpyro.infer.MCMC or a pyro.infer.MCMC, not a {type(mcmc).__name__}"
    )


def backend_and_kernel(
    program: Callable, corpus: Corpus, num_tags: int, backend: str | None
) -> tuple[str, str]:
    """The usual ones for a user's program: NumPyro, unless it has sites of Pyro's."""
    from ppl_pos.measures.library import WrittenForPyroError

    if backend is None:
        with suppress(WrittenForPyroError):
            return backend_and_kernel(program, corpus, num_tags, "numpyro")
        backend = "pyro"
    return backend, load_backend(backend).usual_optimizer(program, corpus, num_tags) or "type"


def _numpyro() -> Backend:
    from ppl_pos.inference.collapsed.program import Program
    from ppl_pos.inference.hand_run import read_mcmc
    from ppl_pos.inference.stepper import NumPyroStepper
    from ppl_pos.inference.summed.numpyro_estimator import NumPyroEstimator
    from ppl_pos.inference.summed.numpyro_program import sums_out_tags

    def usual_optimizer(*problem: Any) -> str | None:
        return "lbfgs" if sums_out_tags(*problem) else None

    return Backend(usual_optimizer, Program, NumPyroStepper, NumPyroEstimator, read_mcmc)


def _pyro() -> Backend:
    from ppl_pos.pyro.estimator import PyroEstimator
    from ppl_pos.pyro.hand_run import read_mcmc
    from ppl_pos.pyro.program import Program
    from ppl_pos.pyro.stepper import PyroStepper
    from ppl_pos.pyro.summed_program import usual_optimizer

    return Backend(usual_optimizer, Program, PyroStepper, PyroEstimator, read_mcmc)
