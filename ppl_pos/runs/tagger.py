"""Tagging new text with a run's measures."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core.lattice import Lattice, fill_marginals
from ppl_pos.measures.new_words import NewWords
from ppl_pos.measures.transition_tables import predictive_table
from ppl_pos.runs.record import Record

Candidates = tuple[NDArray[np.int64], NDArray[np.float64]]
"""The tags that a word can have, and p(word | tag) for each, up to a common factor."""


class Tagger:
    """A known word chooses among the classes it has in the run, and a new one among all in use."""

    def __init__(self, record: Record) -> None:
        self._record, num_tags = record, len(record.class_names)
        self._ids, self._counts = record.corpus._ids, record.words_by_class
        self._class_sizes = self._counts.sum(axis=0)
        self._new_words = NewWords(record.emissions, num_tags)
        table = predictive_table(record.transitions)
        self._transitions, self._reach = table.reshape(-1, num_tags + 1), table.ndim - 1
        self._boundary: Candidates = (np.array([num_tags]), np.ones(1))

    def tag(self, sentences: Sequence[Sequence[str]]) -> list[list[int]]:
        """The class of maximum marginal probability for each token, given its sentence."""
        candidates = cache(self._candidates)
        return [
            self._decode([candidates(word) for word in words])
            for words in self._record.casing.apply(sentences, self._ids)
        ]

    def _candidates(self, word: str) -> Candidates:
        if word in self._ids:
            row = slice(*self._counts.indptr[self._ids[word] : self._ids[word] + 2])
            tags = self._counts.indices[row].astype(np.int64)
            return tags, self._counts.data[row] / self._class_sizes[tags]
        tags = np.flatnonzero(self._class_sizes)
        log_emissions = self._new_words.log_probability(word)[tags]
        return tags, np.exp(log_emissions - log_emissions.max())

    def _decode(self, tokens: list[Candidates]) -> list[int]:
        if all(len(tags) == 1 for tags, _ in tokens):
            return [tags.item() for tags, _ in tokens]
        tags, emissions = zip(*tokens, self._boundary, strict=True)
        options = np.array([*[1] * self._reach, *map(len, tags)])
        states = np.lib.stride_tricks.sliding_window_view(options, self._reach).prod(axis=1)
        first = np.cumsum([0, *options[self._reach :]])
        lattice = Lattice(
            first, np.concatenate(tags), np.concatenate(emissions), np.cumsum([0, *states])
        )
        marginals = np.zeros(first[-1])
        histories, messages = np.zeros(states.sum(), np.int64), np.zeros(states.sum())
        fill_marginals(self._transitions, lattice, histories, messages, marginals)
        return [
            choices.item(marginals[start:end].argmax() if end > start + 1 else 0)
            for choices, start, end in zip(tags[:-1], first, first[1:], strict=False)
        ]
