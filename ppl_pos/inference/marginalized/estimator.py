"""A program whose tags are summed out, with a way to fit it, as one more estimator.

Under either library, this chooses which draws to keep, and turns them into an `EstimatedHMM`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Features, name_of
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.estimators.problem import EstimatedHMM, Problem
from ppl_pos.hmm.forward_backward import sentence_log_likelihoods
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork
from ppl_pos.inference.marginalized.optimizers import direct_gradient, feature_em
from ppl_pos.inference.marginalized.program import MarginalizedProgram

STEP_SIZES = (0.1, 0.01)  # of Adam, first and last

_VARIATIONAL_DRAWS = 100  # that are kept of a fitted guide
_MOST_NUMBERS = 2**24  # in a chain's kept draws; a real vocabulary has a million weights


class PosteriorDraws(NamedTuple):
    """The draws that are kept of the unconstrained parameters. An optimizer gives one."""

    points: NDArray[np.float64]  # [draws, coordinates]
    statistics: dict[str, NDArray]  # [draws] under ArviZ's names, besides the log joint
    settled: bool


def posterior_mode(
    optimizer: Callable, program: MarginalizedProgram, problem: Problem
) -> PosteriorDraws:
    """Run an optimizer, and return its result as a single draw."""
    point = optimizer(program, problem, program.start(problem))
    return PosteriorDraws(point[None], {}, settled=len(problem.objectives) < problem.iterations)


OPTIMIZERS = {
    "lbfgs": partial(posterior_mode, direct_gradient),
    "em": partial(posterior_mode, feature_em),
}


def normal_draws(problem: Problem, mean: NDArray, deviation: NDArray) -> PosteriorDraws:
    """Draw from a fitted Normal guide. Params alone have no deviation, and give one draw."""
    count = _affordable(len(mean), _VARIATIONAL_DRAWS) if deviation.any() else 1
    noise = problem.rng.standard_normal((count, len(mean)))
    return PosteriorDraws(mean + deviation * noise, {}, _has_levelled_off(problem.objectives))


def markov_schedule(program: MarginalizedProgram, problem: Problem) -> tuple[int, NDArray]:
    """Return the length of the warm-up, and the iterations to keep: the rest, or as many as fit."""
    refuse_params(program)
    warmup = problem.iterations // 2
    draws = _affordable(program.origin.size, problem.iterations - warmup)
    return warmup, np.unique(np.linspace(problem.iterations - 1, warmup, draws).round().astype(int))


def refuse_params(program: MarginalizedProgram) -> None:
    if program.params:
        raise UnsupportedProgramError(
            f"site '{program.params[0]}' is a param, which MCMC would never update: give it a "
            "prior, or fit with lbfgs, em or svi"
        )


def _affordable(coordinates: int, draws: int) -> int:
    return max(1, min(draws, _MOST_NUMBERS // coordinates))


def _has_levelled_off(objectives: list[float]) -> bool:
    """Tell whether the last tenth of a noisy trace is within its own spread of the tenth before."""
    tenth = len(objectives) // 10
    if tenth < 2:
        return False
    earlier, later = objectives[-2 * tenth : -tenth], objectives[-tenth:]
    return bool(np.mean(later) - np.mean(earlier) < np.std(later))


def estimate_of(program: MarginalizedProgram, draws: PosteriorDraws, exact: bool) -> EstimatedHMM:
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
    return EstimatedHMM(
        program.tables(centre)[1],
        settled,
        unseen=program.unseen_words(centre),
        sites={name: np.stack([draw[name] for draw in sites]) for name in sorted(sites[0])},
        statistics={"lp": log_joints, **statistics},
        labels={site: _labels(blocks) for site, blocks in features.items()},
        log_likelihoods=_by_sentence(program, points) if exact else None,
        log_priors={name: np.array([by_site[name] for by_site in priors]) for name in priors[0]},
    )


def _by_sentence(program: MarginalizedProgram, points: NDArray) -> NDArray:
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


@dataclass(eq=False)
class ProgramEstimator(ABC):
    """Fits a program with a `HiddenMarkov` to a `Problem`. Each library has a subclass."""

    model: Callable
    kernel: str | Callable  # "lbfgs", "em", "svi", "nuts", or the constructor of an `MCMCKernel`
    corpus: Corpus
    num_tags: int
    allowed: NDArray | None = None  # [word types, tags]
    device: str | None = None
    variational: ClassVar[
        Any
    ]  # its library's SVI, from the program and the problem to `PosteriorDraws`
    markov_chain: ClassVar[Any]  # and its MCMC

    def __reduce__(self) -> tuple:
        return type(self), (
            self.model,
            self.kernel,
            self.corpus,
            self.num_tags,
            self.allowed,
            self.device,
        )

    def __call__(self, problem: Problem) -> EstimatedHMM:
        with self._program(problem) as program:
            if callable(self.kernel) or self.kernel == "nuts":
                constructor = [self.kernel] if callable(self.kernel) else []
                return estimate_of(program, self.markov_chain(program, problem, *constructor), True)
            fit = OPTIMIZERS.get(self.kernel, self.variational)
            return estimate_of(program, fit(program, problem), exact=False)

    def of_draws(self, draws: Sequence[Mapping[str, NDArray]], statistics: dict) -> EstimatedHMM:
        """Return the estimate of a chain that the user has run. draws: on the sites' own scales."""
        with self._program(None) as program:
            refuse_params(program)
            try:
                points = np.array([program.point_of(sites) for sites in draws], float)
            except KeyError as error:
                raise InputError(f"the MCMC did not keep the site {error}") from None
            return estimate_of(
                program, PosteriorDraws(points, statistics, settled=True), exact=True
            )

    def probe(self) -> list[float]:
        with self._program(None) as program:
            return program.probe()

    def unseen_words(self) -> WordFeatures | WordNetwork | None:
        """Return the scorer of unseen words, with the program's code but meaningless weights."""
        with self._program(None) as program:
            return program.unseen_words(program.origin)

    @abstractmethod
    def _program(self, problem: Problem | None) -> AbstractContextManager:
        """Provide the `MarginalizedProgram`, to fit to this problem or else only to look at."""
