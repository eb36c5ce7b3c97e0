"""Kernels that read a program and sample its posterior, and the ways to start them."""

from ppl_pos.inference.kernels import TokenGibbs, TypeGibbs
from ppl_pos.inference.starts.simple import init_at_random, init_by_frequency

__all__ = ["TokenGibbs", "TypeGibbs", "init_at_random", "init_by_frequency"]
