"""Lines as symbols without their spaces, their possible words, and the memory that those take."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import regex
from numpy.typing import NDArray

from ppl_pos.runtime.arrays import blocks_of, ranges
from ppl_pos.runtime.memory import BYTES_TO_WORK, check_room, has_room
from ppl_pos.segmentation.forward_backward import LONGEST
from ppl_pos.tasks.lbfgs import bytes_to_ascend

_BATCH = 2**19  # characters


def symbols_of(text: str) -> Sequence[str]:
    """Split a text into symbols. A letter with its accents is one."""
    return text if text.isascii() else regex.findall(r"\X", text)


def unspaced(line: str) -> Sequence[str]:
    return symbols_of("".join(line.split()))


def word_spans(line: str) -> set[tuple[int, int]]:
    """Return where each spaced word starts and ends, in code points."""
    ends = np.cumsum([0, *map(len, line.split())]).tolist()
    return set(pairwise(ends))


def batches_of(lines: Sequence[str]) -> list[Sequence[str]]:
    """Cut the lines into runs that are quick to work on, in little memory."""
    numbers = np.cumsum(list(map(len, lines))) // _BATCH
    cuts = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(lines)]
    return [lines[first:last] for first, last in pairwise(cuts)]


class Alphabet(dict[str, int]):
    """Numbers symbols as they come. Two ways to write an accent get one number."""

    def __init__(self) -> None:
        self.composed: dict[str, int] = {}

    def __missing__(self, symbol: str) -> int:
        composed = unicodedata.normalize("NFC", symbol)
        return self.setdefault(symbol, self.composed.setdefault(composed, len(self.composed)))

    def encode(self, lines: Iterable[str]) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
        """Return [symbols] their numbers, and the length of each line that is not empty."""
        numbers, lengths = list[int](), []
        for symbols in filter(None, map(unspaced, lines)):
            numbers += map(self.__getitem__, symbols)
            lengths.append(len(symbols))
        return np.array(numbers, np.int32), np.array(lengths, np.int64)


def depths_of(lengths: NDArray) -> NDArray[np.int64]:
    """Return [symbols] how many come before each in its utterance."""
    return ranges(np.zeros_like(lengths), lengths)


@dataclass(frozen=True, eq=False)
class Segments(Sequence[str]):
    """The distinct stretches of a text, spelled out on demand: there are several to a symbol."""

    alphabet: list[str]  # with accents composed
    symbols: NDArray[np.int32]  # [symbols] of the whole text
    ends: NDArray[np.int32]  # [segments] the last symbol of each, where it first occurs
    sizes: NDArray[np.uint8]  # [segments]

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, index: Any) -> Any:
        """Return one as a string, or for a slice or an array of ids, those `Segments`."""
        ends, sizes = self.ends[index], self.sizes[index]
        if ends.ndim:
            return Segments(self.alphabet, self.symbols, ends, sizes)
        return self._spell(int(ends), int(sizes))

    def __iter__(self) -> Iterator[str]:
        for block in blocks_of(len(self)):
            yield from map(self._spell, self.ends[block].tolist(), self.sizes[block].tolist())

    def _spell(self, end: int, size: int) -> str:
        return "".join([self.alphabet[s] for s in self.symbols[end + 1 - size : end + 1].tolist()])


@dataclass(frozen=True, eq=False)
class Utterances:
    """A text as its possible words, and where each of them stands."""

    segments: Segments  # all that occur, in the order in which they first end, the shorter first
    spans: NDArray[np.int32]  # [symbols, LONGEST] the segment of each length that ends there, or -1
    lengths: NDArray[np.int64]  # [utterances]

    @classmethod
    def of(cls, lines: Sequence[str], sizes: Iterable[int] = range(1, LONGEST + 1)) -> "Utterances":
        """List the segments of all lines that are not empty.

        sizes: 1 to LONGEST, from an iterable that may show progress.
        """
        alphabet = Alphabet()
        symbols, lengths = alphabet.encode(lines)
        kind: Any = np.int32 if len(symbols) * LONGEST < 2**31 else np.int64
        spans, depths = np.full((len(symbols), LONGEST), -1, kind), depths_of(lengths)
        cells, count = [], 0  # where in `spans` each segment first is
        for size in sizes:
            ends = np.flatnonzero(depths >= size - 1)
            shorter = spans[ends - 1, size - 2].astype(np.int64) if size > 1 else 0
            _, firsts, ids = np.unique(shorter * len(alphabet) + symbols[ends], True, True)
            spans[ends, size - 1], count = count + ids, count + len(firsts)
            cells.append((ends[firsts] * LONGEST + size - 1).astype(kind))
        # In the text's order, a pass over the text reads the many rare segments one after another.
        ordered, numbers = np.sort(np.concatenate(cells)), np.full(count + 1, -1, kind)
        numbers[spans.ravel()[ordered]] = np.arange(count, dtype=kind)
        for block in blocks_of(len(spans)):
            spans[block] = numbers[spans[block]]
        where = ordered // LONGEST, (ordered % LONGEST + 1).astype(np.uint8)
        return cls(Segments(list(alphabet.composed), symbols, *where), spans, lengths)


_BYTES_A_SYMBOL = 4 * LONGEST + 5
_BYTES_A_SEGMENT = 10  # where it is, and its kinds
_REMEDY = "Fit a part of the text with --out, and segment all of it with --run"

_HASHES_PER_SAMPLE = 64  # one distinct segment in so many is counted
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def check_text(lines: Sequence[str]) -> float:
    """Refuse a text as soon as it shows too large for memory, or return the bytes it needs."""
    characters, read, needed = sum(map(len, lines)), 0, 0.0
    batches = batches_of(lines)
    for batch, (symbols, segments) in zip(batches, running_counts(batches), strict=True):
        read += sum(map(len, batch))
        needed = _BYTES_A_SYMBOL * symbols + _BYTES_A_SEGMENT * segments + _to_fit(segments)
        if not has_room(BYTES_TO_WORK + needed):
            needed *= characters / max(read, 1)
            break
    return check_room(BYTES_TO_WORK + needed, _REMEDY)


def check_weights(count: int) -> None:
    """Refuse a fit whose features have taken more room than built-in ones do."""
    check_room(_to_fit(count), _REMEDY)


def _to_fit(weights: int) -> int:
    return bytes_to_ascend(weights) + 16 * weights  # a probability and a count for each


def running_counts(batches: Sequence[Sequence[str]]) -> Iterator[tuple[int, int]]:
    """Yield the symbols up to each batch's end, and about how many distinct segments they form.

    It counts the segments whose hash is among the lowest.
    """
    alphabet, total, sample = Alphabet(), 0, set[int]()
    for batch in batches:
        symbols, lengths = alphabet.encode(batch)
        depths, hashes = depths_of(lengths), np.zeros(len(symbols), np.uint64)
        for depth in range(LONGEST):
            hashes = (
                np.roll(hashes ^ hashes >> 32, 1) + symbols.astype(np.uint64) + 1
            ) * _HASH_MULTIPLIER
            sample.update(
                hashes[(hashes < 2**64 // _HASHES_PER_SAMPLE) & (depths >= depth)].tolist()
            )
        yield (total := total + len(symbols)), _HASHES_PER_SAMPLE * len(sample)
