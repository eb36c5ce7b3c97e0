"""One dynamic program for both the sum over structures and the best one, in log space.

An item's score is combined from its derivations, bottom up. A share of 1 then flows down from the
goal, and what passes through each choice is its expected count, or 1 if the best structure has it.
"""

import numpy as np

from ppl_pos.runtime.jit import inlined

_LOST_IN_ROUNDING = 40  # nats; a term this far below a sum does not change it in float64


@inlined
def combine(first: float, second: float, best: bool) -> float:
    """Add two scores in log space, or take the larger if `best`."""
    high, low = max(first, second), min(first, second)
    if best or low < high - _LOST_IN_ROUNDING or low == -np.inf:
        return high
    return high + np.log1p(np.exp(low - high))


@inlined
def portion(derivation: float, item: float, best: bool) -> float:
    """Return the part of an item's share that goes to one of its derivations.

    If `best`, the caller stops at the first that gets it.
    """
    if best:
        return 1.0 if derivation >= item - 1e-9 else 0.0
    return np.exp(derivation - item) if derivation > item - _LOST_IN_ROUNDING else 0.0
