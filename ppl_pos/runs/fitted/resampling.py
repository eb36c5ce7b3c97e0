"""Tagging new text under a program that is more than a hidden Markov model, by sampling."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import one_hot
from ppl_pos.corpus.type_tags import has_one_tag_per_word
from ppl_pos.inference.collapsed.blocks import Dictionary
from ppl_pos.inference.collapsed.hashed.sampler import HashedSampler
from ppl_pos.inference.collapsed.latent import LatentStructure
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo
from ppl_pos.inference.collapsed.seating import Seating, empty_seating
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.runs.fitted.final_draw import ChainEnd, FinalDraw

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram

_SETTLING_SWEEPS, _DRAWS = 5, 20


def sampled_shares(
    final: FinalDraw,
    program: "BoundProgram",
    parameters: NDArray,
    start: NDArray,
    allowed: Dictionary,
) -> sparse.csr_array:
    """Return [new tokens, K] how often each had each class, while the training text keeps its own.

    program: bound to the training text and then the new one. start: [new tokens] their classes.
    """
    latent, count, rng = program.latent, len(final.classes), np.random.default_rng(0)
    by_word = latent.can_tie_words and has_one_tag_per_word(final.structure.corpus, final.classes)
    config = KernelConfig(
        by_word, dictionary=allowed if latent.classes.tables.shape[2] == 1 else None
    )
    sampler = HashedSampler(latent, program.structure, config)
    given = last_layers(final.ends[final.chosen], latent, rng)
    sampler.frozen = _training_entries(final, latent)
    tags = np.append(final.classes, start)
    if latent.classes.is_identity:  # a new token can be tied to one of the training text
        of_entry = np.full(latent.num_entries, -1)
        of_entry[latent.classes.first[:count]] = final.classes
        tags = np.where((tied := of_entry[latent.classes.first]) < 0, tags, tied)

    hyperparameters = latent.hyperparameters_from(final.hyperparameters_at(final.chosen, -1))
    each = np.broadcast_to(hyperparameters, (_SETTLING_SWEEPS + _DRAWS, *hyperparameters.shape))
    votes = [
        one_hot(sampler.token_tags(seating)[count:], final.structure.num_tags)
        for seating in sweeps(sampler, program, parameters, tags, given, each, rng, reseat=False)
    ]
    return sparse.csr_array(sum(votes[_SETTLING_SWEEPS:]) / _DRAWS, dtype=float)


def sweeps(
    sampler: HashedSampler,
    program: "BoundProgram",
    parameters: NDArray,
    tags: NDArray,
    given: Mapping[int, NDArray],
    hyperparameters: NDArray,
    rng: np.random.Generator,
    reseat: bool,
) -> Iterator[Seating]:
    """Start as `sampler.start` does, and yield the seating after each sweep.

    parameters: unconstrained, and fixed. hyperparameters: [sweeps, groups, 2].
    """
    seating, is_coupled = empty_seating(sampler.layout), program.tiers.are_coupled
    tables = (
        {} if is_coupled else program.tabulate_now(parameters, program.any_discrete(), sampler.rows)
    )
    sampler.start(seating, tags, hyperparameters[0], int(rng.integers(2**63)), tables, given)
    for number, current in enumerate(hyperparameters):
        for layers in program.latent.groups if is_coupled else [None]:
            if is_coupled:
                tables = program.tabulate_now(parameters, sampler.discrete(seating), sampler.rows)
            info = SweepInfo(number, 0, reseat)
            sampler.sweep(seating, current, int(rng.integers(2**63)), info, tables, layers)
        yield seating


def padded_point(program: "BoundProgram", values: Mapping[str, NDArray]) -> NDArray:
    """Lay out fitted values as one unconstrained vector. Those that a new text adds are zero."""
    parameters = program.origin.copy()
    for name, value in values.items():
        shape = program.shapes.get(name, ())
        if len(shape) == value.ndim and np.all(np.greater_equal(shape, value.shape)):
            added = [(0, size - old) for size, old in zip(shape, value.shape, strict=True)]
            parameters[program.slices[name]] = np.pad(value, added).ravel() if added else value
    return parameters


def last_layers(
    end: ChainEnd, latent: LatentStructure, rng: np.random.Generator
) -> dict[int, NDArray]:
    """Return a chain's last layers, with random values for the entries that a new text adds."""
    given = {}
    for number, layer in enumerate(latent.layers):
        if (last := end.layers.get(number)) is not None:
            given[number] = rng.integers(layer.num_values, size=layer.size)
            given[number][: len(last)] = last[: layer.size].clip(0, layer.num_values - 1)
    return given


def _training_entries(final: FinalDraw, latent: LatentStructure) -> NDArray[np.bool_]:
    """Return [entries] whether each is the training text's, and is to stay."""
    frozen = np.zeros(latent.num_entries, bool)
    for number, layer in enumerate(latent.layers):
        frozen[layer.entries][: len(final.ends[final.chosen].layers.get(number, ()))] = True
    old, new = np.split(np.array(latent.classes[:2]), [len(final.classes)], axis=1)
    frozen[new[new > NOBODY]] = False
    frozen[old[old > NOBODY]] = True
    return frozen
