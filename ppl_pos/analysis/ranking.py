"""Ranking models by the log density of sentences that they did not see."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.runtime.display import printable

_NEGLIGIBLE = 4.0  # nats. Near twins have a tiny standard error, and any lead seems clear
_FORMATS = {"per_token": "{:.3f}", "weight": "{:.2f}", "max_pareto_k": "{:.2f}"}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The ranking of runs that `compare` returns.

    Attributes:
        table: A row for each run, the best first. `elpd` is the log density of all the scored
            sentences and `se` its standard error; `elpd_diff` is the difference from the best and
            `dse` its standard error; `chain_range` is the range of `elpd` over the run's chains.
        agreement: For each pair of runs, the share of training tokens in matching classes.
        pointwise: The log density of each sentence (row) under each run (column).
        method: A description of which sentences were scored, and how.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> runs = {f"K={k}": ppl_pos.fit(text, k, model="brown", progress=False)
        ...         for k in (1, 2)}
        >>> ppl_pos.compare(runs, [["a", "cat"]]).table["rank"].to_dict()
        {'K=2': 1, 'K=1': 2}
    """

    table: pd.DataFrame
    agreement: pd.DataFrame
    pointwise: pd.DataFrame
    method: str

    def __repr__(self) -> str:
        table, agreement = (frame.rename(index=printable) for frame in self._formatted())
        parts = [table.to_string(), fill(printable(self._reading()), 100), fill(self.method, 100)]
        return "\n\n".join([*parts, f"Agreement on the training text:\n{agreement.to_string()}"])

    def _repr_html_(self) -> str:
        table, agreement = (frame.to_html(border=0) for frame in self._formatted())
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{escape(self._reading())}</p>'
            f"<p>{escape(self.method)}</p><p>Agreement on the training text:</p>{agreement}</div>"
        )

    def _formatted(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = self.table.copy()
        for name in table.select_dtypes(float):
            cells = table[name].map(_FORMATS.get(name, "{:,.1f}").format, na_action="ignore")
            table[name] = cells.astype(object).fillna("")
        agreement = self.agreement.map("{:.0%}".format)
        agreement.columns = pd.Index(self.table["rank"].tolist(), name="rank")
        return table, agreement

    def _reading(self) -> str:
        if len(self.table) == 1:
            return "One run has nothing to be compared with."
        (best, first), (name, second) = self.table.iloc[:2].iterrows()
        lead = f"{best} leads {name} by {-second['elpd_diff']:,.1f}"
        if self.table.get("bad_pareto_k", pd.Series(0)).any():
            return f"{lead}, but some Pareto k are too high to trust that: use held-out text."
        if -second["elpd_diff"] <= 2 * second["dse"]:
            return f"{lead}, which is within two standard errors: they cannot be told apart."
        if -second["elpd_diff"] < _NEGLIGIBLE:
            return f"{lead}, which is too little to matter, however steady."
        if -second["elpd_diff"] <= np.fmax(first["chain_range"], second["chain_range"]):
            return f"{lead}, but one run's chains differ by as much: another seed may reverse it."
        return f"{lead}, which is {-second['elpd_diff'] / second['dse']:.1f} standard errors."


def rank(densities: Mapping[str, NDArray], num_tokens: int) -> pd.DataFrame:
    """densities: each run's [sentences]. The errors are those of Vehtari et al. (2017).

    ArviZ's `compare` takes only its own LOO results, whose class differs between its releases.
    """
    pointwise = pd.DataFrame(densities)
    elpd = pointwise.sum().sort_values(ascending=False, kind="stable")
    differences = pointwise.sub(pointwise[elpd.index[0]], axis=0)
    columns = {
        "rank": range(1, len(elpd) + 1),
        "elpd": elpd,
        "se": np.sqrt(len(pointwise) * pointwise.var(ddof=0)),
        "elpd_diff": differences.sum(),
        "dse": np.sqrt(len(pointwise) * differences.var(ddof=0)),
        "per_token": elpd / num_tokens,
    }
    return pd.DataFrame(columns, elpd.index)


def leave_one_out(posteriors: Mapping[str, xr.DataTree]) -> tuple[dict[str, NDArray], pd.DataFrame]:
    """Each run's [sentences] densities by PSIS, and its stacking weight and Pareto k."""
    import arviz_stats

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of high Pareto k, which the table shows
        results = {name: _loo(posterior) for name, posterior in posteriors.items()}
        weights = arviz_stats.compare(results)["weight"] if len(results) > 1 else 1.0
    shapes = {name: result.pareto_k.to_numpy() for name, result in results.items()}
    columns = {
        "weight": weights,
        "max_pareto_k": {name: k.max() for name, k in shapes.items()},
        "bad_pareto_k": {name: np.sum(~(k <= results[name].good_k)) for name, k in shapes.items()},
    }
    densities = {name: result.elpd_i.to_numpy() for name, result in results.items()}
    return densities, pd.DataFrame(columns)


def _loo(posterior: xr.DataTree) -> Any:
    import arviz_stats

    # By default the efficiency comes from the weights, which each chain numbers in its own way.
    logs = posterior["log_likelihood"]["words"].astype(float)
    # ArviZ takes a range below 1e-15 for a constant. A sentence's scale does not change its ESS.
    likelihood = xr.apply_ufunc(np.exp, logs - logs.max(["chain", "draw"]))
    draws = likelihood.sizes["chain"] * likelihood.sizes["draw"]
    efficiency = float(arviz_stats.ess(likelihood, method="mean").median()) / draws
    return arviz_stats.loo(posterior, pointwise=True, reff=efficiency)
