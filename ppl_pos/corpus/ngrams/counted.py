"""What a fit is given in place of a text, when there are only n-grams.

An estimator takes `Counted`. A type-level sampler takes `WeightedText`, whose memory does not
grow with the counts: its program is read on a short text that has every word. If each word has
one tag, a trigram model sees nothing more of a text than its trigram counts, which the sampler
takes from here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.automaton import Automaton
from ppl_pos.corpus.ngrams.grams import Grams, frequent_prefixes, joined, windows
from ppl_pos.errors import InputError
from ppl_pos.runtime.arrays import Indices, counting, first_of_each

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


_REPEATS = 5000  # further tokens of a shuffled text


@dataclass(frozen=True, eq=False, repr=False)
class WeightedText(Corpus):
    """A text whose tokens each stand for some number of those that were counted."""

    weights: NDArray[np.int64]  # [tokens]
    counted: Counted  # its n-grams are those of the words, and not of a corpus derived from them
    _has_context = False

    @classmethod
    def of(cls, counted: Counted, shuffled: bool = False) -> "WeightedText":
        """List each word, and the first again, so that a site of tokens differs from one of types.

        shuffled: whether to make another text, unlike that one in order, length and repeats.
        """
        frequencies = counted._bigrams().sum(axis=1)[:-1]
        words = np.append(counting(len(frequencies)), np.int32(0))
        lengths = np.array([len(frequencies), 1], np.int32)
        if shuffled:
            rng = np.random.default_rng(0)
            repeats = rng.choice(words[:-1], _REPEATS, p=frequencies / frequencies.sum())
            words = rng.permutation(np.append(words, repeats))
            ends = np.flatnonzero(rng.random(len(words) - 1) < 0.1) + 1
            lengths = np.diff(ends, prepend=0, append=len(words)).astype(np.int32)
        weights = np.zeros(len(words), np.int64)
        weights[first_of_each(words)] = frequencies
        text = cls(counted.vocabulary, words, lengths, weights, counted)
        return text._with(_new_words=counted._new_words)  # type: ignore[return-value]

    @cached_property
    def frequencies(self) -> NDArray[np.int64]:
        return np.bincount(self.words, self.weights, len(self.vocabulary)).astype(np.int64)

    def ngrams(self, order: int) -> Grams:
        """Return the n-grams, of up to three words, that end at each token and each sentence's end.

        A sentence starts with as many boundaries as they need.
        """
        pairs, boundary = self._bigrams().tocoo(), len(self.vocabulary)
        bigrams = Grams(np.column_stack(pairs.coords).astype(np.int32, copy=False), pairs.data)
        if order < 3:
            return bigrams if order == 2 else Grams(bigrams.rows[:, 1:], bigrams.values).merged()
        (firsts, seconds), counts = bigrams.rows.T, bigrams.values
        listed = self.counted._trigrams(firsts, seconds)
        into = (counts - listed.sum(axis=1)) * (seconds != boundary)
        out_of = (counts - listed.sum(axis=0)) * (firsts != boundary)
        del listed
        before, after, shares = _paired(into, seconds, out_of, firsts)
        rest = Grams(np.column_stack([firsts[before], seconds[before], seconds[after]]), shares)
        starts = bigrams.where(firsts == boundary)
        starts = Grams(starts.rows[:, [0, 0, 1]], starts.values)
        return joined(starts, *self.counted.orders[2:3], rest)

    def _derived(self, values: Sequence[str], index: NDArray) -> Corpus:
        """Number the values as in a text that has the counts, and keep the weights."""
        if len(index) != len(self.weights):
            return super()._derived(values, index)
        ids = {value: number for number, value in enumerate(dict.fromkeys(values))}
        words = np.array([ids[value] for value in values], np.int32)[index]
        used = np.unique(words)
        used = used[np.argsort(-np.bincount(words, self.weights)[used], stable=True)]
        numbers, names = np.zeros(len(ids), np.int32), list(ids)
        numbers[used] = np.arange(len(used))
        vocabulary = tuple(names[value_id] for value_id in used.tolist())
        derived = WeightedText(vocabulary, numbers[words], self.lengths, self.weights, self.counted)
        return derived._with(_function=None)

    def _bigrams(self) -> sparse.csr_array:
        return self.counted._bigrams()

    @cached_property
    def _num_sentences(self) -> int:  # type: ignore[override]
        return int(self._bigrams()[[-1]].sum())

    @property
    def _weights(self) -> NDArray[np.int64]:
        return self.weights


def _paired(
    into: NDArray, seconds: Indices, out_of: NDArray, firsts: Indices
) -> tuple[Indices, Indices, NDArray[np.int64]]:
    """Pair the [bigrams] counts into each word at random with those out of it.

    That stands in for the trigrams that a cutoff dropped. Returns the two bigrams of each, and its
    count. Counts are paired in pieces of about their mean, so there are at most four a bigram.
    """
    # A checkpoint needs the same trigrams again, and only the legacy generator's stream is frozen.
    rng, piece = np.random.RandomState(0), max(into[into >= into.mean()].min(), 1)

    def in_pieces(counts: NDArray, words: Indices) -> tuple[Indices, NDArray[np.int64]]:
        """Return the bigram of each piece, by word, and where it ends in the sum of all."""
        numbers = -(-counts // piece)
        owners = np.repeat(counting(len(counts)), numbers)
        sizes = np.full(len(owners), piece)
        sizes[(np.cumsum(numbers) - 1)[numbers > 0]] -= (numbers * piece - counts)[numbers > 0]
        order = rng.permutation(len(owners))
        order = order[np.argsort(words[owners[order]], stable=True)]
        return owners[order], np.cumsum(sizes[order])

    (before, left), (after, right) = in_pieces(into, seconds), in_pieces(out_of, firsts)
    cuts = np.sort(np.concatenate([left, right]), stable=True)
    cuts = cuts[np.diff(cuts, prepend=0) > 0]
    return (
        before[left.searchsorted(cuts)],
        after[right.searchsorted(cuts)],
        np.diff(cuts, prepend=0),
    )
