"""The decorators that compile a function with Numba."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic, is_jitted
from numpy.typing import NDArray

from ppl_pos.runtime.compile_cache import CompileCache
from ppl_pos.runtime.fragments import fragment

Function = TypeVar("Function", bound=Callable[..., Any])

Records: TypeAlias = NDArray[Any]
"""A structured array. Compiled code reads and writes its fields as attributes."""

# Without Numba's runtime (`_nrt`) nothing can be allocated, but passing a tuple of arrays no
# longer costs an atomic reference count for each of them.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "nogil": True}


def compiled(function: Function) -> Function:
    """Compile a function that does enough work to be worth a call."""
    return fragment(function, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Compile a small function into each of its callers."""
    return fragment(function, forceinline=True, **_OPTIONS)


def vectorized(function: Function) -> Function:
    """Inline a loop whose sums may be reordered, which SIMD needs."""
    return fragment(function, forceinline=True, fastmath={"reassoc", "contract"}, **_OPTIONS)


def expanded(function: Function) -> Function:
    """Inline a function before its types are inferred, so that it can return a slice."""
    return fragment(function, inline="always", **_OPTIONS)


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk."""
    # Numba's cache misses a change to a callee in another file, so the name of the cached code
    # covers the function's folder, and that of each compiled function which its module imports.
    callees = (value.py_func for value in function.__globals__.values() if is_jitted(value))
    folders = frozenset(Path(inspect.getfile(each)).parent for each in (function, *callees))
    function.__qualname__ += f"_{_digest(folders)}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder for the cache can be written
        dispatcher._cache = CompileCache(function)
    return dispatcher


def awaits_caching(function: Any) -> bool:
    """Tell whether an entry point is neither compiled nor cached yet, and can be cached."""
    folder, name = function.stats.cache_path, function.py_func.__qualname__
    return bool(folder) and not function.signatures and not any(Path(folder).glob(f"*.{name}-*"))


@contextmanager
def on_compiling(report: Callable[[], None]) -> Iterator[None]:
    """Call `report` whenever Numba starts on a function that is not in its cache."""

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            report()

        def on_end(self, _: event.Event) -> None:
            """Do nothing. Numba requires a listener to have this method."""

    with event.install_listener("numba:compile", Listener()):
        yield


@cache
def _digest(folders: frozenset[Path]) -> str:
    """Hash the folders' sources, with the two modules that shape all compiled code."""
    sources = [Path(__file__), Path(__file__).with_name("lanes.py")]
    sources += sorted(path for folder in folders for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


wide: Callable[[Any], int] = np.int64  # type: ignore[assignment]
"""Cast to int64, so that a callee is compiled for one type. Numba's `int` keeps the width."""


@intrinsic
def is_wide(typing: Any, integer: Any) -> Any:
    """Tell whether an integer has 64 bits. It is a constant, so the other branch costs nothing."""
    answer = integer.bitwidth == 64
    return numba.boolean(integer), lambda context, *_: context.get_constant(numba.boolean, answer)
