"""A program whose tags are summed out, with a way to fit it, as one more estimator."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Features, name_of
from ppl_pos.estimators.task import Estimate, Task
from ppl_pos.features import identity
from ppl_pos.hmm.paths import sentence_log_likelihoods
from ppl_pos.hmm.unseen_words import TemplateWeights, WordFeatures
from ppl_pos.inference.numpyro_draws import markov_chain, variational
from ppl_pos.inference.optimizers import direct_gradient, feature_em
from ppl_pos.inference.summed_program import SummedProgram

_METHODS: dict[str, Callable] = {
    "lbfgs": direct_gradient,
    "em": feature_em,
    "svi": variational,
    "nuts": markov_chain,
}


class ProgramEstimator:
    """method: one of the names above, or the constructor of a NumPyro `MCMCKernel`."""

    def __init__(
        self,
        model: Callable,
        method: str | Callable,
        corpus: Corpus,
        num_tags: int,
        allowed: NDArray | None = None,
    ) -> None:
        self._arguments = (model, method, corpus, num_tags, allowed)
        self._fit = (
            _METHODS[method]
            if isinstance(method, str)
            else partial(markov_chain, build_kernel=method)
        )
        self._is_mcmc = method == "nuts" or callable(method)
        with jax.enable_x64():
            self._program = SummedProgram(model, corpus, num_tags, allowed)

    def __reduce__(self) -> tuple:
        return ProgramEstimator, self._arguments

    def probe(self) -> list[float]:
        """The program's numbers at one arbitrary point, which tell it from another."""
        point = np.random.default_rng(0).normal(size=self._program.origin.shape)
        with jax.enable_x64():
            log_prior, (transitions, emissions) = self._program.tables(point)
        return [log_prior, float(np.sum(transitions**2)), float(np.sum(emissions.data**2))]

    def __call__(self, task: Task) -> Estimate:
        """The tables are those at the mean of the draws."""
        program = self._program
        with jax.enable_x64():
            points, statistics, settled = self._fit(program, task)
            sites = [jax.tree.map(_compact, program.constrain(point)) for point in points]
            log_joints = np.array([program.log_joint(point)[0] for point in points])
            centre = points.mean(axis=0)
            features = program.transition_features | program.emission_features
            return Estimate(
                program.tables(centre)[1],
                settled,
                unseen=_word_features(program, centre),
                sites=jax.tree.map(lambda *draws: np.stack(draws), *sites),
                statistics={"lp": log_joints, **statistics},
                labels={site: _labels(blocks) for site, blocks in features.items()},
                log_likelihoods=self._by_sentence(points) if self._is_mcmc else None,
            )

    def _by_sentence(self, points: NDArray) -> NDArray:
        """[draws, sentences] log p(sentence | draw), for ArviZ's LOO."""
        corpus = self._program.corpus
        tables = (self._program.tables(point)[1] for point in points)
        return np.array([sentence_log_likelihoods(t, corpus.words, corpus.lengths) for t in tables])


def word_features_of(model: Callable, corpus: Corpus, num_tags: int) -> WordFeatures | None:
    """With the program's own templates, and weights that mean nothing."""
    with jax.enable_x64():
        program = SummedProgram(model, corpus, num_tags)
        return _word_features(program, program.origin)


def _word_features(program: SummedProgram, point: NDArray) -> WordFeatures | None:
    if not program.reads_words:
        return None
    levels, log_normalizers = jax.device_get(program.emission_weights(point))
    frequencies, templates = program.corpus.frequencies, []
    rarest = np.flatnonzero(frequencies == frequencies.min())
    for blocks, weights in zip(program.emission_features.values(), levels, strict=True):
        shape = (len(weights), len(log_normalizers))  # a base's weights can be shared by all tags
        weights = np.broadcast_to(weights.reshape(len(weights), -1), shape)
        parts = np.split(
            weights, np.cumsum([len(block.categories) for block in blocks[:-1]], dtype=int)
        )
        templates += [
            TemplateWeights(name_of(template), template, names, own, (values[rarest] @ own).mean(0))
            for (template, names, values), own in zip(blocks, parts, strict=True)
            if template is not identity  # which no unseen word can match
        ]
    return WordFeatures(tuple(templates), log_normalizers) if templates else None


def _labels(blocks: tuple[Features, ...]) -> list[str]:
    """`template=category` for each feature. Templates of the same name are numbered."""
    names = [name_of(block.template) for block in blocks]
    names = [f"{name}#{i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
    return [
        f"{name}={category}" if category else name
        for name, block in zip(names, blocks, strict=True)
        for category in block.categories
    ]


def _compact(value: jax.Array) -> NDArray:
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype == np.float64 else array
