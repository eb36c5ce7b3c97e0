"""The measures' posterior given one tagging: what tags new text, and what generates it."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.tagging import has_one_tag_per_word
from ppl_pos.inference.collapsed.core.franchise import DISH
from ppl_pos.inference.collapsed.numbering import Grid
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import Moves
from ppl_pos.inference.collapsed.seating import Seating, empty_seating, records
from ppl_pos.inference.collapsed.structure import Level, Structure
from ppl_pos.measures.context import TAG
from ppl_pos.measures.hierarchy import (
    Counts,
    Measure,
    PitmanYor,
    Spelled,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.runtime.jit import Records

_RESEATINGS = 3


def fit_measures(
    structure: Structure, tags: NDArray, hyperparameters: NDArray, seed: int
) -> tuple[PitmanYor, PitmanYor]:
    """The transition and emission measures, with the counts of a seating of the [tokens] tags."""
    sampler = Sampler(structure, Moves(has_one_tag_per_word(structure.corpus, tags)))
    seating = empty_seating(sampler.layout)
    sampler.start(seating, tags, hyperparameters, seed)
    chain = sampler.chain(seating, hyperparameters, seed + 1)
    for _ in range(_RESEATINGS):
        sampler.reseat(chain)
    return _measures(sampler, seating, hyperparameters)


def further_draws(
    structure: Structure,
    moves: Moves,
    tags: NDArray,
    hyperparameters: NDArray,
    rng: np.random.Generator,
) -> Iterator[Callable[[], tuple[PitmanYor, PitmanYor]]]:
    """From the [tokens] tags, a sweep under each of the [sweeps, levels, 2] hyperparameters.

    After each it yields a function that gives the measures, until the next sweep.
    """
    sampler = Sampler(structure, moves)
    seating = empty_seating(sampler.layout)
    sampler.start(seating, tags, hyperparameters[0], int(rng.integers(2**63)))
    for number, values in enumerate(hyperparameters):
        sampler.sweep(seating, values, int(rng.integers(2**63)), (number, 0, True))
        yield partial(_measures, sampler, seating, values)


def _measures(
    sampler: Sampler, seating: Seating, hyperparameters: NDArray
) -> tuple[PitmanYor, PitmanYor]:
    structure = sampler.layout.structure

    def stack(levels: Sequence[Level], base: Measure) -> PitmanYor:
        level, *below = levels
        index = structure.levels.index(level)
        counts = _counts(sampler.layout.grids.levels[index], records(seating.dishes, DISH))
        discount, concentration = hyperparameters[index].tolist()
        base = stack(below, base) if below else base
        return PitmanYor(level.name, base, level.given, discount, concentration, counts)

    new_word: Measure = uniform_words(structure.corpus)
    if structure.characters:
        characters = stack(structure.characters, uniform_chars(structure.corpus))
        new_word = Spelled(characters, structure.reverse)
    transitions = stack(structure.transitions, uniform_tags(structure.num_tags))
    return transitions, stack(structure.emissions, new_word)


def _counts(grid: Grid, dishes: Records) -> Counts:
    occupied = dishes["customers"][grid.dishes] > 0
    served = dishes[grid.dishes[occupied]]
    keys = {part: np.broadcast_to(key, occupied.shape)[occupied] for part, key in grid.keys.items()}
    if TAG[0] in grid.level.given:
        tags = grid.restaurants.shape[1]
        keys[TAG[0]] = (served["restaurant"] - grid.restaurants.min()) % tags
    return Counts(keys, served["customers"].copy(), served["tables"].copy())
