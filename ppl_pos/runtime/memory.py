"""Refusing at once a fit that this machine could not finish, and giving freed memory back."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ppl_pos.errors import InputError

_BYTES_TO_RUN = 0.5e9  # the libraries, and compiling
BYTES_TO_WORK = 0.15e9  # compiled code and blocks of work, once the libraries are loaded
_REMEDY = "Use fewer --tags or --chains, --order 2, or --model exchange"


def check_memory(more_bytes: float, remedy: str = _REMEDY) -> float:
    """Refuse a fit that needs more memory than there is, allowing for libraries and compiling.

    Returns the estimate for the whole process, which holds the text already.
    """
    return check_room(_BYTES_TO_RUN + more_bytes, remedy)


def has_room(more_bytes: float) -> bool:
    return psutil.Process().memory_info().rss + more_bytes <= _memory()


def check_room(more_bytes: float, remedy: str) -> float:
    """Refuse work that needs more memory than there is, and has nothing to load or compile."""
    needed = psutil.Process().memory_info().rss + more_bytes
    if needed > (memory := _memory()):
        raise InputError(
            f"this fit would need about {needed / 1e9:.1f} GB of memory, and there are "
            f"{memory / 1e9:.1f} GB. {remedy}"
        )
    return needed


def release_memory() -> None:
    """Return freed memory to the system.

    glibc keeps what a thread has freed for that thread, so the peaks of all phases would add up.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def forget_operations() -> None:
    """Drop the single operations that JAX has compiled, which take 1.5 MB for each shape.

    Fits of many texts would pile them up. The public `jax.clear_caches` drops a user's work too.
    """
    with suppress(KeyError, AttributeError):  # JAX is not loaded, or has moved its cache
        sys.modules["jax._src.dispatch"].xla_primitive_callable.cache_clear()


def _memory(root: Path = Path("/")) -> int:
    """Return the bytes of memory that the machine has, or that a container or job may use."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):  # only Linux has cgroups
        for file in _limit_files(root):
            with suppress(OSError, ValueError):  # no limit is no file, or "max"
                limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the memory limit files of this process's cgroup and of all its ancestors.

    SLURM sets the limit on a job, and runs the process in a cgroup further down.
    """
    groups: dict[str, Path] = {}
    for line in os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), Path(path))
    for line in os.fsdecode((root / "proc/self/mountinfo").read_bytes()).split("\n")[:-1]:
        _, _, _, top, mount, *_, kind, _, options = line.split(" ")
        if kind == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in options.split(","):
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        # A container's mount starts at its own cgroup.
        below = group.relative_to(top) if group and group.is_relative_to(top) else Path()
        yield from (root / mount.lstrip("/") / folder / name for folder in (below, *below.parents))
