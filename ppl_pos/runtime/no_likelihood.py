"""A log likelihood for ArviZ that fails with advice as soon as anything computes with it.

ArviZ has no hook for a model without one. It would rank NaNs, and if the group is missing, its
error does not say what to do instead.
"""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

USE_COMPARE = (
    "These draws have no pointwise log likelihood for ArviZ's loo, waic or compare. Use "
    "ppl_pos.compare, after ppl_pos.from_mcmc if you ran MCMC yourself. For power-scaling, "
    "scale only the prior, as in arviz_stats.psense(run.posterior, group='prior')"
)
_BINARY = ("add", "sub", "mul", "truediv", "pow")
_OPERATORS = (
    *_BINARY,
    *(f"r{name}" for name in _BINARY),
    "neg",
    "abs",
    "float",
    "lt",
    "le",
    "gt",
    "ge",
)


class NoLikelihoodError(InputError):
    def __init__(self, *_: object) -> None:  # ArviZ's compare raises it anew, with its own message
        super().__init__(USE_COMPARE)


class NoNumber:
    """A stand-in for a number, on which any arithmetic raises `NoLikelihoodError`."""

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NoLikelihoodError

    exp = log = refuse  # which NumPy looks for in an array of objects


for _name in _OPERATORS:
    setattr(NoNumber, f"__{_name}__", lambda self, *others: self.refuse())


class _MissingLikelihood(NoNumber, bytes):
    """One missing log likelihood. As bytes, netCDF can store it and pandas leaves it alone."""


def no_likelihoods(shape: tuple[int, ...]) -> NDArray[np.object_]:
    entries = np.empty(shape, object)
    entries.fill(_MissingLikelihood(b"none: use ppl_pos.compare"))
    return entries


def for_arviz(draws: "xr.DataTree") -> "xr.DataTree":
    """Give draws without a `log_likelihood` group one that raises as soon as it is used."""
    import xarray as xr

    if "log_likelihood" in draws.children:
        return draws
    result, group = draws.copy(), next(g for g in ("posterior", "sample_stats") if g in draws)
    coordinates = {name: draws[group][name].to_numpy() for name in ("chain", "draw")}
    entries = no_likelihoods(tuple(map(len, coordinates.values())))
    result["log_likelihood"] = xr.Dataset({"words": (("chain", "draw"), entries)}, coordinates)
    return result
