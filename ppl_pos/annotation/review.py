"""Finding the answers that the other answers contradict.

A regression that is too stiff to learn single answers finds the suspects. A second one judges them
by the rest, so that neither a slip nor its like can vouch for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.annotation.importing import Sentences
from ppl_pos.annotation.labels import tag_cell
from ppl_pos.annotation.learning import Examples
from ppl_pos.annotation.regression import Regression
from ppl_pos.annotation.text import RunText
from ppl_pos.corpus.sheets import sheet_bytes
from ppl_pos.runs.learned.features import best_tags, compacted
from ppl_pos.runs.learned.files import LABELS, SENTENCES
from ppl_pos.runtime.display import as_cell

# The prior's scale in the two regressions, where the tagger's is 1.
_SCALE_TO_SUSPECT, _SCALE_TO_JUDGE = 0.4, 0.6
_SUSPECTED, _FEWEST_SUSPECTS = 0.03, 100  # the share of the answers that is left out at once
_FORECAST_WEIGHT = 10  # of the regression's forecast, in answers for the same word
_COLUMNS = ("sentence", "token", "word", "context", "tag", "likelier", "probability", "file")


class Doubt(NamedTuple):
    """An answer, and how far the other answers speak against it."""

    text: RunText  # the run's, or else the sentences of labelled.conllu
    offset: int  # of the token in that text
    token: int | None  # the same, if that is the run's text
    tag: str
    likelier: str  # "" if no tag is
    probability: float  # of its tag


def doubts_of(
    examples: Examples, text: RunText, tokens: list[int], others: Sentences
) -> list[Doubt]:
    """Rank the examples, which are for these tokens and then for the other sentences."""
    elsewhere = RunText(list(others))
    places: list[tuple[RunText, int, int | None]] = [(text, token, token) for token in tokens]
    for start, answers in zip(elsewhere.starts.tolist(), others.values(), strict=False):
        places += [(elsewhere, start + position, None) for position in answers]
    names, tags = np.unique(examples.tags, return_inverse=True)
    words = np.unique(
        [source.word(offset).lower() for source, offset, _ in places], return_inverse=True
    )[1]
    chances = _forecasts(examples.rows, tags, words)
    given, best = chances[np.arange(len(tags)), tags], best_tags(chances)
    likelier = np.where(chances[:, :-1].max(axis=1) > given, names[best], "").tolist()
    doubts = map(Doubt, *zip(*places, strict=True), examples.tags, likelier, given.tolist())
    return sorted(doubts, key=lambda doubt: (not doubt.likelier, doubt.probability))


def _forecasts(rows: sparse.csr_array, tags: NDArray, words: NDArray) -> NDArray:
    """Return [answers, tags + 1] the probabilities. A suspect's come from the others alone."""
    targets, everyone = np.eye(tags.max() + 2)[tags], np.arange(len(tags))
    rows = compacted(rows)[1]
    rows = rows[:, np.flatnonzero(np.bincount(rows.indices) >= min(2, len(tags)))]  # for speed
    fitted = Regression(rows * _SCALE_TO_SUSPECT, targets).predict(everyone, everyone)
    at_once = math.ceil(_SUSPECTED * len(tags))
    suspects = np.argsort(fitted[everyone, tags])[: max(at_once, _FEWEST_SUSPECTS)]
    judge, folds = Regression(rows * _SCALE_TO_JUDGE, targets), math.ceil(len(suspects) / at_once)
    chances = np.zeros_like(fitted)
    for fold in range(folds):
        left_out = suspects[fold::folds]
        wanted = left_out if fold else everyone
        chances[wanted] = judge.predict(wanted, np.setdiff1d(everyone, left_out))
    by_word = np.zeros((words.max() + 1, targets.shape[1]))
    np.add.at(by_word, words, targets)
    counts = by_word[words] - targets + _FORECAST_WEIGHT * chances
    return counts / counts.sum(axis=1, keepdims=True)


def review_table(doubts: Sequence[Doubt]) -> str:
    """Write the doubts with tabs, as rows that a spreadsheet and `--labels` can read."""
    rows = (
        [
            *map(str, text.place(offset)),
            *map(as_cell, (text.word(offset), text.context(offset))),
            *map(tag_cell, (tag, likelier)),
            f"{probability:.3f}",
            SENTENCES if token is None else LABELS,
        ]
        for text, offset, token, tag, likelier, probability in doubts
    )
    return sheet_bytes([_COLUMNS, *rows]).decode()
