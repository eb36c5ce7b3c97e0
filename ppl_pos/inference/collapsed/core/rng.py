"""Random numbers whose whole state is one word, so that every chain carries its own."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import inlined


@inlined
def uniform(rng: NDArray[np.uint64]) -> float:
    """Draw from [0, 1) by SplitMix64 (Steele, Lea and Flood 2014). rng: [1]."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = rng[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@inlined
def accepts(rng: NDArray[np.uint64], log_ratio: float) -> bool:
    """The Metropolis-Hastings test: true with probability min(1, exp(log_ratio))."""
    return log_ratio >= 0.0 or uniform(rng) < np.exp(log_ratio)


@inlined
def draw_tag(rng: NDArray[np.uint64], probabilities: NDArray[np.floating], current: int) -> int:
    """The current tag is tried first, being the likeliest, and takes what rounding leaves over."""
    mass = uniform(rng) - probabilities[current]
    if mass >= 0.0:
        for tag in range(len(probabilities)):
            mass -= probabilities[tag] if tag != current else 0.0
            if mass < 0.0:
                return tag
    return current
