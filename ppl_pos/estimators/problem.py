"""What an estimator is given, and what it gives back."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork


class Saved(NamedTuple):
    """A fit between two iterations."""

    state: list[NDArray]
    objectives: list[float]
    generator: Mapping[str, Any]  # the state of its bit generator
    done: int  # iterations
    total: int | None  # the iterations that its schedule was made for, if it has one
    exact: bool  # whether going on from here gives the result of an unbroken fit


class Keeper:
    """Where a fit leaves its state. This one keeps nothing."""

    saved: Saved | None = None
    source = "the checkpoint"

    def offer(self, build: Callable[[], Saved], last: bool) -> None:
        """The arrays of `build()` are the fit's own, and may change once this returns."""

    def damaged(self, fault: object) -> InputError:
        return InputError(
            f"{self.source} is damaged ({fault}): delete it, and that chain starts again"
        )


def are_finite(*arrays: NDArray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def are_probabilities(*arrays: NDArray) -> bool:
    return all(array.min() >= 0 and array.max() <= 1 + 1e-6 for array in arrays)


class Monitor:
    """How long a fit may go on, and how far it has come.

    A fit calls `resume` once, and then `report` at the end of each iteration that is `remaining`.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        iterations: int,
        size: int,
        on_iteration: Callable,
        keeper: Keeper | None = None,
    ) -> None:
        """iterations: at most. size: in tokens, or the like."""
        self.rng, self.iterations, self.size = rng, iterations, size
        self.on_iteration, self.objectives, self.done = on_iteration, list[float](), 0
        self.keeper, self.scheduled, self._exact = keeper or Keeper(), False, True
        self._state: Callable[[], list[NDArray]] | None = None

    @property
    def will_resume(self) -> bool:
        """If so, the fit need not work out a good start."""
        saved = self.keeper.saved
        return saved is not None and saved.total in (None, self.iterations)

    def resume(
        self,
        state: Callable[[], list[NDArray]],
        is_valid: Callable[..., bool] = are_finite,
        *,
        scheduled: bool = False,
        exact: bool = True,
    ) -> list[NDArray] | None:
        """The saved arrays to go on from, if any. The generator and objectives are then as saved.

        state: gives the arrays that the fit has reached. Saved ones must be shaped like them.
        is_valid: takes the saved arrays. Compiled code trusts whatever passes.
        scheduled: whether the steps depend on `iterations`, so that a longer fit starts again.
        """
        self._state, self.scheduled, self._exact = state, scheduled, exact
        saved, self.keeper.saved = self.keeper.saved if self.will_resume else None, None
        if saved is None:
            return None
        if not 0 <= saved.done <= self.iterations or len(saved.objectives) not in (0, saved.done):
            raise self.keeper.damaged("its iterations do not add up")
        self.done, self.objectives = saved.done, saved.objectives
        if [(a.shape, a.dtype) for a in saved.state] != [(a.shape, a.dtype) for a in state()]:
            raise self.keeper.damaged("its arrays have other shapes or types than this fit's")
        if not is_valid(*saved.state):
            raise self.keeper.damaged("its numbers are out of range")
        self.rng.bit_generator.state = saved.generator
        for objective in self.objectives or repeat(None, self.done):
            self.on_iteration(objective)
        return saved.state

    def remaining(self, tolerance: float = 0, until: Callable[[], bool] = bool) -> Iterator[int]:
        """The numbers of the iterations to come, until the objective `has_settled`."""
        while self.done < self.iterations and not self.has_settled(tolerance) and not until():
            yield self.done
        self.offer(last=True)

    def report(self, objective: float | None = None) -> None:
        """Call it when the state is that from which the next iteration starts."""
        if objective is not None:
            self.check("objective", objective)
            self.objectives.append(objective)
        self.done += 1
        try:
            self.on_iteration(objective)
        finally:  # above all if that stops the fit
            self.offer()

    def offer(self, last: bool = False) -> None:
        """Let the keeper have the state, if it wants it now."""
        if (state := self._state) is None:
            return

        def build() -> Saved:
            generator = self.rng.bit_generator.state
            total = self.iterations if self.scheduled else None
            return Saved(state(), [*self.objectives], generator, self.done, total, self._exact)

        self.keeper.offer(build, last)

    def check(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            raise InputError(
                f"the {what} is {value} in iteration {len(self.objectives) + 1}, so the fit was "
                "stopped and nothing was saved"
            )

    def has_settled(self, tolerance: float) -> bool:
        """Whether the last iteration changed the objective by less than this for each token."""
        if len(self.objectives) < 2:
            return False
        change = abs(self.objectives[-1] - self.objectives[-2])
        return bool(change < tolerance * self.size)


class Problem(Monitor):
    def __init__(
        self,
        corpus: Corpus,
        num_tags: int,
        rng: np.random.Generator,
        iterations: int,
        start: NDArray | None = None,
        allowed: NDArray[np.bool_] | None = None,
        anneal: bool = True,
        on_iteration: Callable[[float | None], None] = lambda objective: None,
        keeper: Keeper | None = None,
    ) -> None:
        """start: [tokens] tags. allowed: [word types, tags] from a dictionary."""
        super().__init__(rng, iterations, int(corpus.frequencies.sum()), on_iteration, keeper)
        self.corpus, self.num_tags = corpus, num_tags
        self.start, self.allowed, self.anneal = start, allowed, anneal

    def allowed_tags(self) -> NDArray[np.bool_]:
        """[word types, tags]."""
        shape = (len(self.corpus.vocabulary), self.num_tags)
        return np.ones(shape, bool) if self.allowed is None else self.allowed


class Estimate(NamedTuple):
    tables: Tables
    settled: bool  # whether more iterations would change little
    anchors: tuple[str, ...] = ()  # a word for each class
    paths: tuple[str, ...] = ()  # a bit string for each class
    unseen: WordFeatures | WordNetwork | None = None
    sites: Mapping[str, NDArray] = {}  # [draws, ...] of a program
    statistics: Mapping[str, NDArray] = {}  # [draws] under ArviZ's names
    labels: Mapping[str, list[str]] = {}  # along the first axis of some sites
    log_likelihoods: NDArray | None = None  # [draws, sentences] if the draws are exact
