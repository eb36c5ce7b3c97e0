"""One dynamic program for both the sum over structures and the best one, in log space.

An item's score is combined from its derivations, bottom up. A share of 1 then flows down from the
goal, and what passes through each choice is its expected count, or 1 if the best structure has it.
"""

import numpy as np

from ppl_pos.runtime.jit import inlined


@inlined
def combine(first: float, second: float, best: bool) -> float:
    high, low = max(first, second), min(first, second)
    return (
        high if best or low < high - 40 or low == -np.inf else high + np.log1p(np.exp(low - high))
    )


@inlined
def portion(derivation: float, item: float, best: bool) -> float:
    """Of an item's share, what goes to one derivation. If `best`, stop at the first to get it."""
    if best:
        return 1.0 if derivation >= item - 1e-9 else 0.0
    return np.exp(derivation - item) if derivation > item - 40 else 0.0
