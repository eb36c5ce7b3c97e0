"""Compiling with Numba: the decorators, and a cache that survives damage and full disks.

Numba optimizes each function together with all that it calls, and makes machine code of the
whole. So code that lies five calls deep is compiled six times. Here only an `entry_point`, which
Python calls, becomes machine code. Any other function is a *fragment*: it stays in LLVM's
intermediate form until an entry point links it in.
"""

import hashlib
import inspect
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba import config, types
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.extending import intrinsic, is_jitted
from numpy.typing import NDArray


class CompileCache(FunctionCache):
    """A cache that recompiles what it cannot load, and only warns if it cannot save."""

    _has_warned = False

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load cached code, without first importing Numba's compiler, which takes 0.2 seconds."""
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # as above, if a damaged index could not be replaced
            if not CompileCache._has_warned:
                CompileCache._has_warned = True
                warnings.warn(
                    f"cannot keep compiled code in {self.cache_path}: "
                    f"{getattr(error, 'strerror', None) or error}. It is compiled anew each time, "
                    "unless NUMBA_CACHE_DIR names a folder that can be written",
                    stacklevel=1,
                )


class _CheckedFiles(IndexDataCacheFile):
    """Stores each entry with a digest, since damaged machine code would crash the process.

    The key is stored too: after a failed write, the index can point to the code for other types.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        digest, content = super().load(key) or (None, b"")
        if hashlib.sha256(content).digest() != digest:
            return None
        saved_key, data = pickle.loads(content)
        return data if saved_key == key else None


_NARROW = types.int16, types.int32  # Numba's arithmetic widens them anyway


def fragment(function: Callable, **options: Any) -> Any:
    """Compile as `numba.njit` does, but only for calls from other compiled functions."""
    if config.DISABLE_JIT:
        return function
    options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _Dispatcher(function, {}, options, pipeline_class=_Compiler)


class _Dispatcher(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Widen the argument types, or Numba would compile anew for each constant and width."""
        args = (types.int64 if arg in _NARROW else types.unliteral(arg) for arg in args)
        return super().get_call_template(tuple(args), kws)


class _Compiler(Compiler):
    def compile_extra(self, func: Callable) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _Library(JITCodeLibrary):
    """A library that stays as LLVM code. If Numba renames these methods, it is only slower."""

    codegen = SimpleNamespace(set_env=lambda *_: None)  # which writes into the machine code

    def _optimize_final_module(self) -> None:
        """Leave optimization to the entry point that links this library in."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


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
