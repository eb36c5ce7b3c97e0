"""The two hooks into `numpyro.infer.Gibbs` that let other kernels run beside a collapsed one.

The other blocks need the density of the collapsed sites, which has a closed form given the
seating. But Gibbs hands a block only the values of sites. So the collapsed kernel attaches the
density to the very array of tags that it hands over, and a distribution looks for that array
among the values that its program is conditioned on.

Gibbs starts its blocks from a draw of the prior, which has no seating, and does not tell a block
which starting values are the user's. So `starting_gibbs` looks for `Gibbs.init` on the call
stack.

Neither is part of NumPyro's public interface. tests/inference/test_numpyro_hooks.py fails if
NumPyro changes what they rely on.
"""

import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
from numpyro.handlers import condition
from numpyro.infer import Gibbs

from ppl_pos.measures.hierarchy import PitmanYor
from ppl_pos.measures.library import NUMPYRO_HANDLERS

Density: TypeAlias = Callable[[PitmanYor], jax.Array]
"""log p(seating of a measure's hierarchy | its hyperparameters), up to a constant."""

_ATTACHED: dict[int, Density] = {}


def attach(tags: jax.Array, density: Density) -> None:
    """Keep a density for as long as this array lives, under its id: arrays are unhashable."""
    _ATTACHED[id(tags)] = density
    weakref.finalize(tags, _ATTACHED.pop, id(tags), None)


def attached_density() -> Density | None:
    """Return the density of the seating, if the running program is beside a collapsed kernel."""
    for handler in NUMPYRO_HANDLERS:
        if isinstance(handler, condition) and handler.data:
            for value in handler.data.values():
                if id(value) in _ATTACHED:
                    return _ATTACHED[id(value)]
    return None


def starting_gibbs() -> list[Mapping[str, Any]]:
    """Return the user's `init_params` of each call of `Gibbs.init` that is under way."""
    found, frame = [], inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is Gibbs.init.__code__:
            found.append(frame.f_locals["init_params"] or {})
    return found
