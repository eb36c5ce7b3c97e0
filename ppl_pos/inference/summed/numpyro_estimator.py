"""The estimator of a NumPyro program."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import ClassVar

import jax

from ppl_pos.estimators.problem import Problem
from ppl_pos.inference.summed import numpyro_draws
from ppl_pos.inference.summed.estimator import ProgramEstimator
from ppl_pos.inference.summed.numpyro_program import NumPyroSummed
from ppl_pos.inference.traces import TRACING


class NumPyroEstimator(ProgramEstimator):
    library: ClassVar = numpyro_draws

    @contextmanager
    def _program(self, problem: Problem | None) -> Iterator[NumPyroSummed]:
        with jax.enable_x64():
            with TRACING:  # the chains share one compiled program
                program = self._compiled
            yield program

    @cached_property
    def _compiled(self) -> NumPyroSummed:
        return NumPyroSummed(self.model, self.corpus, self.num_tags, self.allowed)
