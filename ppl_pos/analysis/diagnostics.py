"""R-hat and effective sample sizes for each number in a posterior, and whether the chains mix.

They are ArviZ's, with care for numbers that never move, and an allowance for few draws.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from ppl_pos.analysis.summaries import DIMENSIONS
from ppl_pos.runtime.display import shortened

LOG_JOINT = "log joint"
BY_TAG = "_tag"  # ends the name of a dimension that runs over the tags
# The attribute that marks a latent layer, and any site with an axis over that layer's values.
SWITCHES = "labels_switch"
FEWEST_DRAWS = 4  # ArviZ's own limit
_LARGEST_VARIABLE = 1_000  # numbers in a site that is diagnosed; weights can be a million
_SUMMARIES = {name for names in DIMENSIONS.values() for name in names}


def labels_switch(draws: xr.DataArray, num_tags: int) -> bool:
    """Tell whether a site's draws depend on how a chain numbers its classes, or another layer.

    That is taken to be so if it is such a layer, or has an axis with an entry for each value of
    one, with or without a boundary. The summaries of the tags have no numbering.
    """
    axes = (draws.sizes[name] for name in draws.dims[2:] if name not in _SUMMARIES)
    return SWITCHES in draws.attrs or any(size - num_tags in (0, 1) for size in axes)


def scalar_draws(posterior: xr.DataTree, num_tags: int, summaries: bool = True) -> xr.DataArray:
    """Return [chain, draw, variable] the log joint and each number of the sites, as `name[label]`.

    summaries: whether to include the arrays that summarize the tags.
    """
    variables = {LOG_JOINT: posterior["sample_stats"].to_dataset()["lp"]}
    if "posterior" in posterior.children:
        variables |= {str(name): draws for name, draws in posterior["posterior"].data_vars.items()}
    labels, columns = [], []
    for name, draws in variables.items():
        is_wanted = summaries or _SUMMARIES.isdisjoint(draws.dims)
        if (
            is_wanted
            and draws[0, 0].size <= _LARGEST_VARIABLE
            and not labels_switch(draws, num_tags)
        ):
            values = draws.to_numpy().astype(float).reshape(*draws.shape[:2], -1)
            axes = [draws[dimension].to_numpy() for dimension in draws.dims[2:]]
            for index in np.ndindex(draws.shape[2:]):
                where = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
                labels.append(f"{name}[{where}]" if axes else name)
            columns.append(values)
    dimensions = ("chain", "draw", "variable")
    return xr.DataArray(np.concatenate(columns, axis=2), {"variable": labels}, dimensions)


def diagnose(draws: xr.DataArray) -> pd.DataFrame:
    """Tabulate the mean, ESS and R-hat of each variable of `scalar_draws` that ever changes.

    One that is constant in each chain, at different values, has an infinite R-hat.
    """
    import arviz_stats  # slow to import, and a point estimate does without it

    draws = draws[:, :, np.ptp(draws.to_numpy(), axis=(0, 1)) > 0]
    chains, length, variables = draws.shape
    columns = {"mean": draws.mean(("chain", "draw")), "sd": draws.std(("chain", "draw"))}
    if length >= FEWEST_DRAWS and variables:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of ties, which discrete summaries are full of
            columns["mcse_mean"] = arviz_stats.mcse(draws, method="mean")
            columns["ess_bulk"] = arviz_stats.ess(draws, method="bulk")
            if chains > 1:
                columns["r_hat"] = _rank_rhat(draws)
            columns["ess_tail"] = arviz_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    values = {name: column.to_numpy() for name, column in columns.items()}
    return pd.DataFrame(values, pd.Index(draws["variable"].to_numpy(), name="variable"))


def _rank_rhat(draws: xr.DataArray) -> xr.DataArray:
    import arviz_stats

    # Two values that are equally common fold into a constant, which leaves the bulk's R-hat alone.
    rhat = np.fmax(*(arviz_stats.rhat(draws, method=method) for method in ("rank", "z_scale")))
    moves = (draws != draws.isel(draw=0)).any(("chain", "draw"))
    return xr.where(moves, np.fmax(rhat, 1.0), np.inf)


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
