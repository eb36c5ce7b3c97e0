"""The measures' posterior given one tagging: what tags new text, and what generates it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.tagging import has_one_tag_per_word
from ppl_pos.inference.collapsed.core.franchise import DISH
from ppl_pos.inference.collapsed.numbering import Grid
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import Moves, Plan
from ppl_pos.inference.collapsed.seating import Seating, empty_seating, records
from ppl_pos.inference.collapsed.structure import Level, Measures, Observation, Structure
from ppl_pos.inference.collapsed.tabulated import Tabulated
from ppl_pos.measures.context import TAG
from ppl_pos.measures.hierarchy import (
    Counts,
    Measure,
    PitmanYor,
    Spelled,
    Uniform,
    uniform_chars,
    uniform_tags,
)
from ppl_pos.runtime.arrays import as_table
from ppl_pos.runtime.jit import Records

_RESEATINGS = 3


def fit_measures(
    structure: Structure,
    tags: NDArray,
    choices: NDArray,
    hyperparameters: NDArray,
    seed: int,
    reseatings: int = _RESEATINGS,
) -> Measures:
    """From a seating of the [tokens] tags and the [choosers] choices."""
    hmm = structure.as_hmm()
    if hmm.ties is not None and not (hmm.ties_each_word and as_table(tags, hmm.ties) is not None):
        hmm = replace(hmm, ties=None)
    hyperparameters = hmm.hyperparameters_from(structure, hyperparameters)
    sampler = Sampler(hmm, Moves(has_one_tag_per_word(structure.corpus, tags)))
    seating = empty_seating(sampler.layout)
    sampler.start(seating, tags, hyperparameters, seed, choices=choices)
    chain = sampler.chain(seating, hyperparameters, seed + 1)
    for _ in range(reseatings):
        sampler.reseat(chain)
    return _measures(sampler, seating, hyperparameters)


def further_draws(
    sampler: Sampler,
    tags: NDArray,
    choices: NDArray,
    tabulated: Tabulated,
    hyperparameters: NDArray,
    settling: int,
    rng: np.random.Generator,
) -> Iterator[Measures | None]:
    """From these tags and choices, a sweep under each of the [sweeps, strata, 2] hyperparameters.

    After each it yields the measures, or None after the first `settling`.
    """
    structure, seating = sampler.layout.structure, empty_seating(sampler.layout)
    sampler.start(seating, tags, hyperparameters[0], int(rng.integers(2**63)), tabulated, choices)
    for number, values in enumerate(hyperparameters):
        seed = int(rng.integers(2**63))
        sampler.sweep(seating, values, seed, Plan(number, 0, True), tabulated)
        if number < settling:
            yield None
        elif structure.transitions and structure.words:
            yield _measures(sampler, seating, values)
        else:
            tags, choices = sampler.token_tags(seating), sampler.choices(seating)
            yield fit_measures(structure, tags, choices, values, seed)


def measures_of(hmm: Structure, hyperparameters: NDArray, counts: Sequence[Counts]) -> Measures:
    """counts: of each of its levels."""
    counts_of = dict(zip(hmm.strata, counts, strict=True))

    def stack(levels: Sequence[Level], base: Measure) -> PitmanYor:
        level, *below = levels
        pairs = np.array(hyperparameters[hmm.strata[level.name]], float)
        a, b = pairs.T if level.per else pairs[0].tolist()
        base = stack(below, base) if below else base
        return PitmanYor(level.name, base, level.given, a, b, counts_of[level.name], level.per)

    def measure(own: Observation) -> PitmanYor:
        if own.values is None:
            return stack(own.levels, uniform_tags(hmm.num_tags))
        corpus = hmm.corpus if own is hmm.words else None
        if own.spelling is None:
            return stack(own.levels, Uniform("words", own.num_values, corpus))
        spelled = corpus or Corpus(
            own.spelling.vocabulary, np.empty(0, np.int32), hmm.corpus.lengths
        )
        characters = stack(own.spelling.levels, uniform_chars(spelled))
        return stack(own.levels, Spelled(characters, own.spelling.reverse))

    emissions, *features = map(measure, hmm.observations)
    return Measures(stack(hmm.transitions, uniform_tags(hmm.num_tags)), emissions, tuple(features))


def _measures(sampler: Sampler, seating: Seating, hyperparameters: NDArray) -> Measures:
    counts = [_counts(grid, records(seating.dishes, DISH)) for grid in sampler.layout.grids.levels]
    return measures_of(sampler.layout.structure, hyperparameters, counts)


def _counts(grid: Grid, dishes: Records) -> Counts:
    occupied = dishes["customers"][grid.dishes] > 0
    served = dishes[grid.dishes[occupied]]
    keys = {part: np.broadcast_to(key, occupied.shape)[occupied] for part, key in grid.keys.items()}
    if TAG[0] in grid.level.given:
        keys[TAG[0]] = grid.tags_of(served["restaurant"])
    return Counts(keys, served["customers"].copy(), served["tables"].copy())
