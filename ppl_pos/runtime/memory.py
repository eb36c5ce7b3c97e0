"""Refusing, before any work is done, a fit that this machine could not finish."""

from contextlib import suppress
from pathlib import Path

import psutil

from ppl_pos.errors import InputError

_BYTES_TO_RUN = 0.5e9  # the libraries, and compiling


def check_memory(more_bytes: float) -> float:
    """Returns the estimate for the whole process, which holds the text already."""
    needed = psutil.Process().memory_info().rss + _BYTES_TO_RUN + more_bytes
    if needed > (memory := _memory()):
        raise InputError(
            f"this fit would need about {needed / 1e9:.1f} GB of memory, and there are "
            f"{memory / 1e9:.1f} GB. Use fewer --tags or --chains, --order 2, or --model exchange"
        )
    return needed


def _memory() -> int:
    """The machine's, or a container's share of it."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
