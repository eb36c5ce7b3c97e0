"""Estimating the memory of a fit from its lines, before anything large is built."""

from collections.abc import Iterator, Sequence

import numpy as np

from ppl_pos.runtime.memory import check_room, has_room
from ppl_pos.segmentation.segments import LONGEST
from ppl_pos.segmentation.utterances import Alphabet, batches_of, depths_of
from ppl_pos.tasks.lbfgs import bytes_to_ascend

_BYTES_TO_RUN = 0.15e9  # compiled code, and blocks of work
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
        if not has_room(_BYTES_TO_RUN + needed):
            needed *= characters / max(read, 1)
            break
    return check_room(_BYTES_TO_RUN + needed, _REMEDY)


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
