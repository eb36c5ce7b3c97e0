"""A Pyro program whose tags are summed out, with a way to fit it, as one more estimator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.estimators.problem import Estimate, Problem
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork
from ppl_pos.inference.summed.draws import OPTIMIZERS
from ppl_pos.inference.summed.estimates import estimate_of, word_features
from ppl_pos.pyro.draws import markov_chain, variational
from ppl_pos.pyro.networks import CharacterNetwork, Neural, word_scores
from ppl_pos.pyro.summed_program import PyroSummed, isolated
from ppl_pos.pyro.tensors import as_array, checked_device

_METHODS: dict[str, Callable] = {**OPTIMIZERS, "svi": variational, "nuts": markov_chain}


@dataclass(frozen=True, eq=False)
class ProgramEstimator:
    """Chains take turns, since Pyro's state is global. torch spreads each over the cores."""

    model: Callable
    method: str | Callable  # one of the names above, or the constructor of a Pyro `MCMCKernel`
    corpus: Corpus
    num_tags: int
    allowed: NDArray | None = None
    device: str | None = None

    def probe(self) -> list[float]:
        with self._program(0, None) as program:  # the device may be on the workers alone
            return program.probe()

    def unseen_words(self) -> WordFeatures | WordNetwork | None:
        """With the program's own code, and weights that mean nothing."""
        with self._program(0, None) as program:
            return _unseen_words(program, program.origin)

    def __call__(self, problem: Problem) -> Estimate:
        method = self.method
        fit = (
            _METHODS[method]
            if isinstance(method, str)
            else partial(markov_chain, build_kernel=method)
        )
        with self._program(int(problem.rng.integers(2**31)), self.device) as program:
            is_mcmc = method == "nuts" or callable(method)
            return estimate_of(program, fit(program, problem), is_mcmc, _unseen_words)

    @contextmanager
    def _program(self, seed: int, device: str | None) -> Iterator[PyroSummed]:
        """A line search needs more digits than a float32 has, and Adam does not."""
        dtype = torch.get_default_dtype() if self.method == "svi" else torch.float64
        with isolated(seed, dtype, None if device is None else checked_device(device)):
            program = PyroSummed(self.model, self.corpus, self.num_tags, self.allowed)
            try:
                yield program
            finally:
                program.load(program.origin)  # a param can be the user's own tensor


def _unseen_words(program: PyroSummed, point: NDArray) -> WordFeatures | WordNetwork | None:
    emissions, corpus = program.emissions(point), program.corpus
    if not isinstance(emissions, Neural):
        return word_features(program, point)
    if emissions.corpus.vocabulary != corpus.vocabulary:  # it reads some function of the words
        scorer = None
    else:
        scorer = partial(word_scores, emissions.network, corpus)
    rarest = np.flatnonzero(corpus.frequencies == corpus.frequencies.min())
    return WordNetwork(
        {name: as_array(value).copy() for name, value in emissions.network.state_dict().items()},
        built_in=bool(scorer) and type(emissions.network) is CharacterNetwork,
        scorer=scorer,
        typical=as_array(emissions.scores)[:, rarest].mean(axis=1, dtype=float),
        log_normalizers=as_array(emissions.log_weights.logsumexp(-1)).astype(float),
    )
