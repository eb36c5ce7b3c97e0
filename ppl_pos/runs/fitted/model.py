"""`FittedModel`: what a run keeps of its model, to tag, score and generate text."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.analysis.metrics import log_mean_exp
from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.tables import Tables

if TYPE_CHECKING:
    from ppl_pos.runs.fitted.unseen_file import UnseenScores
    from ppl_pos.runs.run import Run
    from ppl_pos.runs.spec import FitSpec
    from ppl_pos.runs.tagging.classes import PreparedText


class EmissionScorer(Protocol):
    """Scores new text. Each score is a log probability given the tag, up to a term for its row."""

    @property
    def unseen(self) -> "UnseenScores":
        """The tables or weights that score an unseen word by the word alone."""

    @property
    def further_sites(self) -> Sequence[str]:
        """The sites that need the program and its text. Without any, the methods are needless."""

    def of_tokens(self, text: Corpus) -> NDArray[np.float64] | None:
        """Return [tokens, tags] scores of what the model sees besides the words, if anything."""

    def resampled(self, text: Corpus, hmm: "PreparedText") -> sparse.csr_array | None:
        """Return [tokens, tags] p(tag

        text) by sampling, if the program is more than an HMM.
        """


class TrainingPart(NamedTuple):
    """Some of a run's training sentences."""

    corpus: Corpus
    tokens: NDArray  # [its tokens] their places in the whole text

    @classmethod
    def whole(cls, corpus: Corpus) -> "TrainingPart":
        return cls(corpus, np.arange(len(corpus.words)))


class Scored(NamedTuple):
    """A model's score of some new sentences, and what that stands for."""

    draws: NDArray[np.float64]  # [chains, draws, sentences] log p(sentence | draw)
    spells: bool  # whether unseen words are scored by their spelling, or else as one outcome
    left_out: tuple[str, ...] = ()  # the sites that are no part of it
    given: tuple[str, ...] = ()  # the annotations of the new tokens that it is conditional on
    stand_in: str = ""  # why it is that of a plain HMM of the classes, if it is

    @property
    def sentences(self) -> NDArray[np.float64]:
        """[sentences] the log of each one's mean probability over all draws of all chains."""
        return log_mean_exp(self.draws, (0, 1))


class FittedModel(ABC):
    """What a run keeps of its model, to tag, score, generate text and save itself.

    A sampler leaves `FittedMeasures`, and any other fit `FittedTables`.
    """

    anchors: tuple[str, ...]  # a word for each class, or none
    paths: tuple[str, ...]  # a bit string for each class, or none
    left_out: tuple[str, ...] = ()  # the sites that only the program's code can give

    @abstractmethod
    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        """Return the tables that tag the words of the vocabulary."""

    @abstractmethod
    def scorer(self, corpus: Corpus) -> EmissionScorer:
        """Return what tags unseen words. corpus: the training text."""

    @abstractmethod
    def class_bigrams(self, sentences: int) -> sparse.csr_array:
        """Count the [K + 1, K + 1] bigrams of the training text, as far as the model tells."""

    @abstractmethod
    def score(self, run: "Run", training: TrainingPart, text: Corpus) -> Scored:
        """Score each sentence of a text given the training sentences, with its tags summed out."""

    @abstractmethod
    def program(self, lengths: ArrayLike) -> None:
        """Generate sentences of these lengths, as a NumPyro program with the site "words"."""

    @abstractmethod
    def replicate(self, classes: NDArray, rng: np.random.Generator) -> NDArray:
        """Draw [tokens] new word ids for the classes of the first training tokens."""

    @abstractmethod
    def with_code(self, spec: "FitSpec", corpus: Corpus) -> Self:
        """Return the model with the code of the spec's program, which a saved run lacks."""

    @abstractmethod
    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Return its entries for model.json, and add its numbers to `arrays`."""

    @classmethod
    @abstractmethod
    def rebuild(
        cls,
        description: dict[str, Any],
        arrays: dict[str, Any],
        corpus: Corpus,
        num_tags: int,
        chains: Chains,
    ) -> Self:
        """Check what `describe` gave, and make the model again."""
