"""Noticing a forked process, in which the threads of its parent's JAX are gone."""

import os
import sys

from ppl_pos.errors import InputError

_inherited_jax = False


def require_jax() -> None:
    """Refuse to use JAX where it would wait for ever."""
    if _inherited_jax:
        raise InputError(
            "this process was forked after JAX had started, and JAX would hang in it: start "
            'processes with multiprocessing.get_context("spawn"), or use ppl_pos.grid'
        )


def _after_fork() -> None:
    global _inherited_jax
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    _inherited_jax = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
