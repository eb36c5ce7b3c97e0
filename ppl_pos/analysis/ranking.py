"""Ranking models by the log density of sentences that they did not see."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import stdtrit

from ppl_pos.analysis.metrics import log_mean_exp
from ppl_pos.runtime.display import printable

_NEGLIGIBLE = 4.0  # nats. Near twins have a tiny standard error, and any lead seems clear
_FEWEST_SENTENCES = 10  # for their spread to give an error
_TWO_ERRORS = 0.977  # the quantile of Student's t that is about two standard errors
_FORMATS = {"per_token": "{:.3f}", "weight": "{:.2f}", "max_pareto_k": "{:.2f}"}
_FOR_ARVIZ = ["elpd_loo", "scale"]  # the columns without which ArviZ 0.23 plots no comparison
_NOTES = ["left_out", "given", "stand_in"]


@dataclass(frozen=True, repr=False)
class Comparison:
    """The ranking of runs that `compare` returns.

    Attributes:
        table: A row for each run, the best first, as ArviZ's `plot_compare` takes it. `elpd` is the
            log density of all the scored sentences and `se` its standard error; `elpd_diff` is the
            difference from the best and `dse` its standard error. Both errors include the variation
            between chains. `mc_error` is the Monte Carlo error of `elpd`, and `chain_range` its
            range over the run's chains. `left_out` names the sites that are no part of the score,
            `given` the annotations that it is conditional on, and `stand_in` says why it is not the
            program's own, if it is not.
        agreement: For each pair of runs, the share of training tokens in matching classes.
        pointwise: The log density of each sentence (row) under each run (column).
        method: A description of which sentences were scored, and how.
        chains: A row for each run and chain, with its own `elpd`, and if the training text has gold
            tags, its many-to-one accuracy on each column of them.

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
    chains: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        (_, table), *others = (
            (title, frame.rename(index=printable).map(printable).to_string())
            for title, frame in self._formatted().items()
        )
        table = "\n".join(map(str.rstrip, table.splitlines()))
        texts = (fill(printable(text), 100) for text in self._paragraphs())
        return "\n\n".join([table, *texts, *(f"{title}\n{frame}" for title, frame in others)])

    def _repr_html_(self) -> str:
        (_, table), *others = (
            (x, frame.to_html(border=0)) for x, frame in self._formatted().items()
        )
        texts = "".join(f"<p>{escape(text)}</p>" for text in self._paragraphs())
        rest = "".join(f"<p>{title}</p>{frame}" for title, frame in others)
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{texts}{rest}</div>'

    def _formatted(self) -> dict[str, pd.DataFrame]:
        """Return the tables as text, by their titles. A note that no run has gets no column."""
        unused = [name for name in _NOTES if not any(self.table.get(name, ()))]
        table = self.table.drop(columns=_FOR_ARVIZ + unused, errors="ignore")
        if "stand_in" in table:  # its cause is too long for a cell
            table["stand_in"] = np.where(table["stand_in"] == "", "", "plain HMM")
        agreement = self.agreement.map("{:.0%}".format)
        agreement.columns = pd.Index(self.table["rank"].tolist(), name="rank")
        tables = {"": _as_text(table), "Agreement on the training text:": agreement}
        if len(self.chains) > len(table) or len(self.chains.columns) > 1:
            shares = dict.fromkeys(self.chains.columns[1:], "{:.1%}")
            tables["Each chain:"] = _as_text(self.chains.rename(index=str), shares)
        return tables

    def _paragraphs(self) -> list[str]:
        causes = self.table.get("stand_in", pd.Series())
        said = [
            f"{name} has a stand-in, because {cause}." for name, cause in causes.items() if cause
        ]
        return [self._interpretation(), *said, self.method]

    def _interpretation(self) -> str:
        """Say in a sentence whether the best run's lead over the second can be trusted."""
        if len(self.table) == 1:
            return "One run has nothing to be compared with."
        (best, first), (name, second) = self.table.iloc[:2].iterrows()
        pair, gap, count = f"{best} and {name}", -second["elpd_diff"], len(self.pointwise)
        if first.get("stand_in") or second.get("stand_in"):
            return f"The scores of {pair} do not compare: a stand-in is not the program as written."
        if first.get("given") != second.get("given"):
            return f"The scores of {pair} do not compare: they are given different annotations."
        if count < _FEWEST_SENTENCES:
            sentences = f"{count} sentence{'s' * (count > 1)}"
            return (
                f"One cannot tell {pair} apart on {sentences}: score {_FEWEST_SENTENCES} or more."
            )
        lead = f"{best} leads {name} by {gap:,.1f}"
        least = stdtrit(count - 1, _TWO_ERRORS) * second["dse"]
        if self.table.get("bad_pareto_k", pd.Series(0)).any():
            return f"{lead}, but some Pareto k are too high to trust that: use held-out text."
        if gap <= least:
            return f"{lead}, which is within about two standard errors: they cannot be told apart."
        if gap < _NEGLIGIBLE:
            return f"{lead}, which is too little to matter, however steady."
        if len(self.chains):
            ours, theirs = (self.chains.loc[run, "elpd"].dropna() for run in (best, name))
            if len(ours) > len(theirs) and ours.mean() - theirs.mean() <= least:
                return f"{lead}, but only by averaging more chains: one by one they are no better."
        if gap <= np.fmax(first["chain_range"], second["chain_range"]):
            return f"{lead}, but one run's chains differ by as much: another seed may reverse it."
        if not second["dse"]:
            return f"{lead}, which is the same in every sentence."
        reading = f"{lead}, which is {gap / second['dse']:.1f} standard errors."
        if any(np.isnan(x["chain_range"]) and x.get("mc_error", 0) > 0 for x in (first, second)):
            reading += " With one chain, that error leaves out how much another seed would change."
        return reading


def _as_text(table: pd.DataFrame, formats: Mapping[str, str] = _FORMATS) -> pd.DataFrame:
    floats, result = table.select_dtypes(float), table.astype(str)
    for name in floats:
        cells = floats[name].map(formats.get(name, "{:,.1f}").format, na_action="ignore")
        result[name] = cells.astype(object).fillna("")
    return result


def rank(draws: Mapping[str, NDArray], num_tokens: int) -> pd.DataFrame:
    """Rank runs by their [chains, draws, sentences] log densities.

    The errors are those of Vehtari et al. (2017), with the variance of a mean over chains added.
    ArviZ's `compare` takes only its own LOO results, whose class differs between its releases.
    """
    pointwise = pd.DataFrame({name: log_mean_exp(logs, (0, 1)) for name, logs in draws.items()})
    elpd = pointwise.sum().sort_values(ascending=False, kind="stable")
    best, count = elpd.index[0], len(pointwise)
    differences = pointwise.sub(pointwise[best], axis=0)
    totals = {name: pd.Series(by_chain(logs)) for name, logs in draws.items()}
    errors = pd.Series({name: _monte_carlo_error(logs) for name, logs in draws.items()})
    of_chains = pd.Series({name: elpds.var() / len(elpds) for name, elpds in totals.items()})
    of_run = np.fmax(of_chains, errors**2).fillna(0) + (np.nan if count == 1 else 0)
    of_pair = (of_run + of_run[best]) * (of_run.index != best)
    columns = {
        "rank": range(1, len(elpd) + 1),
        "elpd": elpd,
        "se": np.sqrt(count * pointwise.var(ddof=0) + of_run),
        "elpd_diff": differences.sum(),
        "dse": np.sqrt(count * differences.var(ddof=0) + of_pair),
        "per_token": elpd / num_tokens,
        "mc_error": errors,
        "chain_range": {name: np.ptp(x) if len(x) > 1 else np.nan for name, x in totals.items()},
        "elpd_loo": elpd,
        "scale": "log",
    }
    return pd.DataFrame(columns, elpd.index)


def by_chain(draws: NDArray) -> NDArray[np.float64]:
    """Return each chain's own elpd, from [chains, draws, sentences] log densities."""
    return log_mean_exp(draws, 1).sum(axis=1)


def _monte_carlo_error(draws: NDArray) -> float:
    """Return the elpd's Monte Carlo error by the delta method, from the spread within chains."""
    chains, count, _ = draws.shape
    if count == 1:
        return np.nan
    ratios = np.exp(draws - log_mean_exp(draws, (0, 1))).sum(axis=2)
    return float(np.sqrt(ratios.var(axis=1, ddof=1).mean() / (chains * count)))


def leave_one_out(posteriors: Mapping[str, xr.DataTree]) -> tuple[dict[str, NDArray], pd.DataFrame]:
    """Return each run's [sentences] densities by PSIS-LOO, and its stacking weight and Pareto k."""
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
