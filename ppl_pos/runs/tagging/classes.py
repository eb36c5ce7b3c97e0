"""Tagging with classes: a hidden Markov model without its training text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.casing import Lookup, forms_of
from ppl_pos.corpus.document import Tagged
from ppl_pos.hmm.forward_backward import decode, marginals
from ppl_pos.hmm.tables import Tables
from ppl_pos.runs.fitted.unseen_file import UnseenScores
from ppl_pos.runtime.arrays import places_in, ranges

_NEGLIGIBLE = 1e-4  # a probability that is dropped, to keep the marginals sparse
_CELLS_AT_ONCE = 2**22


class PreparedText(NamedTuple):
    """A text with its tables, as the forward-backward algorithm takes them."""

    tables: Tables  # with a row of emissions for each of the text's word types, or tokens
    rows: NDArray  # [tokens]
    lengths: NDArray  # [sentences]
    word_ids: NDArray[np.int64]  # [rows] in the run's vocabulary, or -1

    def decode(self, viterbi: bool) -> NDArray[np.int32]:
        return decode(self.tables, self.rows, self.lengths, viterbi)

    def marginals(self) -> sparse.csr_array:
        """Return [tokens, K] p(class | sentence), in batches so that the dense form stays small."""
        starts = np.concatenate([[0], np.cumsum(self.lengths)])
        batch = starts[:-1] * self.tables.emissions.shape[1] // _CELLS_AT_ONCE
        edges, parts = [0, *np.flatnonzero(np.diff(batch)) + 1, len(self.lengths)], []
        for first, end in pairwise(edges):
            rows = self.rows[starts[first] : starts[end]]
            dense = marginals(self.tables, rows, self.lengths[first:end]).astype(np.float32)
            parts.append(sparse.csr_array(dense * (dense > _NEGLIGIBLE)))
        return sparse.vstack(parts, format="csr")


class ClassConfusion(NamedTuple):
    """q(k

    word, j): how all chains classed a word's tokens that the chosen one put in j.

    For a pair that training lacks, the rarest words of class j stand in.
    """

    pairs: NDArray[np.int64]  # word * K + j, ascending
    shares: sparse.csr_array  # [pairs + K, K]

    def marginals(self, text: PreparedText) -> sparse.csr_array:
        """Return [tokens, K] p(k | token) = sum_j p(j | sentence) q(k | word, j)."""
        chosen, (num_rows, num_tags) = text.marginals(), self.shares.shape
        words = np.repeat(text.word_ids[text.rows], np.diff(chosen.indptr))
        rows = places_in(self.pairs, words * num_tags + chosen.indices)
        rows += (rows == len(self.pairs)) * chosen.indices
        shape = len(text.rows), num_rows
        return sparse.csr_array((chosen.data, rows, chosen.indptr), shape) @ self.shares


@dataclass(frozen=True, eq=False)
class ClassTables:
    """All that tags a text with classes.

    A known word chooses among the classes it can have in the run, a new one among all in use.
    """

    known: Tables
    unseen: UnseenScores
    in_use: NDArray[np.bool_]  # [K]
    listed: Mapping[str, Sequence[int]]  # the only classes of unseen words that a dictionary has
    names: tuple[str, ...]  # [K] "" where there is none
    confusion: ClassConfusion | None = None  # which only probabilities need

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The distinct names, and the numbers of the classes without one."""
        return tuple(dict.fromkeys(self._class_labels))

    def best(self, text: Lookup) -> NDArray[np.int64]:
        """Return [tokens] the index in `labels` of each one's most probable class."""
        return self._label_ids[self.prepare(text).decode(viterbi=False)]

    def probabilities(self, text: Lookup) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return `best`, and the [tokens, labels] probabilities over all chains."""
        prepared = self.prepare(text)
        best = self._label_ids[prepared.decode(viterbi=False)]
        return best, self._by_label(prepared).toarray().clip(0, 1)

    def tagged(self, text: PreparedText, viterbi: bool) -> Tagged:
        """Return the classes, and if any has a name, their names and confidence."""
        classes = text.decode(viterbi)
        if not any(self.names):
            return Tagged(classes.tolist(), None, None)
        confidence = self._by_label(text)[np.arange(len(classes)), self._label_ids[classes]]
        names = [self.names[number] for number in classes.tolist()]
        return Tagged(classes.tolist(), names, np.minimum(confidence, 1.0).tolist())

    def prepare(self, text: Lookup) -> PreparedText:
        """Gather the emissions of a text's word types, known and unseen."""
        emissions = self.known.emissions
        types = np.array(sorted({*text.ids.tolist()}))
        rows, num_known = types.searchsorted(text.ids), len(types) - len(text.unseen)
        firsts = emissions.indptr[types[:num_known]]
        sizes = [emissions.indptr[types[:num_known] + 1] - firsts]
        cells = ranges(firsts, sizes[0])
        values, tags = [emissions.data[cells]], [emissions.indices[cells]]
        if text.unseen:
            is_possible = (new := self._new_emissions(text.unseen)) > 0
            values.append(new[is_possible])
            tags.append(is_possible.nonzero()[1])
            sizes.append(is_possible.sum(axis=1))
            types[num_known:] = -1
        starts = np.concatenate([[0], *sizes]).cumsum()
        entries = np.concatenate(values), np.concatenate(tags, dtype=np.int64), starts
        emissions = sparse.csr_array(entries, (len(types), len(self.in_use)))
        return PreparedText(Tables(self.known.transitions, emissions), rows, text.lengths, types)

    def _new_emissions(self, words: list[str]) -> NDArray[np.float64]:
        """Return [words, K] p(word | tag), up to a factor for each word."""
        scores = self.unseen.log_probabilities(words)
        allowed = np.where(self.in_use, scores, -np.inf)
        for row, word in enumerate(words if self.listed else ()):
            if tags := next((self.listed[f] for f in forms_of(word) if self.listed.get(f)), ()):
                allowed[row] = -np.inf
                allowed[row, tags] = scores[row, tags].clip(-1e30)  # it overrules a tie
        return np.exp(allowed - allowed.max(axis=1, keepdims=True))

    def _by_label(self, text: PreparedText) -> sparse.csr_array:
        assert self.confusion
        shares = self.confusion.marginals(text).astype(float)
        entries = shares.data, self._label_ids[shares.indices], shares.indptr
        return sparse.csr_array(entries, (len(text.rows), len(self.labels)))

    @cached_property
    def _class_labels(self) -> list[str]:
        return [name or str(number) for number, name in enumerate(self.names)]

    @cached_property
    def _label_ids(self) -> NDArray[np.int64]:
        return np.array(list(map(self.labels.index, self._class_labels)))
