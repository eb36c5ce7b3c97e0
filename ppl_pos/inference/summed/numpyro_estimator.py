"""A NumPyro program whose tags are summed out, with a way to fit it, as one more estimator."""

from collections.abc import Callable
from functools import partial

import jax
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.estimators.problem import Estimate, Problem
from ppl_pos.hmm.unseen_words import WordFeatures
from ppl_pos.inference.summed.draws import OPTIMIZERS
from ppl_pos.inference.summed.estimates import estimate_of, word_features
from ppl_pos.inference.summed.numpyro_draws import markov_chain, variational
from ppl_pos.inference.summed.numpyro_program import NumPyroSummed

_METHODS: dict[str, Callable] = {**OPTIMIZERS, "svi": variational, "nuts": markov_chain}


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
            self._program = NumPyroSummed(model, corpus, num_tags, allowed)

    def __reduce__(self) -> tuple:
        return ProgramEstimator, self._arguments

    def probe(self) -> list[float]:
        with jax.enable_x64():
            return self._program.probe()

    def unseen_words(self) -> WordFeatures | None:
        """With the program's own templates, and weights that mean nothing."""
        with jax.enable_x64():
            return word_features(self._program, self._program.origin)

    def __call__(self, problem: Problem) -> Estimate:
        with jax.enable_x64():
            draws = self._fit(self._program, problem)
            return estimate_of(self._program, draws, self._is_mcmc, word_features)
