"""Noticing a forked process, in which the threads of its parent's JAX and torch are gone."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ppl_pos.errors import InputError

_inherited_jax = _inherited_torch = False
_lock = threading.RLock()


def require_jax() -> None:
    """Refuse to use JAX where it would wait for ever."""
    if _inherited_jax:
        raise InputError(
            "this process was forked after JAX had started, and JAX would hang in it: start "
            'processes with multiprocessing.get_context("spawn"), or use ppl_pos.grid. To tag '
            "there, save the run and load it in a spawned process, or export its tagger"
        )


def leave_torch_threads() -> None:
    """Keep torch to one thread in a forked process, where it would wait for the others for ever."""
    if _inherited_torch:
        sys.modules["torch"].set_num_threads(1)


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Hold a lock around code with global state, such as NumPyro's and that of transformers."""
    with _lock:
        yield


def _after_fork() -> None:
    global _inherited_jax, _inherited_torch, _lock
    _lock = threading.RLock()  # whoever held it is gone
    _inherited_torch = "torch" in sys.modules
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    _inherited_jax = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
