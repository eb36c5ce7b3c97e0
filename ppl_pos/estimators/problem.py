"""The interface of an estimator: a `Problem` goes in, and an `EstimatedHMM` comes out.

A `Monitor` counts the iterations and saves checkpoints, for these and for other optimizers.
"""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.type_tags import checked_start
from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork
from ppl_pos.runtime.checkpointer import Checkpointer, Snapshot
from ppl_pos.runtime.checks import check_shapes, require

_MISCOUNTED = "its iterations do not add up"


class SavedFit(NamedTuple):
    """An estimator's state between two iterations. Its fields are keys in a checkpoint."""

    state: list[NDArray]
    objectives: list[float]
    generator: Mapping[str, Any]  # the state of its bit generator
    done: int  # iterations
    total: int | None  # the iterations that its schedule was made for, if it has one
    exact: bool  # whether going on from here gives the result of an unbroken fit


class Start(NamedTuple):
    """The tags that an initializer gave, and the random state after it."""

    tags: NDArray  # [tokens]
    generator: Mapping[str, Any]  # the state of the chain's bit generator


def snapshot_of(start: Start | None, saved: SavedFit | None = None) -> Snapshot:
    """Pack an estimator's state as a `Snapshot`.

    The snapshot's counts are the start's tags, and its first array holds the scalars as JSON.
    """
    fields = saved and saved._replace(state=[], objectives=[])._asdict()
    header = json.dumps({"start": start and start.generator, "saved": fields})
    state = [np.frombuffer(header.encode(), np.uint8), *(saved.state if saved else ())]
    history = {"statistics": {"lp": np.array(saved.objectives if saved else (), float)}}
    return Snapshot(state, history, start.tags if start else np.zeros(0, np.uint8), warmup=0)


def _unpack(snapshot: Snapshot) -> tuple[Start | None, SavedFit | None]:
    first, *state = snapshot.state
    header, start, saved = json.loads(first.tobytes()), None, None
    if header["start"] is not None:
        start = Start(snapshot.counts, header["start"])
    if header["saved"] is not None:
        lp = snapshot.history["statistics"]["lp"]
        saved = SavedFit(**header["saved"])._replace(state=state, objectives=lp.tolist())
        require(lp.ndim == 1 and np.isfinite(lp).all() and type(saved.done) is int, _MISCOUNTED)
    spare: np.random.BitGenerator = np.random.PCG64()
    for part in (start, saved):
        if part is not None:
            spare.state = part.generator  # which raises on a damaged state
    return start, saved


def are_finite(*arrays: NDArray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def are_probabilities(*arrays: NDArray) -> bool:
    return all(array.min() >= 0 and array.max() <= 1 + 1e-6 for array in arrays)


class Monitor:
    """Counts a fit's iterations, tests for convergence, and saves and resumes its state.

    A fit calls `resume` once, and then `report` at the end of each iteration that is `remaining`.
    It keeps its own loop, unlike a sampler's `Algorithm`, because SciPy's L-BFGS cannot be stepped.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        iterations: int,
        size: int,
        checkpointer: Checkpointer | None = None,
    ) -> None:
        """Take up the checkpointer's saved state, if it has one.

        iterations: the most to make. size: the tokens, or the like, that a tolerance is scaled by.
        """
        self.rng, self.iterations, self.size = rng, iterations, size
        self.objectives, self.done, self.scheduled, self._exact = list[float](), 0, False, True
        self._checkpointer = checkpointer or Checkpointer()
        snapshot = self._checkpointer.take()
        try:
            self.kept_start, self._saved = _unpack(snapshot) if snapshot else (None, None)
        except (ValueError, KeyError, TypeError, OverflowError) as error:
            raise self._checkpointer.damaged(error) from error
        self._state: Callable[[], list[NDArray]] | None = None

    @property
    def will_resume(self) -> bool:
        """Whether there is a usable checkpoint, so that the fit need not work out a start."""
        return self._saved is not None and self._saved.total in (None, self.iterations)

    def resume(
        self,
        state: Callable[[], list[NDArray]],
        is_valid: Callable[..., bool] = are_finite,
        *,
        scheduled: bool = False,
        exact: bool = True,
    ) -> list[NDArray] | None:
        """Return the saved arrays, if any, and restore the generator and the objectives.

        state: gives the arrays that the fit has reached. Saved ones must be shaped like them.
        is_valid: takes the saved arrays. Compiled code trusts whatever passes.
        scheduled: whether the steps depend on `iterations`, so that a longer fit starts again.
        """
        self._state, self.scheduled, self._exact = state, scheduled, exact
        saved, self._saved = self._saved if self.will_resume else None, None
        if saved is None:
            return None
        try:
            require(0 <= saved.done <= self.iterations, _MISCOUNTED)
            require(len(saved.objectives) in (0, saved.done), _MISCOUNTED)
            self.done, self.objectives = saved.done, saved.objectives
            check_shapes(saved.state, state())
            require(is_valid(*saved.state), "its numbers are out of range")
        except ValueError as error:
            raise self._checkpointer.damaged(error) from error
        self.rng.bit_generator.state = saved.generator
        self._checkpointer.report(self.done, self.objectives[-1] if self.objectives else None)
        return saved.state

    def remaining(self, tolerance: float = 0, until: Callable[[], bool] = bool) -> Iterator[int]:
        """Yield the numbers of the iterations to come, until the objective `has_settled`."""
        while self.done < self.iterations and not self.has_settled(tolerance) and not until():
            yield self.done
        self.offer(last=True)

    def report(self, objective: float | None = None) -> None:
        """Record the end of an iteration. The state must be that from which the next starts."""
        if objective is not None:
            self.check("objective", objective)
            self.objectives.append(objective)
        self.done += 1
        self._checkpointer.report(self.done, objective)
        self.offer()

    def offer(self, last: bool = False) -> None:
        """Let the checkpointer have the state, if it wants it now."""
        if (state := self._state) is None:
            return self._checkpointer.check_cancelled()

        def build() -> Snapshot:
            generator = self.rng.bit_generator.state
            total = self.iterations if self.scheduled else None
            saved = SavedFit(state(), self.objectives, generator, self.done, total, self._exact)
            return snapshot_of(self.kept_start, saved)

        self._checkpointer.offer(build, last, self._exact)

    def check(self, what: str, value: float) -> None:
        """Stop the fit if a value is not finite."""
        if not math.isfinite(value):
            raise InputError(
                f"the {what} is {value} in iteration {len(self.objectives) + 1}, so the fit was "
                "stopped and nothing was saved"
            )

    def has_settled(self, tolerance: float) -> bool:
        """Tell whether the last iteration changed the objective by less than this per token."""
        if len(self.objectives) < 2:
            return False
        change = abs(self.objectives[-1] - self.objectives[-2])
        return bool(change < tolerance * self.size)


class Problem(Monitor):
    """The input of an estimator: a corpus, a number of tags, and options."""

    def __init__(
        self,
        corpus: Corpus,
        num_tags: int,
        rng: np.random.Generator,
        iterations: int,
        start: NDArray | None = None,
        allowed: NDArray[np.bool_] | None = None,
        anneal: bool = True,
        checkpointer: Checkpointer | None = None,
    ) -> None:
        """start: [tokens] tags. allowed: [word types, tags] from a dictionary."""
        super().__init__(rng, iterations, int(corpus.frequencies.sum()), checkpointer)
        self.corpus, self.num_tags = corpus, num_tags
        self.start, self.allowed, self.anneal = start, allowed, anneal

    def start_from(self, initializer: Callable) -> None:
        """Set `start` to an initializer's tags. That can take minutes, so they are kept."""
        corpus, num_tags = self.corpus, self.num_tags
        if kept := self.kept_start:
            self.rng.bit_generator.state = kept.generator
            try:
                self.start = checked_start(corpus, num_tags, kept.tags)
            except InputError as error:
                raise self._checkpointer.damaged(error) from None
        else:
            self.start = checked_start(corpus, num_tags, initializer(corpus, num_tags, self.rng))
            small = self.start.astype(np.min_scalar_type(num_tags))
            self.kept_start = Start(small, self.rng.bit_generator.state)
            self._checkpointer.offer(lambda: snapshot_of(self.kept_start))

    def allowed_tags(self) -> NDArray[np.bool_]:
        """Return [word types, tags] whether each word may take each tag."""
        shape = (len(self.corpus.vocabulary), self.num_tags)
        return np.ones(shape, bool) if self.allowed is None else self.allowed


class EstimatedHMM(NamedTuple):
    """The result of an estimator: an HMM's tables, and whatever else the method finds."""

    tables: Tables
    settled: bool  # whether more iterations would change little
    anchors: tuple[str, ...] = ()  # a word for each class
    paths: tuple[str, ...] = ()  # a bit string for each class
    unseen: WordFeatures | WordNetwork | None = None
    sites: Mapping[str, NDArray] = {}  # [draws, ...] of a program
    statistics: Mapping[str, NDArray] = {}  # [draws] under ArviZ's names
    labels: Mapping[str, list[str]] = {}  # along the first axis of some sites
    log_likelihoods: NDArray | None = None  # [draws, sentences] if the draws are exact
    log_priors: Mapping[str, NDArray] = {}  # [draws] of each site, likewise
