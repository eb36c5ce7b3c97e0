"""The estimator of a Pyro program."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import torch

from ppl_pos.estimators.problem import Problem
from ppl_pos.inference.summed.estimator import ProgramEstimator
from ppl_pos.pyro import draws
from ppl_pos.pyro.summed_program import PyroSummed, isolated
from ppl_pos.pyro.tensors import checked_device


class PyroEstimator(ProgramEstimator):
    """Chains take turns, since Pyro's state is global. torch spreads each over the cores."""

    library: ClassVar = draws

    @contextmanager
    def _program(self, problem: Problem | None) -> Iterator[PyroSummed]:
        seed, device = 0, None  # the device may be on the workers alone
        if problem:
            seed = int(problem.rng.integers(2**31))
            device = None if self.device is None else checked_device(self.device)
        # A line search needs more digits than a float32 has, and Adam does not.
        dtype = torch.get_default_dtype() if self.kernel == "svi" else torch.float64
        with isolated(seed, dtype, device):
            program = PyroSummed(self.model, self.corpus, self.num_tags, self.allowed)
            try:
                yield program
            finally:
                program.load(program.origin)  # a param can be the user's own tensor
