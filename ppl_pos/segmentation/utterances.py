"""Lines as symbols without their spaces, which are kept apart for scoring."""

import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import regex
from numpy.typing import NDArray

from ppl_pos.segmentation.segments import LONGEST


def symbols_of(text: str) -> Sequence[str]:
    """A letter with its accents is one symbol."""
    return text if text.isascii() else regex.findall(r"\X", text)


def unspaced(line: str) -> list[str]:
    return list(symbols_of("".join(line.split())))


def word_spans(line: str) -> set[tuple[int, int]]:
    """Where each spaced word starts and ends, in code points."""
    ends = np.cumsum([0, *map(len, line.split())]).tolist()
    return set(pairwise(ends))


class Utterances(NamedTuple):
    segments: list[str]  # all that occur, with their accents composed
    spans: NDArray[np.int32]  # [symbols, LONGEST] the segment of each length that ends there, or -1
    lengths: NDArray[np.int64]  # [utterances]

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Utterances":
        """Empty lines are left out."""
        utterances = [symbols for symbols in map(unspaced, lines) if symbols]
        lengths, ids = np.array(list(map(len, utterances)), np.int64), dict[str, int]()
        spans = np.full((lengths.sum(), LONGEST), -1, np.int32)
        rows = iter(spans)
        for symbols in utterances:
            ending: list[str] = []
            for symbol in (unicodedata.normalize("NFC", symbol) for symbol in symbols):
                ending = [symbol, *(shorter + symbol for shorter in ending[: LONGEST - 1])]
                next(rows)[: len(ending)] = [ids.setdefault(s, len(ids)) for s in ending]
        return cls(list(ids), spans, lengths)
