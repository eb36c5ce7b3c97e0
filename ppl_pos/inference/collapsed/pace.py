"""The one rule that fits the work of a chain, and of its start, to the size of its text.

The more tokens there are, the nearer the start comes to the final classes, and the less a visit to
one word changes the counts. So visits are spread out, by one number that grows with the text.
"""

from typing import NamedTuple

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
