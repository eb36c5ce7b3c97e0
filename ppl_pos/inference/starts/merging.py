"""A start from too many classes, which are merged in stages between sweeps of the sampler.

A chain moves one word at a time, so it cannot join two classes of nouns to make room for the
adjectives. With classes to spare, each kind of word finds its own, and mergers then choose among
them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import ANNEALED_SHARE, Moves, Plan
from ppl_pos.inference.collapsed.seating import empty_seating
from ppl_pos.inference.collapsed.structure import Level, Observation, Structure
from ppl_pos.inference.starts.merge_gains import Merger
from ppl_pos.inference.starts.simple import init_by_frequency
from ppl_pos.measures.context import TAG, Context

_FACTOR = 3
_MOST_SPARE = 100
_SWEEPS = (20, 7, 7, 7)  # before each round of mergers
_RESEAT_WAIT = 3


def merged_start(
    structure: Structure,
    hyperparameters: NDArray,
    rng: np.random.Generator,
    report: Callable[[str], None],
) -> NDArray[np.int64]:
    """[tokens] tags. hyperparameters: [strata, 2], which stay as they are."""
    corpus, num_tags = structure.corpus, structure.num_tags
    most = min(_FACTOR * num_tags, num_tags + _MOST_SPARE, len(corpus.vocabulary))
    sizes = (
        np.geomspace(max(most, num_tags), num_tags, len(_SWEEPS) + 1).round().astype(int).tolist()
    )
    simple = _simplified(structure.as_hmm())
    structure, hyperparameters = simple, simple.hyperparameters_from(structure, hyperparameters)
    merger, tags = Merger(structure), init_by_frequency(corpus, sizes[0], rng)
    numbers = iter(range(sum(_SWEEPS)))
    for before, after, sweeps in zip(sizes, sizes[1:], _SWEEPS, strict=False):
        sampler = Sampler(replace(structure, num_tags=before), Moves(True, anneal=True))
        seating = empty_seating(sampler.layout)
        sampler.start(seating, tags, hyperparameters, int(rng.integers(2**63)))
        for _, number in zip(range(sweeps), numbers, strict=False):
            # One annealing runs through all the stages.
            plan = Plan(
                number, int(sum(_SWEEPS) / ANNEALED_SHARE), (number + 1) % _RESEAT_WAIT == 0
            )
            sampler.sweep(seating, hyperparameters, int(rng.integers(2**63)), plan)
            report(f"merging from {before} classes")
        word_tags = sampler.token_tags(seating)[sampler.layout.words.first_tokens]
        tags = merger.merge(word_tags, before, after)[corpus.words]
    return tags


def _simplified(hmm: Structure) -> Structure:
    """Without what holds for one number of tags only, or grows as a power of that number."""

    def shortened(levels: tuple[Level, ...], context: Context) -> tuple[Level, ...]:
        longer = sum(not set(level.given) <= {context} for level in levels[:-1])
        return shared((levels[longer]._replace(given=(context,)), *levels[longer + 1 :]))

    def shared(levels: tuple[Level, ...]) -> tuple[Level, ...]:
        return tuple(level._replace(per=None, num_strata=1) for level in levels)

    def plain(own: Observation) -> Observation:
        levels = shortened(own.levels, TAG[0]) if own.has_further_contexts else shared(own.levels)
        spelling = own.spelling and own.spelling._replace(levels=shared(own.spelling.levels))
        return replace(own, levels=levels, spelling=spelling, covariates=())

    assert hmm.words
    features = [own for own in hmm.features if own.values is not None and own.choosers is None]
    transitions, words = shortened(hmm.transitions, TAG[-1]), plain(hmm.words)
    return Structure(hmm.corpus, hmm.num_tags, transitions, words, tuple(map(plain, features)))
