"""Where a seating keeps each level's dishes and restaurants, whichever way they are numbered."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from ppl_pos.inference.collapsed.structure import Level


class Arena(NamedTuple):
    """The dishes and restaurants of one level."""

    level: Level
    dishes: range
    restaurants: range
    stratum: int  # its first
    parent: int | None  # the arena of the level that it backs off to
    base: float  # the uniform probability at the foot of its chain
    draws_from_base: bool  # whether each table is a draw from that uniform distribution
    customers: int  # the most that it can ever hold


class BaseLayout:
    """All that the chains of one program share. Nothing here changes once it is built."""

    _in_use: ClassVar[WeakValueDictionary[tuple, Any]] = WeakValueDictionary()

    arenas: list[Arena]
    num_tokens: int
    num_values: int  # the length of `Seating.tags`
    has_keys = False

    @classmethod
    def shared(cls, program: object, *options: bool) -> Self:
        """Build it, unless some sampler still holds the same: it is as large as the text."""
        key = cls, id(program), *options
        return cls._in_use.get(key) or cls._in_use.setdefault(key, cls(program, *options))  # type: ignore[call-arg]

    @cached_property
    def strata(self) -> list[Arena]:
        """The arena of each stratum."""
        return [arena for arena in self.arenas for _ in range(arena.level.num_strata)]

    @cached_property
    def max_customers(self) -> int:
        return max((arena.customers for arena in self.arenas), default=0)

    @property
    def max_bins(self) -> int:
        """A dish with n customers has at most min(n / 2, sqrt(2 n)) table sizes above 1."""
        # One more ends the lists, one is taken before another is freed, and one is always free.
        return 3 + sum(
            int(min(own.customers / 2, np.sqrt(2.0 * own.customers * len(own.dishes))))
            for own in self.arenas
        )
