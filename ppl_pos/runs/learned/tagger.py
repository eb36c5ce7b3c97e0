"""Tagging a text with what was learned from answers."""

import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.runs.learned.features import Classifier, FeatureExtractor, WordClusterings
from ppl_pos.runs.learned.scores import Limits, ScoreTables

_TOKENS_AT_ONCE = 50_000
GUESSED = (
    "the tags are a guess, from a lexicon or from how words behave in other languages, and many "
    "are wrong. A few dozen answers in ppl-pos annotate make them much better"
)


class Estimate(NamedTuple):
    """How accurate a learned tagger is on the run's text, as far as the answers can tell.

    Attributes:
        answers: The number of answers that it learned from, which is 0 for a guess.
        accuracy: The estimated share of tokens whose tag is right.
        low: The lower end of a 95% interval. With under 20 answers, it runs from 0 to 1.
        high: The upper end.

    Examples:
        >>> from ppl_pos.annotation import Estimate
        >>> print(Estimate(400, 0.88, 0.83, 0.92))
        From 400 answers, about 88% of the text's tokens are right (95% interval: 83% to 92%).
    """

    answers: int
    accuracy: float
    low: float
    high: float

    def __str__(self) -> str:
        if not self.answers:
            return (
                "With no answers, the tags are a guess from other languages or a lexicon. Perhaps "
                f"{self.accuracy:.0%} of the text's tokens are right, but that cannot be checked."
            )
        start = f"From {self.answers:,} answer{'s' * (self.answers != 1)}"
        if (self.low, self.high) == (0, 1):
            return f"{start}, it is too early to tell how accurate the tagger is."
        return (
            f"{start}, about {self.accuracy:.0%} of the text's tokens are right "
            f"(95% interval: {self.low:.0%} to {self.high:.0%})."
        )


class Answered(NamedTuple):
    """A sentence with answers."""

    words: tuple[str, ...]
    copy: int  # how many equal sentences come before it in its text
    tags: dict[int, str]  # by position, from 0


class LearnedTags(NamedTuple):
    """The tags that a learned tagger gives a text."""

    tags: NDArray[np.int64]  # [tokens] indices into the tags, or past them for none
    confidence: NDArray[np.float64]  # [tokens]


@dataclass(eq=False)
class LearnedTagger:
    """A classifier with the text, clusterings and answers that it was learned from."""

    corpus: Corpus
    casing: Casing
    clusterings: WordClusterings
    classifier: Classifier
    answered: Sequence[Answered]
    estimate: Estimate
    limits: Limits = field(default_factory=Limits)
    _has_warned = False  # that it is a guess

    @property
    def tags(self) -> tuple[str, ...]:
        return self.classifier.tags

    def tag(
        self, document: Document, warn: bool = True, seen: Counter | None = None
    ) -> LearnedTags:
        """Tag a text. A sentence that has answers keeps them, wherever it stands.

        seen: counts such sentences, from one piece of a text to the next.
        """
        if warn and not self.estimate.answers and not self._has_warned:
            self._has_warned = True
            warnings.warn(GUESSED, stacklevel=3)
        sentences, start, tables = document.sentences, 0, self.tables
        vectors = self._lexicon.vectors_of(document) if sentences else None
        tags, confidence = [np.zeros(0, np.int64)], [np.zeros(0)]
        for part in self.casing.look_up_in_parts(sentences, self.corpus._ids, _TOKENS_AT_ONCE):
            tokens = slice(start, start := start + len(part.ids))
            given = None if vectors is None else vectors[tokens]
            best, probabilities = tables.probabilities(part._replace(known_vectors=given))
            tags.append(best)
            confidence.append(probabilities[np.arange(len(best)), best])
        tagged = LearnedTags(np.concatenate(tags), np.concatenate(confidence))
        for token, tag in self._answers_in(sentences, Counter() if seen is None else seen):
            tagged.tags[token], tagged.confidence[token] = self.tags.index(tag), 1.0
        return tagged

    def names(self, tagged: LearnedTags) -> list[str]:
        return list(map(self.tables.labels.__getitem__, tagged.tags.tolist()))

    def answered_tokens(self, document: Document) -> set[int]:
        return {token for token, _ in self._answers_in(document.sentences, Counter())}

    def _answers_in(
        self, sentences: Sequence[Sequence[str]], seen: Counter
    ) -> Iterator[tuple[int, str]]:
        """Yield each answered token with its tag.

        Equal sentences share their answers, but each copy's own come last, and so prevail.
        """
        by_words, start = self._answered_by_words, 0
        for words in map(_composed, sentences if by_words else ()):
            if words in by_words:
                for each in sorted(by_words[words], key=lambda each: each.copy == seen[words]):
                    yield from ((start + position, tag) for position, tag in each.tags.items())
                seen[words] += 1
            start += len(words)

    @cached_property
    def tables(self) -> ScoreTables:
        """The tables that tag any sentence without answers."""
        return self._lexicon.tables(self.classifier, self.limits)

    @cached_property
    def _answered_by_words(self) -> dict[tuple[str, ...], list[Answered]]:
        by_words = defaultdict(list)
        for sentence in self.answered:
            by_words[sentence.words].append(sentence)
        return by_words

    @cached_property
    def _lexicon(self) -> FeatureExtractor:
        return FeatureExtractor(self.corpus, self.clusterings)


def numbered_copies(sentences: Sequence[Sequence[str]]) -> Iterator[tuple[tuple[str, ...], int]]:
    """Yield each sentence with its accents composed, and how many equal ones came before it."""
    seen = Counter[tuple[str, ...]]()
    for words in map(_composed, sentences):
        yield words, seen[words]
        seen[words] += 1


def _composed(sentence: Sequence[str]) -> tuple[str, ...]:
    return tuple([unicodedata.normalize("NFC", word) for word in sentence])
