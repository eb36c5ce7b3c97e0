"""The ways in which a function is compiled."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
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

# Nothing in Python calls these, and a wrapper that unpacks their arguments is slow to compile.
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that does enough work to be worth a call."""
    return numba.njit(**_INTERNAL)(function)


def inlined(function: Function) -> Function:
    """Compile a small function into each of its callers."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def vectorized(function: Function) -> Function:
    """Inline a loop whose sums may be reordered, which SIMD needs."""
    return numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, **_INTERNAL)(function)


def expanded(function: Function) -> Function:
    """Inline before types are inferred, so that it can return a slice."""
    return numba.njit(inline="always", **_INTERNAL)(function)


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk."""
    # Numba's cache misses a change to a callee in another file, so the name of the cached code
    # covers the function's whole folder. Compiled code calls nothing outside its folder.
    function.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(**_OPTIONS)(function)


@cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
