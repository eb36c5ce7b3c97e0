"""Seating, unseating and reseating a text's customers: tag n-grams, observations and letters.

A word that draws from a spelled base seats its characters one after another, so the base has no
probability to hand until they are seated. The word's table is therefore chosen with a guess g at
that probability, and if the base is drawn from, the weight is corrected by p(characters) / g.
The guess may be any positive function of the seating that the customer finds.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import (
    NONE,
    Franchise,
    commit,
    multiply,
    predictive,
    roll_back,
    seat,
    uniform_base,
    unseat,
)
from ppl_pos.inference.collapsed.core.rng import accepts
from ppl_pos.runtime.jit import Records, compiled, entry_point, expanded, inlined, wide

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


LETTER = np.dtype([("dish", "i4"), ("step", "i4"), ("row", "u4")])
"""A character or an end mark. Under tag k it orders the dish `dish + k * step`."""

EVENT = np.dtype(
    [
        ("position", "u4"),  # of the token whose tag is k
        ("dish", "i4"),  # it orders dish + k * step
        ("step", "i4"),
        ("count", "i4"),  # of equal observations
        ("first_letter", "u4"),  # its spelling, if the base spells
        ("end_letter", "u4"),
        ("row", "u4"),  # of `Rows`, for the proposal
        ("has_tag", "i4"),  # whether it depends on the tag at all
    ]
)

SMALLEST_GUESS = 1e-200  # a very long word would underflow to zero


class Order(NamedTuple):
    """The dish that an event orders under the present tags, with the letters that spell it."""

    dish: int
    letters: Records  # LETTER; none under a uniform base
    tag: int


@expanded
def order_of(event: Any, letters: Records, tags: NDArray[np.int16]) -> Order:
    tag = tags[event.position]
    return Order(
        event.dish + tag * event.step, letters[event.first_letter : event.end_letter], wide(tag)
    )


@inlined
def dish_of(letter: Any, tag: int) -> int:
    return letter.dish + tag * letter.step


@compiled
def seat_order(franchise: Franchise, order: Order, count: int) -> float:
    """Seat so many customers one by one. Returns the sum of their log weights."""
    log_weight, guess, stale = 0.0, 1.0, True
    for _ in range(count):
        if stale:
            guess = guess_base(franchise, order)
        probability, stale = seat(franchise, order.dish, guess)
        log_weight += np.log(probability)
        if stale and len(order.letters) > 0:
            log_weight += draw_base(franchise, order) - np.log(guess)
    return log_weight


@compiled
def unseat_order(franchise: Franchise, order: Order, count: int) -> float:
    """Unseat so many customers one by one. Returns the log weight of seating them like that."""
    log_weight, guess = 0.0, 1.0
    for customer in range(count):
        unspelled = unseat(franchise, order.dish) and len(order.letters) > 0
        if unspelled:
            log_weight += undraw_base(franchise, order)
        if unspelled or customer == 0:
            guess = guess_base(franchise, order)
        if unspelled:
            log_weight -= np.log(guess)
        log_weight += np.log(predictive(franchise, order.dish, guess))
    return log_weight


@inlined
def guess_base(franchise: Franchise, order: Order) -> float:
    """Return a dish's base probability. A spelling's is a guess, with independent characters."""
    dish = order.dish
    if len(order.letters) == 0:
        return uniform_base(franchise, dish)
    while franchise.dishes[dish].parent > NONE:
        dish = franchise.dishes[dish].parent
    if franchise.dishes[dish].customers == 0:
        return 1.0  # the first customer draws from the base whatever the guess
    return guess_spelling(franchise, order)


@inlined
def guess_spelling(franchise: Franchise, order: Order) -> float:
    guess, base = 1.0, uniform_base(franchise, order.letters[0].dish)
    for letter in order.letters:
        guess *= predictive(franchise, dish_of(letter, order.tag), base)
    return max(guess, SMALLEST_GUESS)


@inlined
def draw_base(franchise: Franchise, order: Order) -> float:
    """Seat the letters of a word that is drawn from the base. Returns their log probability."""
    base, product, log_rest = uniform_base(franchise, order.letters[0].dish), 1.0, 0.0
    for letter in order.letters:
        probability, _ = seat(franchise, dish_of(letter, order.tag), base)
        product, log_rest = multiply(product, log_rest, probability)
    return log_rest + np.log(product)


@inlined
def undraw_base(franchise: Franchise, order: Order) -> float:
    """Unseat the letters that `draw_base` seats. Returns the same log probability."""
    base, product, log_rest = uniform_base(franchise, order.letters[0].dish), 1.0, 0.0
    for index in range(len(order.letters) - 1, -1, -1):
        dish = dish_of(order.letters[index], order.tag)
        unseat(franchise, dish)
        product, log_rest = multiply(product, log_rest, predictive(franchise, dish, base))
    return log_rest + np.log(product)


@inlined
def num_to_reseat(customers: int) -> int:
    """Return how many customers of a dish to reseat: all of a small dish, part of a large one.

    Reseating leaves the dish's customer count as it is, so this choice keeps the posterior.
    """
    return 0 if customers < 2 else min(customers, int(4.0 * np.sqrt(customers)))


@entry_point
def reseat_dishes(franchise: Franchise, first: int, last: int) -> None:
    """Reseat customers of the dishes first <= dish < last by Gibbs steps, over a uniform base."""
    for dish in range(first, last):
        for _ in range(num_to_reseat(franchise.dishes[dish].customers)):
            unseat(franchise, dish)
            seat(franchise, dish, uniform_base(franchise, dish))
            commit(franchise)


@entry_point
def reseat_words(
    franchise: Franchise,
    letters: Records,
    dishes: NDArray[np.int32],
    spans: NDArray[np.int32],
    restaurants: tuple[int, int],
) -> None:
    """Reseat customers of the dishes of a level whose base spells its words.

    dishes: [words, dishes of a word]. spans: [words, 2] of their letters. restaurants: the level's
    first, and how many tags it has one for.
    """
    first_restaurant, num_tags = restaurants
    for word in range(len(dishes)):
        for dish in dishes[word]:
            if franchise.dishes[dish].customers > 1:
                tag = (franchise.dishes[dish].restaurant - first_restaurant) % num_tags
                spelling = letters[spans[word, 0] : spans[word, 1]]
                _reseat_word(franchise, Order(wide(dish), spelling, tag))


@inlined
def _reseat_word(franchise: Franchise, order: Order) -> None:
    """Reseat a word's customers, with a Metropolis-Hastings test for the guessed base."""
    guess, stale = 1.0, True
    for _ in range(num_to_reseat(franchise.dishes[order.dish].customers)):
        closed = unseat(franchise, order.dish)
        log_ratio = -undraw_base(franchise, order) if closed else 0.0
        if stale or closed:
            guess = guess_base(franchise, order)
        _, opened = seat(franchise, order.dish, guess)
        if opened:
            log_ratio += draw_base(franchise, order)
        stale = closed or opened
        if stale:
            log_ratio += (int(closed) - int(opened)) * np.log(guess)
            if not accepts(franchise.rng, log_ratio):
                roll_back(franchise)
        commit(franchise)
