"""Whether the scalars of a posterior mix, judged with an allowance for how few draws there are."""

import math
from typing import NamedTuple

import xarray as xr
from scipy.special import chdtri

from ppl_pos.analysis.diagnostics import LOG_JOINT, diagnose
from ppl_pos.runtime.display import shortened

_FALSE_ALARMS = 0.05  # over all of a run's scalars
_EFFECTIVE_OF_50 = 16  # effective draws among 50, in a chain that mixes well enough
_FEWEST_EFFECTIVE_DRAWS = 8  # of all chains. With fewer, R-hat itself is noise
_RHAT_LIMITS = (1.05, 1.25)  # the range of `rhat_limit`


class Mixing(NamedTuple):
    """How well a run's scalars mix, in words and in numbers."""

    description: str
    effective_draws: float = math.inf  # of the slowest scalar, in its bulk or its tails
    is_slow: bool = False


_CONSTANT = Mixing("nothing varies between draws.")


def between_chains(scalars: xr.DataArray) -> Mixing:
    """Judge chains with the same classes by R-hat and ESS. scalars: [chain, draw, variable]."""
    if (table := diagnose(scalars)).empty:
        return _CONSTANT
    rhat, ess = table["r_hat"], table["ess_bulk"]
    limit = rhat_limit(scalars.sizes["chain"], scalars.sizes["draw"], len(table))
    return Mixing(
        f"the largest R-hat is {rhat.max():.2f}, for {_name(rhat.idxmax())}; the limit for so many "
        f"draws is {limit:.2f}. The fewest effective draws are {ess.min():.0f} of "
        f"{scalars.sizes['chain'] * scalars.sizes['draw']}, for {_name(ess.idxmin())}.",
        table[["ess_bulk", "ess_tail"]].min(axis=None),
        rhat.max() > limit or ess.min() < _FEWEST_EFFECTIVE_DRAWS,
    )


def within_chain(scalars: xr.DataArray, chain: int) -> Mixing:
    """Judge one chain by its ESS, if it is alone or the others have other classes."""
    if (table := diagnose(scalars[[chain]])).empty:
        return _CONSTANT
    ess = table["ess_bulk"]
    start = "within"
    if scalars.sizes["chain"] > 1:
        rhat = diagnose(scalars)["r_hat"]
        start = f"the largest R-hat is {rhat.max():.2f}, for {_name(rhat.idxmax())}. Within"
    return Mixing(
        f"{start} chain {chain}, the fewest effective draws are {ess.min():.0f} of "
        f"{scalars.sizes['draw']}, for {_name(ess.idxmin())}. Intervals from one chain hold only "
        "for its own classes.",
        ess.min(),
    )


def rhat_limit(chains: int, draws: int, scalars: int) -> float:
    """Return a value that the largest split R-hat of well-mixing chains seldom exceeds.

    With m half-chains of e effective draws each, R-hat squared is about
    1 + chi2(m - 1) / ((m - 1) e), so a fixed 1.05 would fail most sound runs of 50 draws. The e
    asked for grows only as the root of the length, so that a slow chain passes once it is long.
    """
    freedom = 2 * chains - 1
    ratio = chdtri(freedom, _FALSE_ALARMS / scalars) / freedom
    limit = math.sqrt(1 + ratio / (_EFFECTIVE_OF_50 * math.sqrt(draws / 50) / 2))
    return min(max(limit, _RHAT_LIMITS[0]), _RHAT_LIMITS[1])


def _name(variable: str) -> str:
    return f"the {variable}" if variable == LOG_JOINT else shortened(variable, 40)
