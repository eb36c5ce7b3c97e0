"""The search of the warm-up, as a move of a chain: the program's own density has the last word."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.schedule import SweepInfo
from ppl_pos.inference.collapsed.search.class_moves import improved, settled
from ppl_pos.inference.collapsed.search.text import CountedText
from ppl_pos.inference.collapsed.seating import Seating, log_likelihood
from ppl_pos.runtime.arrays import first_of_each
from ppl_pos.runtime.assignment import best_columns

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.base_sampler import BaseSampler

_TRIAL_SWEEPS = 2  # to settle a new seating before it is judged
_CYCLES = 2, 10  # the fewest and the most of splitting and merging
_EFFORT = 100_000_000  # of all cycles together, in the units of `CountedText.effort`


def regroup(sampler: "BaseSampler", seating: Seating, hyperparameters: NDArray, seed: int) -> None:
    """Split, merge and exchange classes, and keep the result if the log joint prefers it."""
    structure, rng = sampler.structure, np.random.default_rng([seed, 1])
    (text, groups), num_tags = CountedText.tied(structure), structure.num_tags
    old = sampler.token_tags(seating)
    layers = {
        number: layer.copy() for number, layer in enumerate(sampler.discrete(seating)) if number
    }
    cycles = int(np.clip(_EFFORT / text.effort(num_tags), *_CYCLES))
    clustering = settled(text, old[first_of_each(groups)], num_tags, rng)
    new = improved(clustering, cycles, rng).tags[groups]

    def seat(tags: NDArray) -> None:
        sampler.start(seating, tags, hyperparameters, int(rng.integers(2**63)), given=layers)

    def tried(tags: NDArray) -> float:
        """Return the log likelihood after seating the tags anew and sweeping a few times.

        A new seating is less probable than a settled one, so the old tags get one too.
        """
        seat(tags)
        for _ in range(_TRIAL_SWEEPS):
            sampler.sweep(
                seating, hyperparameters, int(rng.integers(2**63)), SweepInfo(0, 0, False)
            )
        return log_likelihood(sampler.layout, seating, hyperparameters)

    if tried(old) > tried(_numbered_like(old, new, num_tags)):
        seat(old)


def _numbered_like(old: NDArray, new: NDArray, num_tags: int) -> NDArray:
    """Renumber the new classes to match the old, which may have hyperparameters of their own."""
    shared = np.bincount(new * num_tags + old, minlength=num_tags**2).reshape(num_tags, num_tags)
    return best_columns(shared)[new]
