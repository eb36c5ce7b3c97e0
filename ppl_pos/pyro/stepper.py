"""The steps of a chain under Pyro, for a `ChainRunner`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.nuts import Tuning
from ppl_pos.inference.collapsed.seating import Seating, seating_shapes
from ppl_pos.pyro import kernels
from ppl_pos.pyro.program import Program
from ppl_pos.pyro.steps import State


class PyroStepper:
    """It steps past the kernel's `sample`, since a kernel holds one chain and no checkpoint."""

    kernels = kernels

    def __init__(self, program: Program, kernel: Any, seed: int, warmup: int) -> None:
        if type(kernel) not in (kernels.TypeGibbs, kernels.TokenGibbs):
            raise InputError(
                "under Pyro, fit takes only a TypeGibbs or TokenGibbs of ppl_pos.pyro: run any "
                "other kernel in pyro.infer.MCMC"
            )
        if kernel.model is not program.model:
            raise InputError("under Pyro, a kernel must sample the very program that it is given")
        kernel._check_warmup(warmup)
        self._program, self._steps = program, kernel._steps_of(program)
        self._kernel, self._seed, self._warmup = kernel, seed, warmup

    def start(self, chain: int, tags: NDArray | None) -> State:
        rng = np.random.default_rng([self._seed, chain, 1])  # merging has had its own
        given = {} if tags is None else {self._program.tags_site: tags}
        return self._kernel._start(self._steps, given, rng, self._warmup)

    def step(self, state: State) -> tuple[State, NDArray, dict]:
        state = self._steps.sample(state)
        tags = self._steps.sampler.token_tags(state.seating)
        statistics = {"lp": self._steps.log_joint(state), "acceptance_rate": state.accept_prob}
        record = {
            "sites": self._program.constrain(
                state.point, self._steps.sampler.discrete(state.seating)
            ),
            "statistics": {k: np.array(v, state.point.dtype) for k, v in statistics.items()},
            "levels": self._program.levels_record(state.point, state.evaluation.hyperparameters),
        }
        return state, tags.astype(np.int32), record

    def freeze(self, state: State) -> list[NDArray]:
        return [np.array(state[:3], np.int64), state.point, *state.seating, *(state.tuning or ())]

    def frozen_shapes(self) -> list[tuple[tuple[int, ...], Any]]:
        origin, seating = self._program.origin, seating_shapes(self._steps.sampler.layout)
        tuning = [(part.shape, part.dtype) for part in self._steps.first_tuning() or ()]
        return [((3,), np.int64), (origin.shape, origin.dtype), *seating, *tuning]

    def close(self) -> None:
        """Nothing outlives it."""

    def thaw(self, leaves: list[NDArray]) -> State:
        counters, point, *rest = map(np.array, leaves)
        seating, tuning = rest[: len(Seating._fields)], rest[len(Seating._fields) :]
        sweeps, warmup, seed = counters.tolist()
        return self._steps.state_of(
            sweeps, warmup, seed, point, Seating(*seating), Tuning(*tuning) if tuning else None
        )
