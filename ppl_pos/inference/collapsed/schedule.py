"""What each sweep does, by the kernel's options, the sweep's number and the size of the text.

Only `tokens_due` looks at the state, and only at tags that the move leaves as they are. So every
sweep after the warm-up keeps the posterior.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.blocks import Dictionary

_TOKENS_PER_HASTE = 125_000  # so the short schedule begins at twice as many
_MOST_HASTE = 5
_HASTE_OF_A_LARGE_TEXT = 4  # see `Pace.is_large`


class Pace(NamedTuple):
    """The one rule that fits the work of a chain, and of its start, to the size of its text.

    The more tokens there are, the nearer the start comes to the final classes, and the less a visit
    to one word changes the counts. So visits are spread out, by one number that grows with the
    text.
    """

    haste: int = 1  # the fewest sweeps from one visit of a word to its next

    @classmethod
    def of(cls, num_tokens: int) -> "Pace":
        return cls(min(max(int(num_tokens) // _TOKENS_PER_HASTE, 1), _MOST_HASTE))

    def sweeps(self, usual: int) -> int:
        """Return the sweeps of a type-level chain from merged classes: 100% to 40% of the usual."""
        return 2 * (usual * (115 - 15 * self.haste) // 200)  # half of them are warm-up

    @property
    def full_sweeps(self) -> int:
        """How many sweeps at first visit every word."""
        return 10 if self.haste == 1 else 1

    @property
    def word_waits(self) -> tuple[int, int]:
        """The sweeps between visits of the rarest word, and of the most frequent."""
        return self.haste, max(12, 4 * self.haste)

    @property
    def search_wait(self) -> int:
        """The sweeps between the search's visits of a rare word, which decides little."""
        return (self.haste + 1) // 2

    @property
    def is_large(self) -> bool:
        """Whether to spare work that grows with the tokens: their visits, and large dishes."""
        return self.haste >= _HASTE_OF_A_LARGE_TEXT


_RESEAT_WAIT = 5  # sweeps between reseatings, after the warm-up
_TOKENS_PER_WARMUP_WAIT = 250_000  # in the warm-up that wait is 1, and 1 more for so many tokens

_ALL_TABLE_ROUNDS = 300  # divided by the length of the warm-up, the rounds of one joint move
_WARMUP_TABLE_WAIT = 4  # the fewest sweeps between joint moves in the warm-up
_SHORT_TEXTS = range(100, 5000)  # tokens. With fewer, one move is plenty

_VISIT_SCALE = 1e7  # see `words_due`
_FEWEST_TOKENS_PER_VISIT = 2  # so that rare words are still visited in a huge text
_SETTLED_TEXT = 300_000  # tokens. Beyond that, one word hardly moves the counts

_WITNESSES = 6  # a token waits if so many later tokens of its word have one tag
_TOKEN_WAIT = 6  # but it is visited at least once in so many sweeps
_SPLIT_WAIT = 10  # sweeps between tries to split or merge a word

_FULL_PACE = Pace()
_FULL_SCHEDULE_WARMUP = 50  # a chain with a warm-up this long never gets the short schedule

FIRST_DAMPING = 0.5  # annealing starts a word of n tokens at the temperature n**this
_ANNEALED_SHARE = 0.8  # of the annealing sweeps, after which the temperature is 1

_FEWEST_BEFORE_SEARCH = 3  # sweeps. A warm-up that is too short for them has no search


class SweepInfo(NamedTuple):
    """A sweep's place in its chain, and whether it reseats the customers."""

    number: int
    num_warmup: int
    reseat: bool

    @property
    def reseats_all(self) -> bool:
        """Whether a reseating takes in every level.

        The warm-up's further reseatings are only for the levels that the joint move leaves out.
        """
        return self.number >= self.num_warmup or self.number % _RESEAT_WAIT == 0


class KernelConfig(NamedTuple):
    """A kernel's options, and what follows from them for each sweep."""

    one_tag_per_word: bool
    type_sweeps: int = 0  # how many sweeps move whole words before tokens are set free
    anneal: bool = False
    approximate: bool = False  # the paper's fractional table counts in place of exact moves
    dictionary: "Dictionary | None" = None
    move: Callable | None = None  # the user's own, which ends each sweep

    @property
    def anneals(self) -> bool:
        return self.anneal and self.moves_words(sweep=0)

    def moves_words(self, sweep: int) -> bool:
        return self.one_tag_per_word or sweep < self.type_sweeps

    def damping(self, sweep: int, num_warmup: int) -> float:
        """Return the d for which a word with n tokens is sampled at the temperature n**d.

        The odds between a word's tags grow with its frequency, so without this the frequent words
        keep whatever tags they first fall into.
        """
        annealed = _ANNEALED_SHARE * self._annealing(num_warmup)
        return FIRST_DAMPING * (1 - sweep / annealed) if sweep < annealed else 0.0

    def searches(self, sweep: int, num_warmup: int) -> bool:
        """Tell whether this sweep starts with a search over whole classes.

        There is none under a dictionary, since the search knows nothing of its names for the
        classes.
        """
        turn = self._annealing(num_warmup) // 2
        return sweep == turn >= _FEWEST_BEFORE_SEARCH and not self.dictionary

    def pace(self, info: SweepInfo, num_tokens: int) -> Pace:
        """Return a sweep's pace: the short schedule that the text's size allows, or the full one.

        Only a short type-level chain gets the short one, and only if its start has settled most
        words.
        """
        is_short = info.number < 2 * info.num_warmup < 2 * _FULL_SCHEDULE_WARMUP and not self.anneal
        return Pace.of(num_tokens) if self.one_tag_per_word and is_short else _FULL_PACE

    def estimates(self, info: SweepInfo, num_tokens: int) -> bool:
        """Tell whether the hyperparameters first jump to estimates, as moving would be slow."""
        keeps_start = self.one_tag_per_word and not self.anneal
        return keeps_start and info.number == 0 < info.num_warmup and Pace.of(num_tokens).haste > 1

    def _annealing(self, num_warmup: int) -> int:
        """Count the warm-up's sweeps that move whole words, and need not stay near the start."""
        return self.anneal * (num_warmup if self.one_tag_per_word else self.type_sweeps)


def words_due(
    sweep: int, frequencies: NDArray[np.int64], pace: Pace = _FULL_PACE
) -> NDArray[np.bool_]:
    """Return [word types] which to visit. A frequent word costs much, and seldom moves.

    A word with n of the corpus's N tokens is visited every n N / 10**7 sweeps, within limits. So
    in a text of 50,000 tokens only words with over 200 tokens ever wait. In a large text one word
    hardly moves the counts, so the waits grow with N once more.
    """
    tokens = int(frequencies.sum())
    tokens_per_visit = max(
        _VISIT_SCALE / tokens * min(_SETTLED_TEXT / tokens, 1), _FEWEST_TOKENS_PER_VISIT
    )
    waits = np.ceil(frequencies / tokens_per_visit).astype(int).clip(*pace.word_waits)
    return (sweep < pace.full_sweeps) | ((np.arange(len(waits)) + sweep) % waits == 0)


def tokens_due(sweep: int, tags: NDArray, words: NDArray) -> NDArray[np.bool_]:
    """Return [tokens] which to visit in a large text. The arguments are sorted by word and place.

    A token waits if the next tokens of its word all have one tag. That keeps the posterior: the
    sweep comes to those later, so the choice is made on tags that the move leaves as they are.
    """
    changes = np.cumsum(tags[1:] != tags[:-1], dtype=np.int32)
    waits = np.zeros(len(tags), bool)
    waits[:-_WITNESSES] = (words[_WITNESSES:] == words[:-_WITNESSES]) & (
        changes[_WITNESSES - 1 :] == changes[: max(len(tags) - _WITNESSES, 0)]
    )
    waits[sweep % _TOKEN_WAIT :: _TOKEN_WAIT] = False
    return ~waits


def splits_due(sweep: int, sizes: NDArray) -> NDArray[np.bool_]:
    """Return [words] which to try to split or merge. A try costs about three visits a token."""
    waits = min(_SPLIT_WAIT, len(sizes))
    return (sizes > 1) & ((np.arange(len(sizes)) + sweep) % waits == 0)


def reseat_waits(num_tokens: int) -> tuple[int, int]:
    """Return the sweeps between updates of the seating and parameters: in the warm-up, and after.

    They take some fifty updates to settle. So the warm-up makes more of them, as far as the corpus
    is small enough for that to be cheap.
    """
    return min(1 + num_tokens // _TOKENS_PER_WARMUP_WAIT, _RESEAT_WAIT), _RESEAT_WAIT


def table_rounds(
    info: SweepInfo, num_tokens: int, has_priors: bool, is_short_schedule: bool
) -> int:
    """Return the rounds of the joint move of table counts and hyperparameters before this sweep.

    In a text of ordinary size, each kept draw gets new hyperparameters. A long chain, which has a
    long warm-up, has draws to spare, and spends less on each.
    """
    wait = reseat_waits(num_tokens)[0] if has_priors else _RESEAT_WAIT
    rounds = min(max(_ALL_TABLE_ROUNDS // max(info.num_warmup, 1), 2), 6) if has_priors else 1
    if is_short_schedule:
        rounds = min(rounds, 2)
    if info.number < info.num_warmup:
        wait = max(wait, _WARMUP_TABLE_WAIT)
    return 0 if info.number == 0 or (info.number - 1) % wait else rounds


def further_table_moves(num_tokens: int, rounds: int) -> int:
    """Return how many short joint moves follow one of so many rounds.

    In a short text a discount is vague and often near 0 or 1, where reflections fail. But there a
    move costs next to nothing.
    """
    return 2 * (rounds - 1) if num_tokens in _SHORT_TEXTS else 0
