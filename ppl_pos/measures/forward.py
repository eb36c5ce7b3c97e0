"""Running measures forward, one draw at a time, by the Chinese restaurant process."""

import random
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ppl_pos.measures.context import TAG, Context


class Level(NamedTuple):
    given: tuple[Context, ...]
    discount: float
    concentration: float


@dataclass
class _Restaurant:
    tables: list[Hashable] = field(default_factory=list)  # the dish of each table
    joiners: list[Hashable] = field(default_factory=list)  # and of each customer who joined one


class Urn:
    """A chain of measures that starts empty and remembers its draws.

    A table of n customers weighs n - a, which is 1 - a for itself and 1 for each who joined it, so
    a draw is a uniform pick from one of two lists.
    """

    def __init__(self, levels: Sequence[Level], rng: random.Random) -> None:
        self._levels, self._rng = levels, rng
        self._restaurants: dict[tuple, _Restaurant] = defaultdict(_Restaurant)

    def draw(self, context: Mapping[Context, Hashable], base: Callable[[], Hashable]) -> Hashable:
        opened = []
        for depth, (given, discount, concentration) in enumerate(self._levels):
            restaurant = self._restaurants[depth, *(context[part] for part in given)]
            tables, joiners = restaurant.tables, restaurant.joiners
            mass = self._rng.random() * (len(tables) + len(joiners) + concentration)
            if mass < len(joiners) + (1 - discount) * len(tables):
                dish = self._rng.choice(joiners if mass < len(joiners) else tables)
                joiners.append(dish)
                break
            opened.append(tables)
        else:
            dish = base()
        for tables in opened:
            tables.append(dish)
        return dish


def draw_tags(urn: Urn, num_tags: int, num_tokens: int, rng: random.Random) -> list[Hashable]:
    """The first tags of a text, with the boundaries between its sentences left out."""
    start: dict[Context, Hashable] = {TAG[-lag]: num_tags for lag in (1, 2, 3)}
    tags: list[Hashable] = []
    context = start
    while len(tags) < num_tokens:
        tag = urn.draw(context, lambda: rng.randrange(num_tags + 1))
        if tag == num_tags:
            context = start
        else:
            tags.append(tag)
            context = {TAG[-1]: tag, TAG[-2]: context[TAG[-1]], TAG[-3]: context[TAG[-2]]}
    return tags
