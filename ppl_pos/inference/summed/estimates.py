"""From draws of a program whose tags are summed out to all that a run keeps of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.templates import Features, name_of
from ppl_pos.estimators.problem import Estimate
from ppl_pos.features import identity
from ppl_pos.hmm.forward_backward import sentence_log_likelihoods
from ppl_pos.hmm.unseen_words import TemplateWeights, WordFeatures
from ppl_pos.inference.summed.draws import Draws
from ppl_pos.inference.summed.program import SummedProgram


def estimate_of(program: SummedProgram, draws: Draws, exact: bool, unseen: Callable) -> Estimate:
    """The tables are those at the mean of the draws, and so is `unseen(program, point)`."""
    points, statistics, settled = draws
    sites = [{k: _compact(v) for k, v in program.constrain(point).items()} for point in points]
    log_joints = np.array([program.log_joint(point)[0] for point in points])
    centre = points.mean(axis=0)
    features = program.transition_features | program.emission_features
    return Estimate(
        program.tables(centre)[1],
        settled,
        unseen=unseen(program, centre),
        sites={name: np.stack([draw[name] for draw in sites]) for name in sorted(sites[0])},
        statistics={"lp": log_joints, **statistics},
        labels={site: _labels(blocks) for site, blocks in features.items()},
        log_likelihoods=_by_sentence(program, points) if exact else None,
    )


def _by_sentence(program: SummedProgram, points: NDArray) -> NDArray:
    """[draws, sentences] log p(sentence | draw), for ArviZ's LOO."""
    corpus, tables = program.corpus, (program.tables(point)[1] for point in points)
    return np.array([sentence_log_likelihoods(t, corpus.words, corpus.lengths) for t in tables])


def word_features(program: SummedProgram, point: NDArray) -> WordFeatures | None:
    if not program.reads_words:
        return None
    levels, log_normalizers = program.emission_weights(point)
    frequencies, templates = program.corpus.frequencies, []
    rarest = np.flatnonzero(frequencies == frequencies.min())
    for blocks, weights in zip(program.emission_features.values(), levels, strict=True):
        shape = (len(weights), len(log_normalizers))  # a base's weights can be shared by all tags
        weights = np.broadcast_to(weights.reshape(len(weights), -1), shape)
        templates += template_weights(blocks, weights, rarest)
    return WordFeatures(tuple(templates), log_normalizers) if templates else None


def template_weights(
    blocks: tuple[Features, ...], weights: NDArray, typical: NDArray
) -> list[TemplateWeights]:
    """weights: [features, contexts]. typical: the outcomes that unseen ones are most like."""
    parts = np.split(weights, np.cumsum([len(b.categories) for b in blocks[:-1]], dtype=int))
    return [
        TemplateWeights(name_of(template), template, names, own, (values[typical] @ own).mean(0))
        for (template, names, values), own in zip(blocks, parts, strict=True)
        if template is not identity  # which nothing unseen can match
    ]


def _labels(blocks: tuple[Features, ...]) -> list[str]:
    """`template=category` for each feature. Templates of the same name are numbered."""
    names = [name_of(block.template) for block in blocks]
    names = [f"{name}#{i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
    return [
        f"{name}={category}" if category else name
        for name, block in zip(names, blocks, strict=True)
        for category in block.categories
    ]


def _compact(value: Any) -> NDArray:
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype == np.float64 else array
