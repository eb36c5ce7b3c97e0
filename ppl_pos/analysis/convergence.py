"""Whether the chains have converged, in plain words."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ppl_pos.analysis.metrics import score

_FEWEST_DRAWS = 20  # hyperparameters change every fifth draw
_LARGEST_RHAT = 1.05
_LARGEST_RISE = 4.0
"""In standard deviations about the trend. Draws are correlated, so a usual test would cry wolf."""


def verdict(posterior: xr.DataTree, taggings: Sequence[NDArray], best: int) -> str:
    """taggings: each chain's [tokens] classes. best: the chain whose classes are reported."""
    log_joint = posterior["sample_stats"]["lp"].to_numpy()
    chains, draws = log_joint.shape
    if draws < _FEWEST_DRAWS:
        return f"Too short to judge: {draws} draws were kept. Run more sweeps."

    agreement = _agreement(taggings, best, "log joint")
    if any(map(_is_climbing, log_joint)):
        return f"Not converged: the log joint is still climbing, so run more sweeps.{agreement}"
    if chains == 1:
        return (
            "The log joint is level, but one chain cannot show convergence: another may settle on "
            "other classes. Run two or more chains to see."
        )
    name, rhat = _worst_rhat(posterior)
    if rhat > _LARGEST_RHAT:
        return (
            f"Not converged: each chain is level, but they differ (R-hat {rhat:.2f} for {name}). "
            "That is usual on real text, where a chain stays near one good clustering among many; "
            f"more chains give more of them to choose from.{agreement}"
        )
    return f"Converged, as far as R-hat can tell: it is at most {rhat:.2f}.{agreement}"


def sampled_weights_verdict(posterior: xr.DataTree, taggings: Sequence[NDArray], best: int) -> str:
    """For MCMC with the tags summed out. Chains number the tags differently, and so the weights."""
    statistics = posterior["sample_stats"].to_dataset()
    log_joint_alone = xr.DataTree.from_dict({"posterior": xr.Dataset(), "sample_stats": statistics})
    judged = verdict(log_joint_alone, taggings, best)
    if diverged := int(np.sum(statistics.get("diverging", 0))):
        return f"{diverged} of the kept draws diverged, so the posterior may be wrong. {judged}"
    return judged


def estimate_verdict(kind: str, settled: bool, taggings: Sequence[NDArray], best: int) -> str:
    """kind: "direct", "climbing" or "variational"."""
    if kind == "direct":
        return "A point estimate, with no posterior and no random start."
    what = "A variational approximation" if kind == "variational" else "A point estimate"
    if not settled:
        state = "whose objective had not settled: more sweeps would raise it."
    else:
        state = "at a local optimum: another start may find a better one."
    return f"{what}, {state}{_agreement(taggings, best, 'objective')}"


def _agreement(taggings: Sequence[NDArray], best: int, criterion: str) -> str:
    others = [tags for chain, tags in enumerate(taggings) if chain != best]
    if not others:
        return ""
    share = np.mean([score(taggings[best], tags).one_to_one for tags in others])
    return (
        f" The chains agree on {share:.0%} of tokens, up to the numbering of classes; these "
        f"classes are from chain {best}, which has the highest {criterion}."
    )


def _is_climbing(log_joint: NDArray) -> bool:
    centred = log_joint.astype(float) - log_joint[0]
    time = np.linspace(0, 1, len(centred))
    rise, start = np.polyfit(time, centred, 1)
    return bool(rise > _LARGEST_RISE * np.std(centred - start - rise * time))


def _worst_rhat(posterior: xr.DataTree) -> tuple[str, float]:
    import arviz_stats  # slow to import, and a point estimate does without it

    variables = posterior["posterior"].to_dataset()
    variables["the log joint"] = posterior["sample_stats"]["lp"]
    with np.errstate(divide="ignore", invalid="ignore"):  # a constant has no R-hat
        rhats = arviz_stats.rhat(variables).fillna(1.0).max()
    name = max(rhats, key=lambda name: float(rhats[name]))
    return str(name), float(rhats[name])
