"""What an estimator is given, and what it gives back."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork


class Monitor:
    """How long a fit may go on, and how far it has come."""

    def __init__(
        self, rng: np.random.Generator, iterations: int, size: int, on_iteration: Callable
    ) -> None:
        """iterations: at most. size: in tokens, or the like."""
        self.rng, self.iterations, self.size = rng, iterations, size
        self.on_iteration, self.objectives = on_iteration, list[float]()

    def report(self, objective: float | None = None) -> None:
        """Call it after each iteration."""
        if objective is not None:
            self.check("objective", objective)
            self.objectives.append(objective)
        self.on_iteration(objective)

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
    ) -> None:
        """start: [tokens] tags. allowed: [word types, tags] from a dictionary."""
        super().__init__(rng, iterations, int(corpus.frequencies.sum()), on_iteration)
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
