"""The width of a SIMD vector."""

from ppl_pos.runtime.lanes import WIDTH  # noqa: F401
