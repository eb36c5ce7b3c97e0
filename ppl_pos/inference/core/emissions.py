"""Words as customers of the franchise, and their spellings as customers of a character model.

A word that draws from a spelled base seats its characters one after another, so the base has no
probability to hand until they are seated. The word's table is therefore chosen with a guess g at
that probability, and if the base is drawn from, the weight is corrected by p(characters) / g. The
guess may be any positive function of the seating that the customer finds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core.franchise import (
    NONE,
    Franchise,
    predictive,
    seat,
    uniform_base,
    unseat,
)
from ppl_pos.inference.core.jit import Records, compiled, inlined, slicing

LETTER = np.dtype([("dish", "i4"), ("row", "i4")])

_SMALLEST_GUESS = 1e-200  # a very long word would underflow to zero


class Lexicon(NamedTuple):
    """Where each word and its letters are served.

    A word has one tag at a time, so it has one dish a level, which moves between restaurants.
    """

    first_dish: int  # word w has the dish first_dish + w
    first_row: int  # and the proposal's row first_row + w
    first_restaurant: NDArray[np.int32]  # [emission levels] the restaurant of tag 0
    restaurant_step: NDArray[np.int32]  # [emission levels] 1, or 0 if all tags share the level
    first_letter: NDArray[np.int32]  # [words + 1] where each word's run of `letters` starts
    letters: Records  # LETTER, for each character and end mark; none under a uniform base
    letter_step: int  # a letter's dish under tag k is dish + k * letter_step


@slicing
def letters_of(lexicon: Lexicon, word: int) -> Records:
    return lexicon.letters[lexicon.first_letter[word] : lexicon.first_letter[word + 1]]


@inlined
def move_dishes(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> None:
    """Serve the word in the restaurants of this tag."""
    dish, depth = lexicon.first_dish + word, 0
    while dish != NONE:
        served = franchise.dishes[dish]
        served.restaurant = lexicon.first_restaurant[depth] + tag * lexicon.restaurant_step[depth]
        dish, depth = served.parent, depth + 1


@compiled
def seat_word(franchise: Franchise, lexicon: Lexicon, word: int, tag: int, tokens: int) -> float:
    """Seat tokens of the word one by one. Returns the sum of their log weights."""
    dish, log_weight = lexicon.first_dish + word, 0.0
    guess, stale = 1.0, True
    for _ in range(tokens):
        if stale:
            guess = guess_base(franchise, lexicon, word, tag)
        probability, stale = seat(franchise, dish, guess)
        log_weight += np.log(probability)
        if stale:
            log_weight += draw_base(franchise, lexicon, word, tag) - np.log(guess)
    return log_weight


@compiled
def unseat_word(franchise: Franchise, lexicon: Lexicon, word: int, tag: int, tokens: int) -> float:
    """Mirror `seat_word`: returns what it would, had it made the seating that is removed."""
    dish, log_weight = lexicon.first_dish + word, 0.0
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
    return log_weight


@inlined
def guess_base(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> float:
    """The word's base probability, as if its characters were independent."""
    dish, letters = lexicon.first_dish + word, letters_of(lexicon, word)
    if len(letters) == 0:
        return uniform_base(franchise, dish)
    if franchise.dishes[dish].customers == 0:
        return 1.0  # the first customer draws from the base whatever the guess
    guess, base = 1.0, uniform_base(franchise, letters[0].dish)
    for letter in letters:
        guess *= predictive(franchise, letter.dish + tag * lexicon.letter_step, base)
    return max(guess, _SMALLEST_GUESS)


@inlined
def draw_base(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> float:
    """Spell the word, if the base spells. Returns the log probability of the draw."""
    letters = letters_of(lexicon, word)
    if len(letters) == 0:
        return np.log(uniform_base(franchise, lexicon.first_dish + word))
    base, log_probability = uniform_base(franchise, letters[0].dish), 0.0
    for letter in letters:
        probability, _ = seat(franchise, letter.dish + tag * lexicon.letter_step, base)
        log_probability += np.log(probability)
    return log_probability


@inlined
def undraw_base(franchise: Franchise, lexicon: Lexicon, word: int, tag: int) -> float:
    """Mirror `draw_base`."""
    letters = letters_of(lexicon, word)
    if len(letters) == 0:
        return np.log(uniform_base(franchise, lexicon.first_dish + word))
    base, log_probability = uniform_base(franchise, letters[0].dish), 0.0
    for index in range(len(letters) - 1, -1, -1):
        dish = letters[index].dish + tag * lexicon.letter_step
        unseat(franchise, dish)
        log_probability += np.log(predictive(franchise, dish, base))
    return log_probability
