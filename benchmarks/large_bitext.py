"""A parallel text of any length, made from a linked one, with a vocabulary that keeps growing.

The first copy is the text itself. In each further copy, a rare word is respelled by Zipf's law,
and the words that it is linked to are respelled with it. So the links stay right, and new pairs of
words keep meeting. A respelled word has another prefix, and looks no more like its translation.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, cycle, islice

import numpy as np
from large_text import HEAPS, respelled

from ppl_pos.alignment.bitext import Link, SentencePair

_FREQUENT = 20  # tokens
_OTHER_LETTERS = 7  # times a rank, so that the two sides insert different ones


def large_bitext(
    bitext: Sequence[SentencePair], links: Sequence[Iterable[Link]], lines: int
) -> Iterator[str]:
    rng = np.random.default_rng(0)
    counts = [Counter(chain.from_iterable(side)) for side in zip(*bitext, strict=True)]
    for number, (pair, linked) in enumerate(islice(cycle(zip(bitext, links, strict=True)), lines)):
        ranks = [rng.pareto(1 / HEAPS - 1, len(side)) * (number >= len(bitext)) for side in pair]
        for i, j in linked:
            ranks[1][j] = _OTHER_LETTERS * int(ranks[0][i])
        yield " ||| ".join(
            " ".join(
                respelled([word], int(rank)) if count[word] < _FREQUENT else word
                for word, rank in zip(words, side, strict=True)
            )
            for words, side, count in zip(pair, ranks, counts, strict=True)
        )
