"""Which library a program is running under: NumPyro, or Pyro if only its handlers are active.

Pyro is looked for among the modules that are loaded already, so nothing here imports torch.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import entry_points
from typing import Any, TypeVar

import numpy as np
import numpyro
from numpyro.primitives import _PYRO_STACK, Messenger

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.runtime.no_likelihood import USE_COMPARE

Class = TypeVar("Class", bound=type)
NUMPYRO_HANDLERS = _PYRO_STACK
"""NumPyro's stack of active handlers, which has no public name."""

_PYRO_TWINS: dict[str, type] = {}


class WrittenForPyroError(UnsupportedProgramError):
    def __init__(self, site: str) -> None:
        super().__init__(
            f"site '{site}' is Pyro's, which NumPyro would not see: use the backend pyro, or the "
            "kernels of ppl_pos.pyro"
        )


class RefuseNumPyro(Messenger):
    """A handler that refuses NumPyro's sites in a program that runs under Pyro."""

    def process_message(self, site: dict[str, Any]) -> None:
        raise UnsupportedProgramError(
            f"site '{site.get('name')}' is NumPyro's, which Pyro would not see: use the backend "
            "numpyro, or write it with pyro.sample or ppl_pos.measures.sample"
        )


@contextmanager
def refuse_pyro() -> Iterator[None]:
    """Refuse Pyro's sites in a program that runs under NumPyro, where they would draw at random."""
    if "pyro.poutine" not in sys.modules:
        yield
        return

    def refuse(site: dict[str, Any]) -> None:
        raise WrittenForPyroError(site["name"])

    handler = sys.modules["pyro"].poutine.messenger.Messenger()
    handler._process_message = refuse
    with handler:
        yield


def in_pyro() -> bool:
    runtime = sys.modules.get("pyro.poutine.runtime")
    return bool(runtime and runtime.am_i_wrapped()) and all(
        isinstance(handler, RefuseNumPyro) for handler in NUMPYRO_HANDLERS
    )


def is_running() -> bool:
    """Tell whether a program is running under some handler of either library."""
    return bool(NUMPYRO_HANDLERS) or in_pyro()


def warn_if_vectorized() -> None:
    """Warn if Pyro's `Predictive` runs the program on all its draws at once.

    ArviZ's `from_pyro` does so, and would swallow an error.
    """
    handlers = sys.modules["pyro.poutine.runtime"]._PYRO_STACK if in_pyro() else ()
    if any(getattr(handler, "name", None) == "_num_predictive_samples" for handler in handlers):
        message = "A measure takes one draw at a time, so Predictive needs parallel=False"
        warnings.warn(f"{message}. {USE_COMPARE}", stacklevel=1)


def register_for_pyro(twin: Class) -> Class:
    """Make a class stand in, under Pyro, for the one of the same name in `ppl_pos.measures`."""
    _PYRO_TWINS[twin.__name__] = twin
    return twin


def pyro_twin(name: str) -> Any:
    if name not in _PYRO_TWINS:  # a program can run under Pyro before anything has registered
        entry_points(group="ppl_pos.libraries")["pyro"].load()
    return _PYRO_TWINS[name]


class HasPyroTwin:
    """A mixin by which calling the class under Pyro gives an instance of its Pyro twin."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if (args or kwargs) and in_pyro():  # a copy is made without arguments
            return pyro_twin(cls.__name__)(*args, **kwargs)
        return super().__new__(cls)


def sample(name: str, distribution: Any, obs: Any = None) -> Any:
    """Call `numpyro.sample` or `pyro.sample`, whichever library is running the program.

    Args:
        name: The site's name.
        distribution: A distribution from `ppl_pos.measures` or its `dist`.
        obs: The observed value, if there is one.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos.measures import dist, sample
        >>> with handlers.seed(rng_seed=0):
        ...     print(0 < sample("discount", dist.Beta(2.0, 2.0)) < 1)
        True
    """
    is_torch = _is_torch_distribution(distribution)
    if hasattr(distribution, "_observed"):
        distribution._observed = obs
    if in_pyro():
        if not is_torch:
            RefuseNumPyro().process_message({"name": name})
        obs = sys.modules["torch"].from_numpy(obs) if isinstance(obs, np.ndarray) else obs
        return sys.modules["pyro"].sample(name, distribution, obs=obs)
    if obs is None and not NUMPYRO_HANDLERS:
        raise UnsupportedProgramError(
            f"site '{name}' needs a handler to tell which library draws it: run the program under "
            "a kernel, numpyro.handlers.seed or pyro.poutine.trace"
        )
    if is_torch:
        raise WrittenForPyroError(name)
    return numpyro.sample(name, distribution, obs=obs)


def is_distribution(value: object) -> bool:
    return isinstance(value, numpyro.distributions.Distribution) or _is_torch_distribution(value)


def _is_torch_distribution(value: object) -> bool:
    torch = sys.modules.get("torch.distributions")
    return torch is not None and isinstance(value, torch.Distribution)


class _Distributions:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr((sys.modules["pyro"] if in_pyro() else numpyro).distributions, name)


dist = _Distributions()
"""`numpyro.distributions` or `pyro.distributions`, for a program that is to run under both."""
