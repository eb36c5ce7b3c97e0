"""Tag n-grams as customers of the franchise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import (
    Franchise,
    multiply,
    predictive,
    seat,
    uniform_base,
    unseat,
)
from ppl_pos.runtime.jit import compiled, inlined

MAX_LAG = 3
"""How many earlier tags a transition may depend on."""

ROW_LENGTH = MAX_LAG + 1
"""N-gram counts lie in rows of so many positions. Only the last of a row ends an n-gram."""


class Stream(NamedTuple):
    """The corpus as one sequence of positions, with boundaries before and after each sentence.

    The n-gram at a position is the one that ends there. Every token has one, and so has the first
    boundary after a sentence. Counts have a row for each distinct n-gram of words instead.
    """

    boundary: int  # the boundary's tag, which is the number of tags
    reach: int  # the largest lag in any context, or -1 if there are no transitions
    dish_strides: NDArray[np.int64]  # [MAX_LAG + 1] by lag; 0 for a lag in no context
    counts: NDArray[np.int64] | None = None  # [rows] if it stands for counts


@inlined
def count_at(counts: NDArray[np.int64] | None, position: int) -> int:
    """Return how often the n-gram that ends at a position occurs."""
    if counts is None:
        return 1
    return counts[position // ROW_LENGTH] if position % ROW_LENGTH == MAX_LAG else 0


@inlined
def frequency(counts: NDArray[np.int64] | None, positions: NDArray[np.int32]) -> int:
    """Return how many tokens some positions stand for."""
    if counts is None:
        return len(positions)
    tokens = 0
    for position in positions:
        tokens += count_at(counts, position)
    return tokens


@inlined
def ngram_index(tags: NDArray[np.int16], position: int, strides: NDArray[np.int64]) -> int:
    """Return the sum over lags of strides[lag] * tags[position - lag]."""
    index = 0
    for lag in range(MAX_LAG + 1):
        index += strides[lag] * tags[np.uint64(position - lag)]
    return index


@inlined
def ends_ngram(stream: Stream, tags: NDArray[np.int16], token: int, lag: int) -> bool:
    """Tell whether the n-gram `lag` positions after a token belongs to the token's sentence."""
    within = True
    for between in range(token + 1, token + lag):
        within &= tags[between] != stream.boundary
    return within


@inlined
def find_ngrams(
    stream: Stream, tags: NDArray[np.int16], tokens: NDArray[np.int32], out: NDArray[np.int32]
) -> int:
    """Write the positions of the n-grams that hold the tokens, each once. Returns their number."""
    count, latest = 0, -1
    for token in tokens:
        for lag in range(stream.reach + 1):
            if token + lag > latest and ends_ngram(stream, tags, token, lag):
                out[count] = latest = token + lag
                count += 1
    return count


@compiled
def seat_ngrams(
    franchise: Franchise, stream: Stream, tags: NDArray[np.int16], ngrams: NDArray[np.int32]
) -> float:
    """Seat the n-grams in order. Returns the sum of their log predictive probabilities."""
    if len(ngrams) == 0:
        return 0.0
    base, product, log_weight = uniform_base(franchise, 0), 1.0, 0.0
    for position in ngrams:
        probability, _ = seat(franchise, ngram_index(tags, position, stream.dish_strides), base)
        product, log_weight = multiply(product, log_weight, probability)
    return log_weight + np.log(product)


@compiled
def unseat_ngrams(
    franchise: Franchise, stream: Stream, tags: NDArray[np.int16], ngrams: NDArray[np.int32]
) -> float:
    """Unseat the n-grams in reverse order. Returns the log weight of seating them like that."""
    if len(ngrams) == 0:
        return 0.0
    base, product, log_weight = uniform_base(franchise, 0), 1.0, 0.0
    for index in range(len(ngrams) - 1, -1, -1):
        dish = ngram_index(tags, ngrams[index], stream.dish_strides)
        unseat(franchise, dish)
        product, log_weight = multiply(product, log_weight, predictive(franchise, dish, base))
    return log_weight + np.log(product)
