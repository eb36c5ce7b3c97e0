"""A text as numbers, so that no token needs a Python object of its own."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.arrays import Indices, blocks_of, count_each, first_of_each, gather

_CHARACTERS_AT_ONCE = 2**20


class NumberedText(NamedTuple):
    """A text as the id of each token's form, and the length of each sentence."""

    forms: list[str]  # one can be listed twice, or never occur
    ids: Indices  # [tokens] into the forms
    lengths: Indices  # [sentences] none is 0

    @classmethod
    def of(cls, sentences: Iterable[Sequence[str]]) -> "NumberedText":
        """Number the words, holding one sentence at a time. Empty sentences are left out."""
        numbers, ids, lengths = defaultdict[str, int](count().__next__), array("i"), array("i")
        for words in filter(None, sentences):
            ids.fromlist([*map(numbers.__getitem__, words)])
            lengths.append(len(words))
        return cls(list(numbers), np.asarray(ids), np.asarray(lengths))

    @classmethod
    def join(cls, texts: Sequence["NumberedText"]) -> "NumberedText":
        numbers = defaultdict[str, int](count().__next__)
        ids = [gather(np.array([numbers[f] for f in t.forms], np.int32), t.ids) for t in texts]
        lengths = [text.lengths for text in texts]
        return cls(list(numbers), np.concatenate(ids), np.concatenate(lengths))

    def sentences(self) -> Iterator[list[str]]:
        parts = (self.ids[block].tolist() for block in blocks_of(len(self.ids)))
        tokens = (self.forms[number] for part in parts for number in part)
        return (list(islice(tokens, length)) for length in self.lengths.tolist())

    def first_words(self) -> NDArray[np.int64]:
        """Return the index of each sentence's first word, past any quotes, dashes and brackets."""
        is_word = np.array([any(map(str.isalnum, form)) for form in self.forms], bool)
        starts = np.cumsum(self.lengths, dtype=np.int64) - self.lengths
        firsts = starts.copy()
        for sentence in np.flatnonzero(~is_word[self.ids[starts]]).tolist():
            start = starts[sentence]
            firsts[sentence] += is_word[self.ids[start : start + self.lengths[sentence]]].argmax()
        return firsts

    def by_frequency(self) -> "NumberedText":
        """Renumber the distinct forms that occur: the most frequent, or else earliest, first."""
        numbers = defaultdict[str, int](count().__next__)
        counts, firsts = count_each(self.ids), first_of_each(self.ids)
        used = np.flatnonzero(counts)
        used = used[np.argsort(firsts[used])]
        merged = np.zeros(len(counts), np.int32)
        merged[used] = [numbers[self.forms[entry]] for entry in used.tolist()]
        order, forms = np.argsort(-np.bincount(merged, counts), stable=True), list(numbers)
        ids = gather(np.argsort(order).astype(np.int32)[merged], self.ids)
        return NumberedText([forms[number] for number in order.tolist()], ids, self.lengths)


def split_lines(text: str) -> Iterator[str]:
    """Yield a text's lines without their ends, with only some in memory at a time."""
    start = 0
    while (end := text.find("\n", start + _CHARACTERS_AT_ONCE)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")
