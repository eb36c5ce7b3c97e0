"""Choosing a program's sampler: the dense one where it will do, since that is the quicker."""

from contextlib import suppress

from ppl_pos.corpus.ngrams.weighted import WeightedText
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.base_sampler import BaseSampler
from ppl_pos.inference.collapsed.hashed.sampler import HashedSampler
from ppl_pos.inference.collapsed.latent import LatentStructure
from ppl_pos.inference.collapsed.numbering import TooDenseError
from ppl_pos.inference.collapsed.sampler import DenseSampler
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.structure import Structure


def sampler_of(
    structure: Structure, moves: KernelConfig, latent: LatentStructure | None = None
) -> BaseSampler:
    """Return the dense sampler if it can take the program, being quicker, and else the hashed one.

    latent: the whole program. Without it, the structure is all there is.
    """
    if structure.is_plain and not (moves.move or (latent and structure.left_out)):
        with suppress(TooDenseError):
            return DenseSampler(structure, moves)
    if isinstance(structure.corpus, WeightedText):
        raise InputError(f"{structure.num_tags} tags are too many to sample from these counts")
    return HashedSampler(latent or LatentStructure.of(structure), structure, moves)
