"""Whether the chains have converged, in plain words."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.diagnostics import LOG_JOINT, diagnose, scalar_draws
from ppl_pos.analysis.relabelling import Chains, Marginals, in_different_modes
from ppl_pos.corpus.corpus import Corpus

_FEWEST_DRAWS = 20  # hyperparameters change every fifth draw
_LARGEST_RHAT = 1.05
_FEWEST_EFFECTIVE_DRAWS = 50
_LARGEST_RISE = 4.0
"""In standard deviations about the trend. Draws are correlated, so a usual test would cry wolf."""

_RUN_LONGER = "--resume with more --sweeps goes on from here"


def verdict(
    posterior: xr.DataTree,
    chains: Chains,
    aligned: Sequence[Marginals],
    corpus: Corpus,
    sites: bool = True,
) -> str:
    """aligned: each chain's marginals, numbered as the chosen chain's.

    sites: whether they are free of the classes' numbering, so that R-hat applies to them.
    """
    num_chains, draws = posterior["sample_stats"]["lp"].shape
    if draws < _FEWEST_DRAWS:
        return f"Too short to judge: {draws} draws were kept. Run more sweeps."

    agreement = _agreement(chains, LOG_JOINT)
    if trend := drift(posterior):
        return (
            f"Not converged: the log joint is still {trend}, so run longer "
            f"({_RUN_LONGER}).{agreement}"
        )
    if num_chains == 1:
        return (
            "The log joint is level, but one chain cannot show convergence: another may settle on "
            "other classes. Run two or more chains to see."
        )
    if in_different_modes(aligned):
        return (
            "Not converged: stable, but the chains disagree. Each stays near one good clustering "
            "among many, as is usual on real text, so more sweeps are unlikely to help. Trust what "
            f"they agree on, or run more chains to find a better one.{agreement}"
        )
    scalars = scalar_draws(posterior, sites)
    # The largest of a hundred R-hats is high by chance, and the modes cover what arrays would say.
    table = diagnose(scalars[:, :, ["[" not in name for name in scalars["variable"].to_numpy()]])
    if table.empty:
        return f"Converged, as far as can be told: nothing varies between draws.{agreement}"
    rhat, ess = table["r_hat"], table["ess_bulk"]
    if rhat.max() > _LARGEST_RHAT:
        fault = f"R-hat is {rhat.max():.2f} for {rhat.idxmax()}"
    elif ess.min() < _FEWEST_EFFECTIVE_DRAWS:
        fault = f"{ess.idxmin()} has {ess.min():.0f} effective draws"
    else:
        return (
            f"Converged, as far as can be told: R-hat is at most {rhat.max():.2f}, with at least "
            f"{ess.min():.0f} effective draws.{agreement}"
        )
    return (
        f"The chains agree on the classes, but mix slowly: {fault}. The classes can be used; for "
        f"the hyperparameters, run longer ({_RUN_LONGER}).{agreement}"
    )


def sampled_weights_verdict(
    posterior: xr.DataTree, chains: Chains, aligned: Sequence[Marginals], corpus: Corpus
) -> str:
    """For MCMC with the tags summed out. Chains number the tags differently, and so the weights."""
    judged = verdict(posterior, chains, aligned, corpus, sites=False).replace(
        f" ({_RUN_LONGER})", ""
    )
    if diverged := int(np.sum(posterior["sample_stats"].to_dataset().get("diverging", 0))):
        return f"{diverged} of the kept draws diverged, so the posterior may be wrong. {judged}"
    return judged


def estimate_verdict(kind: str, settled: bool, chains: Chains, unit: str) -> str:
    """kind: "direct", "optimizer" or "variational"."""
    if kind == "direct":
        return "A point estimate, with no posterior and no random start."
    what = "A variational approximation" if kind == "variational" else "A point estimate"
    if not settled:
        state = "whose objective had not settled: more sweeps would raise it."
    else:
        state = "at a local optimum: another start may find a better one."
    return f"{what}, {state}{_agreement(chains, 'objective', unit)}"


def drift(posterior: xr.DataTree) -> str | None:
    """Whether the kept log joint of some chain is "climbing", or else "falling"."""
    log_joint = posterior["sample_stats"]["lp"].to_numpy()
    if log_joint.shape[1] < _FEWEST_DRAWS:
        return None
    trends = set(map(_trend, log_joint))
    return "climbing" if 1 in trends else "falling" if -1 in trends else None


def _trend(log_joint: NDArray) -> int:
    """A level chain wanders by up to about sqrt |log joint|, as the seating slowly changes."""
    centred = log_joint.astype(float) - log_joint[0]
    time = np.linspace(0, 1, len(centred))
    rise, start = np.polyfit(time, centred, 1)
    spread = np.std(centred - start - rise * time)
    least = max(_LARGEST_RISE * spread, np.sqrt(abs(log_joint[-1])))
    return int(np.sign(rise)) if abs(rise) > least else 0


def _agreement(chains: Chains, criterion: str, unit: str = "tokens") -> str:
    if len(chains.classes) == 1:
        return ""
    share = np.delete(chains.agreement()[chains.chosen], chains.chosen).mean()
    return (
        f" The chains agree on {share:.0%} of {unit}, up to the numbering of classes; these "
        f"classes are from chain {chains.chosen}, which has the highest {criterion}."
    )
