"""The density of the collapsed sites for the other blocks of a `numpyro.infer.Gibbs`.

Given the seating, it has a closed form. But Gibbs hands a block only the values of sites. So the
collapsed kernel attaches the density to the very array of tags that it hands over, and a
distribution looks for that array among the values that its program is conditioned on.
"""

import inspect
import weakref
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TypeAlias

import jax
from numpyro.handlers import condition
from numpyro.infer import Gibbs
from numpyro.primitives import _PYRO_STACK as _HANDLERS

from ppl_pos.measures.hierarchy import PitmanYor

Density: TypeAlias = Callable[[PitmanYor], jax.Array]
"""log p(seating of a measure's hierarchy | its hyperparameters), up to a constant."""

_ATTACHED: dict[int, Density] = {}


def attach(tags: jax.Array, density: Density) -> None:
    _ATTACHED[id(tags)] = density
    weakref.finalize(tags, _ATTACHED.pop, id(tags), None)


def attached_density() -> Density | None:
    """While a program runs. None, unless it runs beside a collapsed kernel."""
    for handler in _HANDLERS:
        if isinstance(handler, condition) and handler.data:
            for value in handler.data.values():
                if id(value) in _ATTACHED:
                    return _ATTACHED[id(value)]
    return None


def starting_gibbs() -> Iterator[FrameType]:
    """The calls of `Gibbs.init` that are under way, the outermost last.

    It starts its blocks from a draw of the prior, which has no seating, and then refreshes them.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is Gibbs.init.__code__:
            yield frame
