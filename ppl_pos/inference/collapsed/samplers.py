"""Choosing a program's sampler, and using one to get the measures' posterior given some tags."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.ngrams.counted import WeightedText
from ppl_pos.corpus.type_tags import has_one_tag_per_word
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.base_sampler import BaseSampler
from ppl_pos.inference.collapsed.dense.numbering import TooDenseError
from ppl_pos.inference.collapsed.dense.sampler import DenseSampler
from ppl_pos.inference.collapsed.hashed.sampler import HashedSampler
from ppl_pos.inference.collapsed.latent import LatentStructure, Tabulated
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo
from ppl_pos.inference.collapsed.seating import Seating, empty_seating
from ppl_pos.inference.collapsed.structure import Measures, Structure
from ppl_pos.runtime.arrays import as_table


def sampler_of(
    structure: Structure, config: KernelConfig, latent: LatentStructure | None = None
) -> BaseSampler:
    """Return the dense sampler if it can take the program, being quicker, and else the hashed one.

    latent: the whole program. Without it, the structure is all there is.
    """
    if structure.is_plain and not (config.move or (latent and structure.left_out)):
        with suppress(TooDenseError):
            return DenseSampler(structure, config)
    if isinstance(structure.corpus, WeightedText):
        raise InputError(f"{structure.num_tags} tags are too many to sample from these counts")
    return HashedSampler(latent or LatentStructure.of(structure), structure, config)


_RESEATINGS = 3  # to settle a new seating


def fit_measures(
    structure: Structure,
    tags: NDArray,
    hyperparameters: Mapping[str, NDArray],
    seed: int,
    reseatings: int = _RESEATINGS,
) -> Measures:
    """Seat the [tokens] tags, and return the measures with the counts of that seating.

    hyperparameters: [hyper groups, 2] by level.
    """
    hmm = structure.as_hmm()
    if hmm.ties is not None and not (hmm.ties_each_word and as_table(tags, hmm.ties) is not None):
        hmm = replace(hmm, ties=None)
    stacked = hmm.hyperparameters_from(hyperparameters)
    sampler = sampler_of(hmm, KernelConfig(has_one_tag_per_word(structure.corpus, tags)))
    seating = empty_seating(sampler.layout)
    sampler.start(seating, tags, stacked, seed)
    chain = sampler.chain(seating, stacked, seed + 1)
    for _ in range(reseatings):
        sampler.reseat(chain)
    return _measures(sampler, seating, stacked)


def further_draws(
    sampler: BaseSampler,
    tags: NDArray,
    tabulated: Tabulated,
    hyperparameters: NDArray,
    settling: int,
    rng: np.random.Generator,
) -> Iterator[Measures | None]:
    """Sweep from these tags, once under each of the [sweeps, hyper groups, 2] hyperparameters.

    After each sweep it yields the measures, but None after each of the first `settling`.
    """
    structure, seating = sampler.structure, empty_seating(sampler.layout)
    sampler.start(seating, tags, hyperparameters[0], int(rng.integers(2**63)), tabulated)
    for number, values in enumerate(hyperparameters):
        seed = int(rng.integers(2**63))
        sampler.sweep(seating, values, seed, SweepInfo(number, 0, True), tabulated)
        if number < settling:
            yield None
        elif structure.transitions and structure.words:
            yield _measures(sampler, seating, values)
        else:
            tags = sampler.token_tags(seating)
            yield fit_measures(structure, tags, structure.by_name(values), seed)


def _measures(sampler: BaseSampler, seating: Seating, hyperparameters: NDArray) -> Measures:
    measures = sampler.structure.measures(hyperparameters, sampler.counts(seating))
    return Measures(measures[0], measures[1], tuple(measures[2:]))
