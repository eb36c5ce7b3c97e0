"""Random draws from a generator whose state is one 64-bit word, which each chain carries."""

import math

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import compiled, inlined, wide

_FEW_SUCCESSES = 16  # up to which a binomial draw counts them one by one
_FEW_MARKED = 8192  # and a hypergeometric draw likewise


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
    """Make a Metropolis-Hastings test: true with probability min(1, exp(log_ratio))."""
    return log_ratio >= 0.0 or uniform(rng) < np.exp(log_ratio)


@inlined
def draw_tag(rng: NDArray[np.uint64], probabilities: NDArray[np.floating], current: int) -> int:
    """Draw a tag. The current one is tried first, and gets any mass that rounding leaves over."""
    mass = uniform(rng) - probabilities[current]
    if mass >= 0.0:
        for tag in range(len(probabilities)):
            mass -= probabilities[tag] if tag != current else 0.0
            if mass < 0.0:
                return tag
    return current


@compiled
def log_odds(rng: NDArray[np.uint64], alpha: float, beta: float) -> float:
    """Draw log(p / (1 - p)) for p ~ Beta(alpha, beta). As a logarithm it survives tiny shapes."""
    return _log_gamma(rng, alpha) - _log_gamma(rng, beta)


@compiled
def beta_binomial(rng: NDArray[np.uint64], trials: int, alpha: float, beta: float) -> int:
    """Draw from Binomial(trials, p) for p ~ Beta(alpha, beta), in O(log trials) steps.

    The trials are uniform numbers, and their median halves the problem (Devroye 1986, X.4.3).
    """
    if trials == 0 or beta == 0.0:
        return trials
    found, p = 0, 1.0 / (1.0 + math.exp(-log_odds(rng, alpha, beta)))
    while trials * min(p, 1.0 - p) > _FEW_SUCCESSES:
        rank = (trials + 1) // 2
        median = 1.0 / (1.0 + math.exp(-log_odds(rng, float(rank), float(trials + 1 - rank))))
        if median < p:
            found, trials, p = found + rank, trials - rank, (p - median) / (1.0 - median)
        else:
            trials, p = rank - 1, p / median
    rare, place, rate = -1, 0.0, math.log1p(-min(p, 1.0 - p))
    while place <= trials:  # by the geometric waits between the rarer outcomes
        rare, place = rare + 1, place + 1.0 + np.floor(math.log1p(-uniform(rng)) / rate)
    return found + (rare if p <= 0.5 else trials - rare)


@compiled
def hypergeometric(rng: NDArray[np.uint64], marked: int, total: int, draws: int) -> int:
    """Draw how many of the marked items are among the first `draws` of a random order."""
    marked, draws, found = min(marked, draws), max(marked, draws), wide(0)  # which are symmetric
    others = total - marked
    while marked > _FEW_MARKED and draws > 0:
        rank = (marked + 1) // 2
        before = beta_binomial(rng, others, float(rank), float(marked + 1 - rank))
        if rank + before <= draws:
            found, draws = found + rank, draws - rank - before
            marked, others = marked - rank, others - before
        else:
            marked, others = rank - 1, before
    for left in range(marked + others, others, -1):
        is_drawn = uniform(rng) * left < draws
        found, draws = found + is_drawn, draws - is_drawn
    return found


@compiled
def _log_gamma(rng: NDArray[np.uint64], shape: float) -> float:
    """Draw log Gamma(shape + 1) by Marsaglia and Tsang (2000), and lower its shape by one."""
    d = shape + 2 / 3
    while True:
        normal = math.sqrt(-2.0 * math.log1p(-uniform(rng))) * math.cos(2 * math.pi * uniform(rng))
        step = normal / math.sqrt(9.0 * d)
        if step > -1.0:
            log_cube = 3.0 * math.log1p(step)
            if accepts(rng, normal**2 / 2 + d * (log_cube - math.expm1(log_cube))):
                return math.log(d) + log_cube + math.log1p(-uniform(rng)) / shape
