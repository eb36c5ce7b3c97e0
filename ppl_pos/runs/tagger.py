"""Tagging new text with a run's model."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.hmm.paths import decode
from ppl_pos.hmm.tables import Tables
from ppl_pos.runs.record import Record


class Tagger:
    """A known word chooses among the classes it can have in the run, a new one among all in use."""

    def __init__(self, record: Record) -> None:
        self._casing, self._ids = record.casing, record.corpus._ids
        self._known = record.model.known_words(record.words_by_class)
        self._score_new_words = record.model.new_words(record.corpus)
        self._in_use = record.words_by_class.sum(axis=0) > 0

    def tag(self, sentences: Sequence[Sequence[str]], viterbi: bool) -> list[list[int]]:
        """Each token's most probable class given its sentence, or the most probable sequence."""
        seen = self._casing.apply(sentences, self._ids)
        distinct = dict.fromkeys(chain.from_iterable(seen))
        known = [word for word in distinct if word in self._ids]
        new = [word for word in distinct if word not in self._ids]
        emissions = self._known.emissions[np.array([self._ids[word] for word in known], int)]
        if new:
            emissions = sparse.vstack([emissions, self._new_emissions(new)], format="csr")

        row_of = {word: row for row, word in enumerate(known + new)}
        rows = np.fromiter(map(row_of.__getitem__, chain.from_iterable(seen)), np.int32)
        lengths = np.fromiter(map(len, seen), np.int64)
        tags = decode(Tables(self._known.transitions, emissions), rows, lengths, viterbi).tolist()
        return [tags[start:end] for start, end in pairwise([0, *np.cumsum(lengths)])]

    def _new_emissions(self, words: list[str]) -> sparse.csr_array:
        """[words, tags] p(word | tag), up to a factor for each word."""
        scores: NDArray = np.where(self._in_use, self._score_new_words(words), -np.inf)
        return sparse.csr_array(np.exp(scores - scores.max(axis=1, keepdims=True)))
