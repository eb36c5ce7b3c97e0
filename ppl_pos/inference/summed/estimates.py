"""From draws of a program whose tags are summed out to all that a run keeps of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.templates import Features, name_of
from ppl_pos.estimators.problem import Estimate
from ppl_pos.hmm.forward_backward import sentence_log_likelihoods
from ppl_pos.inference.summed.draws import PosteriorDraws
from ppl_pos.inference.summed.program import SummedProgram


def estimate_of(program: SummedProgram, draws: PosteriorDraws, exact: bool) -> Estimate:
    """Turn draws into all that a run keeps of them.

    The tables are those at the mean of the draws, and so are the weights for unseen words.

    exact: whether the draws are from MCMC, so that each one's log priors and log likelihoods are
    kept.
    """
    points, statistics, settled = draws
    sites = [{k: _as_float32(v) for k, v in program.constrain(point).items()} for point in points]
    log_joints = np.array([program.log_joint(point)[0] for point in points])
    priors = [program.log_priors(point) for point in points] if exact else [{}]
    centre = points.mean(axis=0)
    features = program.transition_features | program.emission_features
    return Estimate(
        program.tables(centre)[1],
        settled,
        unseen=program.unseen_words(centre),
        sites={name: np.stack([draw[name] for draw in sites]) for name in sorted(sites[0])},
        statistics={"lp": log_joints, **statistics},
        labels={site: _labels(blocks) for site, blocks in features.items()},
        log_likelihoods=_by_sentence(program, points) if exact else None,
        log_priors={name: np.array([by_site[name] for by_site in priors]) for name in priors[0]},
    )


def _by_sentence(program: SummedProgram, points: NDArray) -> NDArray:
    """Return [draws, sentences] log p(sentence | draw), for ArviZ's LOO."""
    corpus, tables = program.corpus, (program.tables(point)[1] for point in points)
    return np.array([sentence_log_likelihoods(t, corpus.words, corpus.lengths) for t in tables])


def _labels(blocks: tuple[Features, ...]) -> list[str]:
    """Label each feature as `template=category`. Templates of the same name are numbered."""
    names = [name_of(block.template) for block in blocks]
    names = [f"{name}#{i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
    return [
        f"{name}={category}" if category else name
        for name, block in zip(names, blocks, strict=True)
        for category in block.categories
    ]


def _as_float32(value: Any) -> NDArray:
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype == np.float64 else array
