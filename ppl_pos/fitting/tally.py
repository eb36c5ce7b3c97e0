"""Counting a chain's tags as it runs, so that memory does not grow with the number of draws."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Marginals
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.hmm.tables import with_values
from ppl_pos.runtime.arrays import first_of_each, is_gathered
from ppl_pos.runtime.checkpointer import Snapshot

_MOST_WHOLE_DRAWS, _MOST_CELLS = 16, 2**24  # that one chain keeps whole, though always its first


class Tally:
    """How often each token had each tag. Words share a row for as long as their tokens agree.

    It also keeps every n-th draw whole, and doubles n whenever those grow too many.
    """

    def __init__(
        self, corpus: Corpus, num_tags: int, draws: int, saved: Snapshot | None = None
    ) -> None:
        """Make room to count so many draws, going on from the tally of `saved` if given."""
        self._words = corpus.words
        self._token_of_word = first_of_each(corpus.words)
        counts = saved.counts if saved else np.zeros((len(corpus.vocabulary), num_tags), np.uint8)
        self.counts = np.require(counts, np.min_scalar_type(draws), ["C", "W"])
        self.draws = dict(saved.draws) if saved else {}  # by their numbers

    def compact(self, tags: NDArray) -> NDArray:
        """Return [tokens] tags as [word types] tags if each word has one, or else as they are."""
        word_tags = tags[self._token_of_word]
        return word_tags if is_gathered(tags, word_tags, self._words) else tags

    def add(self, tags: NDArray) -> None:
        """Count one draw, in the form that `compact` gives."""
        self._keep(int(self.counts[0].sum()), tags)
        if len(tags) > len(self.counts):
            self.counts = self.counts[self._words]
        elif len(tags) < len(self.counts):
            tags = tags[self._words]
        rows, num_tags = self.counts.shape
        cells = np.arange(0, rows * num_tags, num_tags) + tags
        np.add.at(self.counts.ravel(), cells, self.counts.dtype.type(1))

    def _keep(self, number: int, tags: NDArray) -> None:
        most = min(max(_MOST_CELLS // max(len(tags), len(self.counts)), 1), _MOST_WHOLE_DRAWS)
        step = 1 << (number // most).bit_length()
        self.draws[number] = tags.astype(np.int16)
        self.draws = {index: tags for index, tags in self.draws.items() if index % step == 0}


def whole_draws(corpus: Corpus, ends: Sequence[Snapshot]) -> NDArray[np.int16] | None:
    """Return the [chains, draws, rows] draws that were kept whole. Rows are words or tokens."""
    if not (count := min(len(end.draws) for end in ends)):
        return None  # a checkpoint of an earlier release has none
    each = [tags for end in ends for tags in list(end.draws.values())[-count:]]
    rows = max(map(len, each))
    draws = np.stack([tags if len(tags) == rows else tags[corpus.words] for tags in each])
    return draws.reshape(len(ends), count, rows)


def decode(corpus: Corpus, tallies: Sequence[NDArray]) -> tuple[Corpus, NDArray, list[Marginals]]:
    """Turn the chains' counts into the corpus of rows, their [chains, rows] tags, and marginals.

    The rows are word types, with their frequencies, if no chain has ever split a word.
    """
    marginals = list[Marginals]()
    best = [counts.argmax(axis=1).astype(np.int32) for counts in tallies]
    for counts in tallies:
        shares = sparse.csr_array(counts)
        marginals.append(with_values(shares, (shares.data / counts[0].sum()).astype(np.float32)))
    by_word = [len(counts) == len(corpus.vocabulary) for counts in tallies]
    if all(by_word):
        sizes = np.append(corpus.frequencies, corpus._num_sentences)
        return Counted.of(corpus.vocabulary, sizes), np.array(best), marginals
    for chain in np.flatnonzero(by_word):
        best[chain], marginals[chain] = best[chain][corpus.words], marginals[chain][corpus.words]
    return corpus, np.array(best), marginals
