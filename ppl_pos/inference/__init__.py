"""Kernels that read a program and sample its posterior, and the ways to start them."""

from typing import TYPE_CHECKING

from ppl_pos.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.hashed.own_moves import ChainState
    from ppl_pos.inference.kernels import TokenGibbs, TypeGibbs
    from ppl_pos.inference.starts.simple import init_at_random, init_by_frequency

__all__ = ["ChainState", "TokenGibbs", "TypeGibbs", "init_at_random", "init_by_frequency"]

_MODULES = {
    "ChainState": "collapsed.hashed.own_moves",
    "TokenGibbs": "kernels",
    "TypeGibbs": "kernels",
    "init_at_random": "starts.simple",
    "init_by_frequency": "starts.simple",
}
__getattr__, __dir__ = on_first_use(__name__, _MODULES)
