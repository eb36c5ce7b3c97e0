"""A program whose tags are summed out, with a way to fit it, as one more estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.estimators.problem import Estimate, Problem
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork
from ppl_pos.inference.summed.draws import OPTIMIZERS, PosteriorDraws, refuse_params
from ppl_pos.inference.summed.estimates import estimate_of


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

    def __call__(self, problem: Problem) -> Estimate:
        with self._program(problem) as program:
            if callable(self.kernel) or self.kernel == "nuts":
                constructor = [self.kernel] if callable(self.kernel) else []
                return estimate_of(program, self.markov_chain(program, problem, *constructor), True)
            fit = OPTIMIZERS.get(self.kernel, self.variational)
            return estimate_of(program, fit(program, problem), exact=False)

    def of_draws(self, draws: Sequence[Mapping[str, NDArray]], statistics: dict) -> Estimate:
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
        """Provide the `SummedProgram`, to fit to this problem or else only to look at."""
