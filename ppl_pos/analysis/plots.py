"""Figures of runs. Each is a matplotlib `Figure`, which a notebook shows and `savefig` writes."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import arviz_plots
import numpy as np
import xarray as xr
from matplotlib import font_manager, ft2font, pyplot
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from ppl_pos.analysis.diagnostics import FEWEST_DRAWS, LOG_JOINT
from ppl_pos.analysis.profiles import class_labels, transition_shares
from ppl_pos.errors import InputError
from ppl_pos.runtime.display import printable, shortened

if TYPE_CHECKING:
    from ppl_pos import Run


def set_fonts(figure: Figure) -> None:
    """Make every label plain text, in fonts that have its characters.

    The settings go on each label, since the figure is drawn later and under the caller's settings.
    """
    labels = [label for label in figure.findobj(Text) if label.get_text()]
    for label in labels:
        label.set(text=printable(label.get_text()), parse_math=False, usetex=False)
    fallbacks = _fallbacks(frozenset("".join(label.get_text() for label in labels)))
    for label in labels:
        label.set_fontfamily([*label.get_fontfamily(), *fallbacks])


def _fallbacks(characters: frozenset[str]) -> list[str]:
    """Name installed fonts that have the characters which the usual font lacks."""
    usual = font_manager.findfont(font_manager.FontProperties())
    missing, names = {c for c in characters if ord(c) not in _code_points(usual)}, []
    for name, path in _installed_fonts() if missing else ():
        if found := {c for c in missing if ord(c) in _code_points(path)}:
            missing -= found
            names.append(name)
        if not missing:
            break
    if missing:
        sample = "".join(sorted(missing)[:5])
        warnings.warn(f"no installed font has {sample!r}: install the Noto fonts", stacklevel=5)
    return names


def _installed_fonts() -> Iterator[tuple[str, str]]:
    manager = font_manager.fontManager
    # Matplotlib's list of fonts is made once, and misses those that were installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    names = {font.name for font in manager.ttflist if "Last Resort" not in font.name}
    for name in sorted(names, key=lambda name: ("Sans" not in name, "Mono" in name, name)):
        with suppress(ValueError):
            properties = font_manager.FontProperties(family=[name])
            yield name, manager.findfont(properties, fallback_to_default=False)


@cache
def _code_points(path: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


__all__ = [
    "plot_posteriors",
    "plot_predictive_checks",
    "plot_ranks",
    "plot_traces",
    "plot_transitions",
]

_COLUMNS = 4
_MOST_PANELS = 24
_RANK_BINS = 10
_CURVES = {
    "frequency": "frequency",
    "vocabulary": "word types so far",
    "hapaxes": "words that occur once, so far",
    "repeated_bigrams": "repeated bigrams so far",
}


def plot_traces(run: "Run", variables: Sequence[str] | None = None) -> Figure:
    """Plot the draws after the warm-up in order, with a line for each chain.

    Args:
        run: A sampled run.
        variables: Names of rows of `run.diagnostics()`. By default those that are not in an array.

    Examples:
        >>> from ppl_pos.analysis.plots import plot_traces
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model="dp-hmm", sweeps=40, progress=False)
        >>> plot_traces(run, ["log joint"]).axes[0].get_title()
        'log joint'
    """
    draws = _chosen_draws(run, variables)
    labelled = draws.rename(variable="panel").assign_coords(
        chain=range(draws.sizes["chain"]), draw=range(draws.sizes["draw"])
    )
    _, columns, size = _layout(draws)
    collection = arviz_plots.plot_trace(
        xr.DataTree.from_dict({"posterior": labelled.to_dataset(name="draws")}),
        backend="matplotlib",
        col_wrap=columns,
        color=[f"C{chain}" for chain in range(draws.sizes["chain"])],
        visuals={"xlabel": False},
        figure_kwargs={"figsize": size, "layout": "constrained"},
    )
    return _titled(collection.viz["figure"].item(), draws, "draw")


def plot_ranks(run: "Run", variables: Sequence[str] | None = None) -> Figure:
    """Plot a histogram of each chain's ranks among all draws (Vehtari et al. 2021).

    The histograms are flat if the chains sample the same distribution.

    Args:
        run: A sampled run with at least two chains.
        variables: Names of rows of `run.diagnostics()`. By default those that are not in an array.

    Examples:
        >>> from ppl_pos.analysis.plots import plot_ranks
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model="dp-hmm", sweeps=40, progress=False)
        >>> plot_ranks(run, ["log joint"]).axes[0].get_title()
        'log joint'
    """
    # The rank plot of arviz-plots 0.8 draws a chain that has all the lowest ranks as a perfect one.
    draws = _chosen_draws(run, variables)
    if draws.sizes["chain"] == 1:
        raise InputError("a rank plot compares chains, and this run has one")
    rows, columns, size = _layout(draws)
    figure, panels = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False
    )
    edges, rng = np.linspace(0, 1, _RANK_BINS + 1), np.random.default_rng(0)
    for axes, values in zip(panels.flat, draws.transpose("variable", ...).to_numpy(), strict=False):
        order = np.lexsort((rng.random(values.size), values.ravel()))  # ties are broken at random
        ranks = (np.argsort(order).reshape(values.shape) + 0.5) / values.size
        for chain, chain_ranks in enumerate(ranks):
            shares = np.histogram(chain_ranks, edges)[0] / len(chain_ranks)
            axes.stairs(shares, edges, color=f"C{chain}", baseline=None, linewidth=1.5)
        axes.axhline(1 / _RANK_BINS, color="0.4", linestyle="--", linewidth=0.8)
    return _titled(figure, draws, "rank among the draws of all chains")


def plot_posteriors(runs: Mapping[str, "Run"], variables: Sequence[str]) -> Figure:
    """Plot the posteriors of several runs side by side, with a panel for each variable.

    Each chain has its own line, through its median and its 50% and 90% intervals.

    Args:
        runs: Sampled runs, by the name to show.
        variables: Names of rows of `run.diagnostics()`. A run that lacks one has an empty row.

    Examples:
        >>> from ppl_pos.analysis.plots import plot_posteriors
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model="dp-hmm", sweeps=40, progress=False)
        >>> plot_posteriors({"DP": run}, ["emission_concentration"]).axes[0].get_title()
        'emission_concentration'
    """
    variables = [variables] if isinstance(variables, str) else list(variables)
    if not isinstance(runs, Mapping) or not runs or not variables:
        raise InputError('this plot needs runs by name, as in {"first": run}, and some variables')
    draws = [run._scalar_draws() for run in runs.values()]
    for name, run_draws in zip(runs, draws, strict=True):
        if run_draws.sizes["draw"] < FEWEST_DRAWS:
            raise InputError(
                f"this plot needs {FEWEST_DRAWS} draws, and {name!r} has {run_draws.sizes['draw']}"
            )
    columns = min(len(variables), _COLUMNS)
    rows = math.ceil(len(variables) / columns)
    size = (2 + 2.4 * columns, rows * (0.9 + 0.45 * len(runs)))
    figure, panels = pyplot.subplots(
        rows, columns, figsize=size, sharey=True, layout="constrained", squeeze=False
    )
    for axes, variable in zip(panels.flat, variables, strict=False):
        having = [row for row, scalars in enumerate(draws) if variable in scalars["variable"]]
        if not having:
            pyplot.close(figure)
            raise InputError(f"no run has a variable {variable!r}: see run.diagnostics()")
        for row in having:
            _draw_intervals(axes, draws[row].sel(variable=variable).to_numpy(), row)
        axes.set_title(shortened(variable, 32), fontsize=10)
        axes.set_yticks(range(len(runs)), [shortened(str(name), 32) for name in runs])
        axes.set_ylim(len(runs) - 0.5, -0.5)
        axes.ticklabel_format(axis="x", useOffset=False, style="plain")
        axes.locator_params(axis="x", nbins=3)
    for axes in panels.flat[len(variables) :]:
        axes.set_axis_off()
    return _finished(figure)


def plot_transitions(run: "Run") -> Figure:
    """Plot how often each class follows each other class in the training text.

    Args:
        run: A fitted run. Its 60 largest classes are shown.

    Examples:
        >>> from ppl_pos.analysis.plots import plot_transitions
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
        >>> plot_transitions(run).axes[0].get_xlabel()
        'next class'
    """
    labels = class_labels(run.class_names, run.top_words(2))
    shares = transition_shares(run._class_bigrams, labels)
    side = 2.5 + 0.2 * len(shares)
    figure, axes = pyplot.subplots(figsize=(side + 1, side), layout="constrained")
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(len(shares)), shares.columns, rotation=90, fontsize=8)
    axes.set_yticks(range(len(shares)), shares.index, fontsize=8)
    axes.set(xlabel="next class", ylabel="class")
    figure.colorbar(image, label="share of the row's tokens", shrink=0.6)
    return _finished(figure)


def plot_predictive_checks(checks: Mapping[str, xr.Dataset]) -> Figure:
    """Plot the text's word frequencies and their growth beside those of simulated texts.

    Args:
        checks: Results of `Run.predictive_check` on one text, by the name to show in the legend.
            Each is drawn as its median and range.

    Examples:
        >>> from ppl_pos.analysis.plots import plot_predictive_checks
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
        >>> figure = plot_predictive_checks({"brown": run.predictive_check()})
        >>> [axes.get_ylabel() for axes in figure.axes[:2]]
        ['frequency', 'word types so far']
    """
    if not checks:
        raise InputError("there are no checks to plot")
    first = next(iter(checks.values()))
    if not all(check["vocabulary"].equals(first["vocabulary"]) for check in checks.values()):
        raise InputError("these checks are of different texts")
    curves = [name for name in _CURVES if all(name in check for check in checks.values())]
    size = (10, 3.6 * len(curves) / 2)
    figure, grid = pyplot.subplots(len(curves) // 2, 2, figsize=size, layout="constrained")
    for axes, curve in zip(panels := grid.ravel(), curves, strict=True):
        axis = str(first[curve].dims[0])
        axes.set(xlabel=axis, ylabel=_CURVES[curve])
        lines = []
        for check in checks.values():
            replicas = check[f"replicated_{curve}"]
            lines += axes.plot(check[axis], replicas.median("draw"))
            band = (replicas.min("draw"), replicas.max("draw"))
            axes.fill_between(check[axis], *band, color=lines[-1].get_color(), alpha=0.25, lw=0)
        lines += axes.plot(first[axis], first[curve], "k--")
    panels[0].set(xscale="log", yscale="log", xlabel="rank of the word")
    _legend(panels[1], lines, [*checks, "the text"])
    return _finished(figure, plain_ticks=True)


def plot_progress(run: "Run") -> Figure | None:
    """Plot the log joint or the objective from the first sweep on, if the fit has sweeps."""
    groups = run.posterior.children
    if "warmup_sample_stats" not in groups:
        return None
    early = groups["warmup_sample_stats"].to_dataset()
    figure, axes = pyplot.subplots(figsize=(10, 2.8), layout="constrained")
    if "lp" in early:
        values = np.hstack([early["lp"], groups["sample_stats"]["lp"]])
        axes.axvspan(0.5, early.sizes["draw"] + 0.5, color="0.93")
        axes.set(xlabel="sweep (the warm-up is shaded)", ylabel=LOG_JOINT)
    else:
        values = early["objective"].to_numpy()
        axes.set(xlabel="sweep", ylabel="objective")
    lines = axes.plot(range(1, values.shape[1] + 1), values.T, marker="." * (values.shape[1] < 20))
    axes.ticklabel_format(useOffset=False, style="plain")
    _legend(axes, lines, [f"chain {chain}" for chain in range(len(values))])
    return _finished(figure)


def _chosen_draws(run: "Run", variables: Sequence[str] | None) -> xr.DataArray:
    draws = run._scalar_draws()
    if draws.sizes["draw"] < FEWEST_DRAWS:
        raise InputError(
            f"this plot needs {FEWEST_DRAWS} draws, and the run has {draws.sizes['draw']}"
        )
    names = draws["variable"].to_numpy().tolist()
    if variables is None:
        varies = np.ptp(draws.to_numpy(), axis=(0, 1)) > 0
        shown = [name for name, v in zip(names, varies, strict=True) if v and "[" not in name]
        variables = shown[:_MOST_PANELS] or [LOG_JOINT]
    variables = [variables] if isinstance(variables, str) else list(variables)
    if unknown := [name for name in variables if name not in names]:
        raise InputError(f"the run has no variable {unknown[0]!r}: see run.diagnostics()")
    return draws[:, :, [names.index(name) for name in variables]]


def _draw_intervals(axes: Any, draws: np.ndarray, row: int) -> None:
    """Draw each chain's median and 50% and 90% intervals in a row. draws: [chains, draws]."""
    heights = row + np.linspace(-0.4, 0.4, len(draws) + 2)[1:-1]
    lowest, low, median, high, highest = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    axes.hlines(heights, lowest, highest, color=f"C{row}", linewidth=1)
    axes.hlines(heights, low, high, color=f"C{row}", linewidth=3)
    axes.plot(median, heights, "o", color=f"C{row}", markersize=4, markerfacecolor="white")


def _layout(draws: xr.DataArray) -> tuple[int, int, tuple[float, float]]:
    """Return the rows and columns of panels, and the figure's size in inches."""
    columns = min(draws.sizes["variable"], _COLUMNS)
    rows = math.ceil(draws.sizes["variable"] / columns)
    return rows, columns, (max(2.7 * columns, 6), 1.7 * rows + 0.8)


def _titled(figure: Figure, draws: xr.DataArray, below: str) -> Figure:
    names, chains = draws["variable"].to_numpy().tolist(), range(draws.sizes["chain"])
    for axes, name in zip(figure.axes, names, strict=False):
        axes.set_title(shortened(name, 32), fontsize=10)
        axes.tick_params(labelsize=8, labelbottom=True)
        axes.ticklabel_format(useOffset=False, style="plain")
    for axes in figure.axes[len(names) :]:
        axes.set_axis_off()
    handles = [Line2D([], [], color=f"C{chain}", label=f"chain {chain}") for chain in chains]
    figure.legend(handles=handles, loc="outside upper right", ncols=8, frameon=False)
    figure.supxlabel(below, fontsize=10)
    return _finished(figure)


def _legend(axes: Any, lines: list, labels: list[str]) -> None:
    """Add a legend with every label: Matplotlib leaves out one that starts with an underscore."""
    legend = axes.legend(lines, [" "] * len(lines), frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _finished(figure: Figure, plain_ticks: bool = False) -> Figure:
    """Set the fonts, and close the figure so that pyplot neither keeps it nor shows it twice."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis) if plain_ticks):
        axis.set_major_formatter("{x:,.10g}")  # a log axis would write its own as mathematics
        axis.set_minor_formatter("")
    set_fonts(figure)
    pyplot.close(figure)
    return figure
