"""Compiled functions that only other compiled functions call.

Numba optimizes each function together with all that it calls, and makes machine code of the whole.
So code that lies five calls deep is compiled six times. A fragment stays in LLVM's intermediate
form, until an entry point links it in.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba import config, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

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
