"""Tagging new text with a run's model."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Marginals
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.hmm.forward_backward import decode, marginals
from ppl_pos.hmm.tables import Tables
from ppl_pos.runtime.arrays import counting

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run

_NEGLIGIBLE = 1e-4
_CELLS_AT_ONCE = 2**22


class Prepared(NamedTuple):
    """A text as the forward-backward takes it."""

    tables: Tables  # with a row of emissions for each of the text's word types, or tokens
    rows: NDArray[np.int32]  # [tokens]
    lengths: NDArray  # [sentences]
    word_ids: NDArray[np.int64]  # [rows] in the run's vocabulary, or -1

    def decode(self, viterbi: bool) -> NDArray[np.int32]:
        return decode(self.tables, self.rows, self.lengths, viterbi)

    def marginals(self) -> Marginals:
        """p(class | sentence), some sentences at a time so that the dense form stays small."""
        starts = np.concatenate([[0], np.cumsum(self.lengths)])
        batch = starts[:-1] * self.tables.emissions.shape[1] // _CELLS_AT_ONCE
        edges, parts = [0, *np.flatnonzero(np.diff(batch)) + 1, len(self.lengths)], []
        for first, end in pairwise(edges):
            rows = self.rows[starts[first] : starts[end]]
            dense = marginals(self.tables, rows, self.lengths[first:end]).astype(np.float32)
            parts.append(sparse.csr_array(dense * (dense > _NEGLIGIBLE)))
        return sparse.vstack(parts, format="csr")


class Tagger:
    """A known word chooses among the classes it can have in the run, a new one among all in use."""

    def __init__(self, run: "Run") -> None:
        self._casing, self._corpus = run._spec.casing, run.corpus
        self.known = run._model.known_words(run._words_by_class)
        self._scorer = run._model.scorer(run.corpus)
        self._in_use = run._class_sizes > 0

    def tag(self, text: Document | Sequence[Sequence[str]], viterbi: bool) -> list[list[int]]:
        """Each token's most probable class given its sentence, or the most probable sequence."""
        sentences = text.sentences if isinstance(text, Document) else text
        tags = self.prepare(text).decode(viterbi).tolist() if any(sentences) else []
        ends = np.cumsum(list(map(len, sentences)), dtype=int)
        return [tags[start:end] for start, end in pairwise([0, *ends])]

    def prepare(self, source: Document | Sequence[Sequence[str]]) -> Prepared:
        if isinstance(source, Document):
            text = source.as_corpus(self._casing, self._corpus._ids)
        else:
            written = NumberedText.of(source)
            text = Corpus._of(self._casing.fold(written, self._corpus._ids))._with(_written=written)
        ids = self._corpus._ids_of(text.vocabulary)
        order: NDArray = np.argsort(ids < 0, stable=True)  # the known words first
        emissions = self.known.emissions[ids[ids >= 0]]
        if new := [word for word in text.vocabulary if word not in self._corpus._ids]:
            emissions = sparse.vstack([emissions, self._new_emissions(new)], format="csr")
        rows = np.argsort(order).astype(np.int32)[text.words]
        if (scores := self._scorer.of_tokens(text)) is not None:
            emissions, order = _weighted(emissions[rows], scores), text.words
            rows = np.arange(len(rows), dtype=np.int32)
        hmm = Prepared(Tables(self.known.transitions, emissions), rows, text.lengths, ids[order])
        if (shares := self._scorer.resampled(text, hmm)) is None:
            return hmm
        flat = np.full((shares.shape[1] + 1,) * 2, 1 / (shares.shape[1] + 1))
        return Prepared(Tables(flat, shares), counting(len(rows)), text.lengths, ids[text.words])

    def training_text(self) -> Prepared:
        corpus = self._corpus
        return Prepared(self.known, corpus.words, corpus.lengths, np.arange(len(corpus.vocabulary)))

    def _new_emissions(self, words: list[str]) -> sparse.csr_array:
        """[words, tags] p(word | tag), up to a factor for each word."""
        scores: NDArray = np.where(self._in_use, self._scorer.of_words(words), -np.inf)
        return sparse.csr_array(np.exp(scores - scores.max(axis=1, keepdims=True)))


def _weighted(emissions: sparse.csr_array, scores: NDArray) -> sparse.csr_array:
    """Both are [tokens, tags]. Scores that rule out a word's classes, as a label can, win."""
    with np.errstate(divide="ignore"):
        own = np.log(emissions.toarray())
    scores = np.where(np.isfinite(scores), scores, -np.inf)
    both = scores + own
    for fallback in (scores, own):
        both = np.where(np.isfinite(both).any(axis=1, keepdims=True), both, fallback)
    return sparse.csr_array(np.exp(both - both.max(axis=1, keepdims=True)))
