"""Tagging new text under a program that is more than a hidden Markov model, by sampling."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import certain
from ppl_pos.corpus.tagging import has_one_tag_per_word
from ppl_pos.inference.collapsed.constraints import Dictionary
from ppl_pos.inference.collapsed.hashed.sampler import HashedSampler
from ppl_pos.inference.collapsed.latent import LatentStructure
from ppl_pos.inference.collapsed.schedule import Moves, Plan
from ppl_pos.inference.collapsed.seating import empty_seating
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.runs.fitted.sample import Sample

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.bound_program import BoundProgram

_SETTLING_SWEEPS, _DRAWS = 5, 20


def sampled_shares(
    sample: Sample, program: "BoundProgram", point: NDArray, start: NDArray, allowed: Dictionary
) -> sparse.csr_array:
    """Return [new tokens, K] how often each had each class, while the training text keeps its own.

    program: bound to the training text and then the new one. start: [new tokens] their classes.
    """
    latent, count, rng = program.latent, len(sample.classes), np.random.default_rng(0)
    by_word = latent.can_tie_words and has_one_tag_per_word(sample.structure.corpus, sample.classes)
    moves = Moves(by_word, dictionary=allowed if latent.classes.tables.shape[2] == 1 else None)
    sampler = HashedSampler(latent, program.structure, moves)
    given, sampler.frozen = _last_draw(sample, latent, rng)
    tags = np.append(sample.classes, start)
    if latent.classes.is_identity:  # a new token can be tied to one of the training text
        of_entry = np.full(latent.num_entries, -1)
        of_entry[latent.classes.first[:count]] = sample.classes
        tags = np.where((tied := of_entry[latent.classes.first]) < 0, tags, tied)

    pairs = latent.hyperparameters_from(sample.hyperparameters_at(sample.chosen, -1))
    seating, is_coupled = empty_seating(sampler.layout), program.tiers.are_coupled
    tables = {} if is_coupled else program.tabulate_now(point, program.any_discrete(), sampler.rows)
    sampler.start(seating, tags, pairs, 0, tables, given)
    votes = []
    for _ in range(_SETTLING_SWEEPS + _DRAWS):
        for layers in latent.groups if is_coupled else [None]:
            if is_coupled:
                tables = program.tabulate_now(point, sampler.discrete(seating), sampler.rows)
            seed = int(rng.integers(2**63))
            sampler.sweep(seating, pairs, seed, Plan(0, 0, reseat=False), tables, layers)
        votes.append(certain(sampler.token_tags(seating)[count:], sample.structure.num_tags))
    return sparse.csr_array(sum(votes[_SETTLING_SWEEPS:]) / _DRAWS, dtype=float)


def _last_draw(
    sample: Sample, latent: LatentStructure, rng: np.random.Generator
) -> tuple[dict[int, NDArray], NDArray[np.bool_]]:
    """Return the layers with random values after the chain's own, and which entries are to stay."""
    given, frozen = {}, np.zeros(latent.num_entries, bool)
    for number, layer in enumerate(latent.layers):
        if (own := sample.ends[sample.chosen].layers.get(number)) is not None:
            given[number] = rng.integers(layer.num_values, size=layer.size)
            given[number][: len(own)] = own[: layer.size]
            frozen[layer.entries][: len(own)] = True
    old, new = np.split(np.array(latent.classes[:2]), [len(sample.classes)], axis=1)
    frozen[new[new > NOBODY]] = False
    frozen[old[old > NOBODY]] = True
    return given, frozen
