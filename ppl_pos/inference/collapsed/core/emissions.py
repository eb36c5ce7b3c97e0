"""Words as customers of the franchise, and their spellings as customers of a character model.

A word that draws from a spelled base seats its characters one after another, so the base has no
probability to hand until they are seated. The word's table is therefore chosen with a guess g at
that probability, and if the base is drawn from, the weight is corrected by p(characters) / g. The
guess may be any positive function of the seating that the customer finds.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import Records, compiled, expanded, inlined

from .franchise import NONE, Franchise, multiply, predictive, seat, uniform_base, unseat

EVENT = np.dtype([("dish", "i4"), ("step", "i4"), ("row", "u4")])
"""Something that a word brings with it. Under tag k it orders the dish `dish + k * step`."""

SMALLEST_GUESS = 1e-200  # a very long word would underflow to zero


class Lexicon(NamedTuple):
    """What each word orders.

    If all tokens of a word share a tag, the word has one dish a level, which moves between the
    restaurants of the tags. That saves a table of words by tags.
    """

    words: Records  # [words] EVENT
    features: Records  # [words, features] EVENT, each seated for every token
    letters: Records  # EVENT for each character and end mark; none under a uniform base
    first_letter: NDArray[np.int32]  # [words + 1] where each word's run of `letters` starts
    moving: NDArray[np.int32]  # [levels whose dishes move] the restaurant of tag 0


@inlined
def dish_of(event: Any, tag: int) -> int:
    return event.dish + tag * event.step


@expanded
def letters_of(lexicon: Lexicon, word: int) -> Records:
    return lexicon.letters[lexicon.first_letter[word] : lexicon.first_letter[word + 1]]


@inlined
def move_dishes(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> None:
    """Serve the word in the restaurants of this tag."""
    dish = lexicon.words[word].dish
    for first_restaurant in lexicon.moving:
        franchise.dishes[dish].restaurant = first_restaurant + tag
        dish = franchise.dishes[dish].parent


@compiled
def seat_word(franchise: Franchise, lexicon: Lexicon, word: int, tag: int, tokens: int) -> float:
    """Seat tokens of the word one by one. Returns the sum of their log weights."""
    dish, log_weight = dish_of(lexicon.words[word], tag), 0.0
    guess, stale = 1.0, True
    for _ in range(tokens):
        if stale:
            guess = guess_base(franchise, lexicon, word, tag)
        probability, stale = seat(franchise, dish, guess)
        log_weight += np.log(probability)
        if stale:
            log_weight += draw_base(franchise, lexicon, word, tag) - np.log(guess)
    for index in range(lexicon.features.shape[1]):
        dish = dish_of(lexicon.features[word, index], tag)
        for _ in range(tokens):
            log_weight += np.log(seat(franchise, dish, uniform_base(franchise, dish))[0])
    return log_weight


@compiled
def unseat_word(franchise: Franchise, lexicon: Lexicon, word: int, tag: int, tokens: int) -> float:
    """Mirror `seat_word`: returns what it would, had it made the seating that is removed."""
    dish, log_weight = dish_of(lexicon.words[word], tag), 0.0
    guess = 1.0
    for token in range(tokens):
        closed = unseat(franchise, dish)
        if closed:
            log_weight += undraw_base(franchise, lexicon, word, tag)
        if closed or token == 0:
            guess = guess_base(franchise, lexicon, word, tag)
        if closed:
            log_weight -= np.log(guess)
        log_weight += np.log(predictive(franchise, dish, guess))
    for index in range(lexicon.features.shape[1]):
        dish = dish_of(lexicon.features[word, index], tag)
        for _ in range(tokens):
            unseat(franchise, dish)
            log_weight += np.log(predictive(franchise, dish, uniform_base(franchise, dish)))
    return log_weight


@inlined
def guess_base(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> float:
    """The word's base probability, as if its characters were independent."""
    dish, letters = dish_of(lexicon.words[word], tag), letters_of(lexicon, word)
    if len(letters) == 0:
        return uniform_base(franchise, dish)
    while franchise.dishes[dish].parent > NONE:
        dish = franchise.dishes[dish].parent
    if franchise.dishes[dish].customers == 0:
        return 1.0  # the first customer draws from the base whatever the guess
    guess, base = 1.0, uniform_base(franchise, letters[0].dish)
    for letter in letters:
        guess *= predictive(franchise, dish_of(letter, tag), base)
    return max(guess, SMALLEST_GUESS)


@inlined
def draw_base(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> float:
    """Spell the word, if the base spells. Returns the log probability of the draw."""
    letters = letters_of(lexicon, word)
    if len(letters) == 0:
        return np.log(uniform_base(franchise, lexicon.words[word].dish))
    base, product, log_rest = uniform_base(franchise, letters[0].dish), 1.0, 0.0
    for letter in letters:
        probability, _ = seat(franchise, dish_of(letter, tag), base)
        product, log_rest = multiply(product, log_rest, probability)
    return log_rest + np.log(product)


@inlined
def undraw_base(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> float:
    """Mirror `draw_base`."""
    letters = letters_of(lexicon, word)
    if len(letters) == 0:
        return np.log(uniform_base(franchise, lexicon.words[word].dish))
    base, product, log_rest = uniform_base(franchise, letters[0].dish), 1.0, 0.0
    for index in range(len(letters) - 1, -1, -1):
        dish = dish_of(letters[index], tag)
        unseat(franchise, dish)
        product, log_rest = multiply(product, log_rest, predictive(franchise, dish, base))
    return log_rest + np.log(product)
