"""What `fit` needs of NumPyro or of Pyro. Each is imported when it is asked for."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ppl_pos.errors import InputError

NAMES = ("numpyro", "pyro")


class Backend(NamedTuple):
    usual_optimizer: Callable  # of (program, corpus, num_tags), or None if its tags are sampled
    program: Callable  # reads a program of random measures
    stepper: Callable  # and runs its chains
    estimator: Callable  # fits a program whose tags are summed out


def check_backend(name: str | None) -> None:
    if name not in (None, *NAMES):
        raise InputError(f"backend must be {' or '.join(NAMES)}, not {name!r}")


def load_backend(name: str) -> Backend:
    return _pyro() if name == "pyro" else _numpyro()


def _numpyro() -> Backend:
    from ppl_pos.inference.collapsed.program import Program
    from ppl_pos.inference.stepper import NumPyroStepper
    from ppl_pos.inference.summed.numpyro_estimator import NumPyroEstimator
    from ppl_pos.inference.summed.numpyro_program import sums_out_tags

    def usual_optimizer(*problem: Any) -> str | None:
        return "lbfgs" if sums_out_tags(*problem) else None

    return Backend(usual_optimizer, Program, NumPyroStepper, NumPyroEstimator)


def _pyro() -> Backend:
    from ppl_pos.pyro.estimator import PyroEstimator
    from ppl_pos.pyro.program import Program
    from ppl_pos.pyro.stepper import PyroStepper
    from ppl_pos.pyro.summed_program import usual_optimizer

    return Backend(usual_optimizer, Program, PyroStepper, PyroEstimator)
