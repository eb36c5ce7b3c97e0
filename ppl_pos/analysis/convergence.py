"""Whether the chains have converged, in plain words.

A verdict's first line can stand alone. Each later line is a paragraph, or after "- " a list's item.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.diagnostics import (
    LOG_JOINT,
    Mixing,
    between_chains,
    scalar_draws,
    within_chain,
)
from ppl_pos.analysis.differences import ClassVerdict, mean_agreement, named_chains
from ppl_pos.analysis.relabelling import Chains, Marginals
from ppl_pos.analysis.summaries import SCALARS
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.runtime.display import shortened

FEWEST_JUDGED = 20  # draws
_DRAWS_FOR_INTERVALS = 400  # effective ones (Vehtari et al. 2021)
# How far a level log joint may rise, in standard deviations about its trend. It is wide because
# draws are correlated, and a usual test would often raise a false alarm.
_LARGEST_RISE = 4.0
_LARGEST_DRIFT = 6.0  # the same for a site, of which there are many


def verdict(
    posterior: xr.DataTree,
    chains: Chains,
    aligned: Sequence[Marginals],
    corpus: Corpus,
    collapsed: bool = True,
) -> str:
    """Judge a sampled fit, and say what to do next.

    aligned: each chain's marginals, numbered as the chosen chain's. collapsed: whether the fit can
    be extended.
    """
    log_joint = posterior["sample_stats"]["lp"].to_numpy()
    if log_joint.shape[1] < FEWEST_JUDGED:
        return f"Too short to judge: {log_joint.shape[1]} draws were kept. Run more sweeps."

    longer = "run longer" + " (--resume with more --sweeps extends a saved run)" * collapsed
    classes = ClassVerdict(chains, aligned, corpus) if len(log_joint) > 1 else None
    # The classes' line covers what the arrays of sizes and of word pairs would say.
    scalars = scalar_draws(posterior, aligned[0].shape[1], summaries=False)
    site, drifting = _drifting_site(scalars)
    settling = _settling(log_joint, chains.chosen, site, drifting)
    lines = [settling, *(classes.lines() if classes else ())]
    if trend := drift(posterior):
        headline = f"Not converged: the log joint is still {trend}."
        if classes and not len(classes.disputed):
            headline += f" But the chains have the same classes, and {classes.agreement}."
        return "\n".join([headline, *lines, f"Next: {longer}."])

    if classes and not classes.differ:
        mixing = between_chains(scalars)
        headline, advice = _advice_if_agreed(mixing, mixing.is_slow or bool(site), longer)
    else:
        mixing = within_chain(scalars, chains.chosen)
        headline, advice = _advice_if_disputed(classes, site)
        advice += f" For the hyperparameters, {longer}." * bool(site)
    return "\n".join([headline, *lines, f"Mixing: {mixing.description}", f"Next: {advice}"])


def sampled_weights_verdict(
    posterior: xr.DataTree, chains: Chains, aligned: Sequence[Marginals], corpus: Corpus
) -> str:
    """Judge MCMC with the tags summed out, and report any divergences.

    Chains number the tags differently, and so their weights do not compare.
    """
    judged = verdict(posterior, chains, aligned, corpus, collapsed=False)
    if diverged := int(np.sum(posterior["sample_stats"].to_dataset().get("diverging", 0))):
        return f"{diverged} of the kept draws diverged, so the posterior may be wrong. {judged}"
    return judged


def estimate_verdict(kind: str, settled: bool, chains: Chains, unit: str) -> str:
    """Describe a fit without sampling. kind: "direct", "optimizer" or "variational"."""
    if kind == "direct":
        return "A point estimate, with no posterior and no random start."
    what = "A variational approximation" if kind == "variational" else "A point estimate"
    if not settled:
        state = "whose objective had not settled: more sweeps would raise it."
    else:
        state = "at a local optimum: another start may find a better one."
    return f"{what}, {state}{_agreement(chains, unit)}"


def best_chain(posterior: xr.DataTree) -> int:
    """Return the chain with the highest mean log joint."""
    return int(np.argmax(posterior["sample_stats"]["lp"].to_numpy().mean(axis=1, dtype=float)))


def is_unsettled(posterior: xr.DataTree, num_tags: int) -> bool:
    """Tell whether some chain is still drifting, so that its draws are no posterior sample."""
    if posterior["sample_stats"]["lp"].shape[1] < FEWEST_JUDGED:
        return False
    scalars = scalar_draws(posterior, num_tags, summaries=False)
    return bool(drift(posterior) or _drifting_site(scalars)[0])


def drift(posterior: xr.DataTree) -> str | None:
    """Return "climbing" or "falling" if some chain's kept log joint is, and otherwise None."""
    log_joint = posterior["sample_stats"]["lp"].to_numpy()
    if log_joint.shape[1] < FEWEST_JUDGED:
        return None
    trends = set(map(_trend, log_joint))
    return "climbing" if 1 in trends else "falling" if -1 in trends else None


def _trend(log_joint: NDArray) -> int:
    """Return 1 if a chain's log joint rises, -1 if it falls, and 0 if it is level.

    A level chain wanders by up to about sqrt |log joint|, as the seating slowly changes.
    """
    rise, spread = _rise_and_spread(log_joint)
    least = max(_LARGEST_RISE * spread, np.sqrt(abs(log_joint[-1])))
    return int(np.sign(rise)) if abs(rise) > least else 0


def _rise_and_spread(draws: NDArray) -> tuple[float, float]:
    """Fit a line to the draws, and return its rise and the standard deviation about it."""
    centred, time = draws.astype(float) - draws[0], np.linspace(0, 1, len(draws))
    rise, start = np.polyfit(time, centred, 1)
    return rise, np.std(centred - start - rise * time)


def _drifting_site(scalars: xr.DataArray) -> tuple[str, NDArray[np.bool_]]:
    """Return the site with a trend in the most chains, or "", and [chains] whether it has one.

    A discount can be far from its posterior while the log joint looks level.
    """
    name, most = "", np.zeros(scalars.sizes["chain"], bool)
    by_site = np.moveaxis(scalars.to_numpy(), 2, 0)
    for site, draws in zip(scalars["variable"].to_numpy().tolist(), by_site, strict=True):
        if site not in (LOG_JOINT, *SCALARS) and np.isfinite(draws).all():
            rises, spreads = np.transpose([_rise_and_spread(trace) for trace in draws])
            if (drifting := abs(rises) > _LARGEST_DRIFT * spreads).sum() > most.sum():
                name, most = shortened(site, 40), drifting
    return name, most


def _settling(log_joint: NDArray, chosen: int, site: str, drifting: NDArray) -> str:
    """Say which chains have settled, and which one the classes are from.

    log_joint: [chains, draws]. drifting: [chains] whether the site drifts.
    """
    trends, parts = np.array([_trend(trace) for trace in log_joint]), []
    for state, is_so in (
        ("still climbing", trends > 0),
        ("still falling", trends < 0),
        (f"still drifting in {site}", (trends == 0) & drifting),
        ("settled", (trends == 0) & ~drifting),
    ):
        if chains := np.flatnonzero(is_so).tolist():
            verbs = ("has", "have") if state == "settled" else ("is", "are")
            who = named_chains(chains)
            if len(chains) == len(trends):
                who = {1: "the only one", 2: "both"}.get(len(chains), f"all {len(chains)}")
            parts.append(f"{who} {verbs[len(chains) > 1]} {state}")
    line = f"Chains: {'; '.join(parts)}."
    if len(log_joint) == 1:
        return line
    means = log_joint.mean(axis=1, dtype=float)
    lead = means[chosen] - np.delete(means, chosen).max()
    margin = f" by {lead:,.0f}" if lead >= 1 else ""
    return f"{line} The classes are from chain {chosen}, whose {LOG_JOINT} is highest{margin}."


def _advice_if_agreed(mixing: Mixing, is_slow: bool, longer: str) -> tuple[str, str]:
    """Return the headline and the advice for chains that have the same classes."""
    if is_slow:
        return (
            "The chains agree on the classes, but mix slowly.",
            f"use the classes. For the hyperparameters, {longer}.",
        )
    advice = "use the classes and the posterior."
    if mixing.effective_draws < _DRAWS_FOR_INTERVALS:
        advice = (
            f"use the classes and the posterior means. For intervals, {longer}: they need about "
            f"{_DRAWS_FOR_INTERVALS} effective draws, in the tails too, and have "
            f"{mixing.effective_draws:.0f}."
        )
    return "Converged, as far as can be told.", advice


def _advice_if_disputed(classes: ClassVerdict | None, drifting_site: str) -> tuple[str, str]:
    """Return the headline and the advice if the chains differ or there is only one."""
    if classes is None:
        return (
            "The log joint is level, but one chain cannot show convergence.",
            "run two or more chains, since another may settle on other classes.",
        )
    use = "trust the classes that all chains found"
    if not len(classes.shared):
        use = "take these classes as one clustering among many"
    ways = "more --chains may find a better clustering"
    if len(classes.disputed):
        ways += ", and more --tags leave room for each chain's distinctions"
    shared, disputed = len(classes.shared), len(classes.disputed)
    if not disputed:
        trusted = "Trust the classes, but not every word's place in them"
    elif shared:
        trusted = f"Trust {shared} of the {shared + disputed} classes"
    else:
        trusted = "Trust no class on its own"
    drifts = f" Also, {drifting_site} is still drifting." if drifting_site else ""
    return (
        f"{trusted}: the chains {classes.agreement}, but disagree on {classes.subject}.{drifts}",
        f"{use}, and see the report for the words in doubt. In Python, run.consensus() pools the "
        f"chains. More sweeps seldom change the classes: {ways}.",
    )


def _agreement(chains: Chains, unit: str) -> str:
    if len(chains.classes) == 1:
        return ""
    return (
        f" The chains agree on {mean_agreement(chains):.0%} of {unit}, up to the numbering of "
        f"classes; these classes are from chain {chains.chosen}, which has the highest objective."
    )
