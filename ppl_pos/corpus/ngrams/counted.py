"""What an estimator is given in place of a text, when there are only n-grams."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.automaton import Automaton
from ppl_pos.corpus.ngrams.grams import Grams, frequent_prefixes, windows
from ppl_pos.errors import InputError

ORDER, CUTOFF = 5, 3  # those of Smith and Eisner (2012) for a million tokens


@dataclass(frozen=True, eq=False, repr=False)
class Counted(Corpus):
    """N-gram counts or a language model, in the place of a corpus.

    Its "text" lists each word once, as a sentence, so that a run has a class for each word.
    """

    counts: NDArray[np.int64]  # [V + 1] the tokens of each word, and then the sentences
    orders: Sequence[Grams] = field(default=(), kw_only=True)  # counts; a saved run has none
    language_model: Automaton | None = field(default=None, kw_only=True)  # if one was given
    _unit = "word types"
    _has_context = False

    @classmethod
    def of(cls, vocabulary: Sequence[str], counts: NDArray, **ngrams: Any) -> "Counted":
        listed = np.arange(len(vocabulary), dtype=np.int32)
        return cls(tuple(vocabulary), listed, np.ones_like(listed), counts, **ngrams)

    @cached_property
    def frequencies(self) -> NDArray[np.int64]:
        return self.counts[:-1]

    def _require_text(self, fault: str) -> None:
        raise InputError(fault)

    def _arrays(self) -> dict[str, NDArray]:
        return super()._arrays() | {"word_counts": self.counts}

    def _training_data(self) -> list[NDArray]:
        return [*super()._training_data(), *(grams.values for grams in self.orders)]

    @property
    def _num_ngrams(self) -> int:
        model = self.language_model
        return len(model.words) if model else sum(len(grams.rows) for grams in self.orders)

    @property
    def _num_sentences(self) -> int:
        return int(self.counts[-1])

    @property
    def _weights(self) -> NDArray[np.int64]:
        return self.frequencies

    def _bigrams(self) -> sparse.csr_array:
        """Return the bigram counts. If some were pruned, the boundary makes up for them."""
        (rows, counts), size = self.orders[1], len(self.counts)
        bigrams = sparse.csr_array((counts, (rows[:, 0], rows[:, 1])), (size, size))
        before, after = bigrams.sum(axis=1)[:-1], bigrams.sum(axis=0)[:-1]
        level = np.maximum(np.maximum(before, after), 1)
        words, edge = np.arange(size - 1), np.full(size - 1, size - 1)
        places = (np.concatenate([words, edge]), np.concatenate([edge, words]))
        lacking = np.concatenate([level - before, level - after])
        bigrams += sparse.csr_array((lacking, places), (size, size))
        bigrams.sum_duplicates()
        bigrams.eliminate_zeros()
        return bigrams

    def _trigrams(self, firsts: NDArray, seconds: NDArray) -> sparse.csr_array:
        """Return [bigrams, bigrams] how often each of these sorted pairs is followed by another."""
        shape, base = (len(firsts),) * 2, np.int64(len(self.counts))
        if len(self.orders) < 3:
            return sparse.csr_array(shape, dtype=np.int64)
        (rows, counts), keys = self.orders[2], firsts * base + seconds
        ends = [np.searchsorted(keys, rows[:, at] * base + rows[:, at + 1]) for at in (0, 1)]
        return sparse.csr_array((counts, ends), shape, np.int64)


@singledispatch
def automaton_of(corpus: Corpus) -> Automaton:
    """Return the back-off model of a corpus: the one given, or else one from its counts."""
    return Automaton.from_counts(count_in_memory(corpus, ORDER, CUTOFF))


@automaton_of.register
def _(corpus: Counted) -> Automaton:
    return corpus.language_model or Automaton.from_counts(corpus.orders)


def count_in_memory(corpus: Corpus, order: int, cutoff: int) -> list[Grams]:
    """Count a text's n-grams of each order, from unigrams up."""
    longer = frequent_prefixes(windows(corpus._stream(), len(corpus.vocabulary), order), cutoff)
    return [unigrams(np.append(corpus.frequencies, len(corpus.lengths))), *longer]


def unigrams(values: NDArray) -> Grams:
    return Grams(np.arange(len(values), dtype=np.int32)[:, None], values)
