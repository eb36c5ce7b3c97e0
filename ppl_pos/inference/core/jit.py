"""The ways in which a function of the core is compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])

Records: TypeAlias = NDArray[Any]
"""A structured array. Compiled code reads and writes its fields as attributes."""

# Without Numba's runtime (`_nrt`) nothing can be allocated, but passing a tuple of arrays no
# longer costs an atomic reference count for each of them.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "nogil": True}

_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


# Nothing in Python calls these, and a wrapper that unpacks their arguments is slow to compile.
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that does enough work to be worth a call."""
    return numba.njit(**_INTERNAL)(function)


def inlined(function: Function) -> Function:
    """Compile a small function into each of its callers."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def expanded(function: Function) -> Function:
    """Inline before types are inferred, so that it can return a slice."""
    return numba.njit(inline="always", **_INTERNAL)(function)


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk."""
    # Numba's cache misses a change to a callee in another file, so the name of the cached code
    # covers the whole core.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(**_OPTIONS)(function)
