"""Refusing, before any work is done, dense tables of transitions that would not fit."""

import psutil

from ppl_pos.errors import InputError
from ppl_pos.inference.grids import MAX_DISHES
from ppl_pos.inference.structure import Structure

_BYTES_FOR_EACH_CHAIN = 60  # of one entry: its dish, its three cells in the mirror, and bins
_BYTES_SHARED = 60  # the layout, and the counts that the run keeps


def check_capacity(structure: Structure, chains: int) -> None:
    """chains: how many run at once."""
    level, memory = structure.transitions[0], psutil.virtual_memory().total
    axes, bytes_each = len(level.given) + 1, _BYTES_SHARED + chains * _BYTES_FOR_EACH_CHAIN
    entries, most = (structure.num_tags + 1) ** axes, min(MAX_DISHES, memory // bytes_each)
    if entries > most:
        limit = f"{MAX_DISHES:,}" if most == MAX_DISHES else f"this machine's {memory / 1e9:.0f} GB"
        raise InputError(
            f"{structure.num_tags} tags are too many for measure '{level.name}': it would have "
            f"{entries:,} counts in about {entries * bytes_each / 1e9:.0f} GB, and the limit is "
            f"{limit}. Use at most {int(most ** (1 / axes) + 1e-6) - 1} tags, a shorter context "
            "(--order 2), or --model exchange"
        )
